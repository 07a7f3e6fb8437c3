//! Where the server is in loading and saving its data set.

use crate::state::{Ms, Result, Role, State, Unflushed};

/// How long a cluster primary that has started from disk waits for word of its cluster.
const REJOIN_MS: Ms = 10_000;

/// What is being written, which decides what a key's stored value must hold.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Saving {
    /// Nothing, or single keys for DUMP or a migration: each carries its deltas.
    #[default]
    Keys,
    /// A snapshot, which has listed all deltas before the keys.
    Snapshot,
    /// An AOF that has no place for anything but keys. The first one brings the node's record.
    PlainAof { is_first_key: bool },
}

/// What the module must remember while the state is replaced.
#[derive(Default)]
pub struct Lifecycle {
    pub saving: Saving,
    /// A full sync has begun, but none of its data has arrived. The server may yet refuse that data
    /// and keep its keys, and then the deltas must stay too.
    awaits_sync: bool,
    /// See [`is_rejoining`](Self::is_rejoining).
    rejoining_until: Option<Ms>,
    is_replica: bool,
    /// The node has been a primary, and is not yet in step with its successor.
    was_demoted: bool,
    /// What a demoted node had when a full sync began to replace it.
    unflushed: Option<Unflushed>,
    /// Deltas that such full syncs have discarded, since the server started.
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

    /// The link to the primary is up. If that took no full sync, the primary has all of our deltas.
    pub fn link_is_up(&mut self) {
        self.was_demoted = false;
    }

    /// The first of a data set arrives, or a load from disk starts.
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

    /// Returns how many of its own deltas a former primary has just discarded.
    pub fn load_ended(
        &mut self,
        state: &mut State,
        role: Role,
        in_cluster: bool,
        now: Ms,
    ) -> Result<u64> {
        // A data set without deltas may have no aux data at all.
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

    /// Whether this node may have been replaced while it was down. Its successor would then have
    /// its deltas too, perhaps with increments that never reached this node's disk.
    pub fn is_rejoining(&mut self, now: Ms, cluster_is_up: impl FnOnce() -> bool) -> bool {
        self.rejoining_until.take_if(|until| now >= *until || cluster_is_up());
        self.rejoining_until.is_some()
    }
}
