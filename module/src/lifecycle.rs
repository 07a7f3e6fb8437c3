//! This file tracks the server's progress in loading and saving its data set.

use crate::state::{Ms, Result, Role, State, Unflushed};

/// How long a cluster primary that has restarted from disk refuses to hand out deltas for a flush
/// (`COUNTER.DRAIN`). It waits because a failover may have replaced it while it was down. The wait
/// ends early if the node hears from its cluster.
const REJOIN_MS: Ms = 10_000;

/// The kind of save that is under way, which decides what a key's stored value must contain.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Saving {
    /// No save is under way. Redis then serializes a key only for DUMP or a migration, so the key's
    /// value must include the counter's deltas.
    #[default]
    Keys,
    /// An RDB snapshot is being written. It lists all deltas in a section before the keys, so a
    /// key's value leaves them out.
    Snapshot,
    /// An AOF is being rewritten without an RDB preamble, so it can store only keys. The state that
    /// belongs to the whole node is written together with the first key.
    PlainAof { is_first_key: bool },
}

/// The facts about loading and saving that must survive when a new data set replaces the [`State`].
#[derive(Default)]
pub struct Lifecycle {
    pub saving: Saving,
    /// Whether a full sync from the primary has begun, but none of its data has arrived. The server
    /// may still refuse that data and keep its old keys, so the old deltas are not cleared yet.
    awaits_sync: bool,
    /// The time until which this restarted cluster primary hands out no deltas for a flush, because
    /// a failover may have replaced it while it was down.
    rejoining_until: Option<Ms>,
    is_replica: bool,
    /// Whether the node has changed from primary to replica, and has not yet synchronized with its
    /// new primary.
    was_demoted: bool,
    /// The pending deltas that this node had when, after it changed from primary to replica, a full
    /// sync began to replace its data. They are kept to count how many of them the sync loses.
    unflushed: Option<Unflushed>,
    /// How many unflushed deltas this node has lost since the server started, because it changed
    /// from primary to replica and a full sync then replaced its data.
    pub discarded: u64,
}

impl Lifecycle {
    pub fn sync_starts(&mut self) {
        self.awaits_sync = true;
    }

    pub fn role_changes(&mut self, role: Role) {
        let was_replica = std::mem::replace(&mut self.is_replica, role == Role::Replica);
        self.was_demoted = self.is_replica && (self.was_demoted || !was_replica);
    }

    /// Notes that this replica's link to its primary is up. If this node was a primary before and
    /// needed no full sync, the new primary has all of its deltas, so none can be lost any more.
    pub fn link_is_up(&mut self) {
        self.was_demoted = false;
    }

    /// Clears the module's state to make way for a new data set. It is called when the first data
    /// of a full sync arrives, or when a load from disk starts.
    pub fn data_arrives(&mut self, state: &mut State, now: Ms) {
        if std::mem::take(&mut self.was_demoted) {
            self.unflushed = Some(state.unflushed());
        }
        self.awaits_sync = false;
        state.clear(now);
    }

    pub fn load_failed(&mut self, state: &mut State, now: Ms) {
        if !std::mem::take(&mut self.awaits_sync) {
            state.clear(now);
        }
    }

    /// Finishes the loading of a data set. If this node was a primary and has now synced from its
    /// successor, returns how many of its unflushed deltas the new data lacks. Otherwise returns 0.
    pub fn load_ended(
        &mut self,
        state: &mut State,
        role: Role,
        in_cluster: bool,
        now: Ms,
    ) -> Result<u64> {
        // The old state is normally cleared when the module's own section of the snapshot is read.
        // A snapshot without deltas may lack that section, and then the state is cleared here.
        if self.awaits_sync {
            self.data_arrives(state, now);
        }
        self.rejoining_until = (in_cluster && role == Role::Primary).then_some(now + REJOIN_MS);
        self.is_replica = role == Role::Replica;
        let discarded = self.unflushed.take().map_or(0, |deltas| deltas.missing_in(state));
        self.discarded += discarded;
        state.change_role(role, now).map(|()| discarded)
    }

    pub fn awaits_sync(&self) -> bool {
        self.awaits_sync
    }

    /// Returns whether this restarted node may have been replaced by a failover while it was down.
    /// Its deltas must not be flushed then. The new primary has deltas with the same ids, perhaps
    /// with more increments, and the ledger would skip those as duplicates.
    pub fn is_rejoining(&mut self, now: Ms, cluster_is_up: impl FnOnce() -> bool) -> bool {
        self.rejoining_until.take_if(|until| now >= *until || cluster_is_up());
        self.rejoining_until.is_some()
    }
}
