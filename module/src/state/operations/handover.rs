//! This module handles a primary whose replica has been promoted, and that has not been told yet.
//!
//! Clients go on counting on such a node for some seconds, and the syncer rescues those increments
//! by draining it. The increments must not be added to a delta that the promoted node has, because
//! the ledger takes only one of the two amounts. They must also stop soon, so that clients move and
//! a bound is not checked in two places.

use std::collections::HashMap;

use crate::state::{DeltaId, Error, Ms, Result, State};

/// The amounts of the deltas that a former primary had, kept while it loads its successor's data.
#[derive(Default)]
pub struct Unflushed(HashMap<DeltaId, i64>);

impl Unflushed {
    /// Returns how many of these deltas the newly loaded state lacks, or has with another amount.
    pub fn missing_in(mut self, state: &State) -> u64 {
        for delta in state.table.iter().flat_map(|entry| &entry.deltas) {
            if self.0.get(&delta.id) == Some(&delta.amount) {
                self.0.remove(&delta.id);
            }
        }
        self.0.len() as u64
    }
}

impl State {
    /// Seals the deltas because a replica has disconnected, perhaps to become the primary. Later
    /// increments then get ids that the replica never had.
    pub fn replica_left(&mut self) {
        self.models.seal_shared();
    }

    /// Refuses applications' writes for `ms` milliseconds. A syncer keeps renewing the retirement,
    /// so the node recovers by itself if that syncer was wrong or is gone.
    pub fn retire(&mut self, ms: Ms, now: Ms) {
        self.retired_until = now + ms;
        // INCR's fast path does not check `retired_until`, but it can only add to a delta that is
        // not sealed. Sealing all deltas sends every increment to the slow path, which checks.
        self.models.seal();
        // The syncer abandons its loads on this node, and their leases would keep the counters from
        // being flushed.
        self.leases.end_loads();
    }

    #[inline]
    pub fn require_not_retired(&self, now: Ms) -> Result {
        if now < self.retired_until { Err(Error::Retired) } else { Ok(()) }
    }

    pub fn unflushed(&self) -> Unflushed {
        let deltas = self.table.iter().flat_map(|entry| &entry.deltas);
        Unflushed(deltas.map(|delta| (delta.id, delta.amount)).collect())
    }
}
