//! This file tracks the server's progress in loading and saving its data set.

use crate::state::{Ms, Result, Role, State, Unflushed};

/// How long a cluster primary that has started from disk refuses to lease deltas for a flush
/// (`COUNTER.DRAIN`), unless it hears from its cluster sooner. A failover may have replaced the
/// node while it was down.
const REJOIN_MS: Ms = 10_000;

/// The kind of save that is under way, which decides what a key's stored value must contain.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Saving {
    /// No save is under way, so a key is written only for DUMP or a migration, and carries its
    /// deltas.
    #[default]
    Keys,
    /// An RDB snapshot is being written, and has already listed all deltas before the keys.
    Snapshot,
    /// An AOF is being rewritten without an RDB preamble, so it can store only keys. The state that
    /// belongs to the whole node is written together with the first key.
    PlainAof { is_first_key: bool },
}

/// The facts about loading and saving that must survive when a new data set replaces the [`State`].
#[derive(Default)]
pub struct Lifecycle {
    pub saving: Saving,
    /// Whether a full sync has begun, but none of its data has arrived. The server may yet refuse
    /// that data and keep its keys, and then the deltas must stay too.
    awaits_sync: bool,
    /// Until when DRAIN is refused because this restarted node may have been replaced in its
    /// cluster.
    rejoining_until: Option<Ms>,
    is_replica: bool,
    /// Whether the node has changed from primary to replica, and has not yet synchronized with its
    /// new primary.
    was_demoted: bool,
    /// The deltas that a demoted primary had when a full sync began to replace its data.
    unflushed: Option<Unflushed>,
    /// How many unflushed deltas this node has lost to full syncs after a demotion, since the
    /// server started.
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

    /// Notes that the link to the primary is up. If no full sync was needed, the primary has all of
    /// this node's deltas.
    pub fn link_is_up(&mut self) {
        self.was_demoted = false;
    }

    /// Clears the state, because the first data of a full sync has arrived or a load from disk
    /// starts.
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

    /// Finishes the loading of a data set. Returns how many of its own deltas a former primary has
    /// just discarded.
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
    /// Its deltas must then not be flushed, because the new primary has the same deltas, perhaps
    /// with increments that never reached this node's disk.
    pub fn is_rejoining(&mut self, now: Ms, cluster_is_up: impl FnOnce() -> bool) -> bool {
        self.rejoining_until.take_if(|until| now >= *until || cluster_is_up());
        self.rejoining_until.is_some()
    }
}
