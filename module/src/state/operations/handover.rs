//! A primary whose replica has been promoted, and that has not been told yet.
//!
//! Its clients go on counting here for some seconds. The syncer rescues those increments by draining
//! this node, which needs two things. They must not be added to a delta that the promoted node has,
//! as the ledger takes only one of the two amounts. And they must stop, so that clients move, and a
//! bound is not checked in two places.

use std::collections::HashMap;

use crate::state::{DeltaId, Error, Ms, Result, State};

/// The deltas that a node had as a primary, by their ids, while it loads another node's data.
#[derive(Default)]
pub struct Unflushed(HashMap<DeltaId, i64>);

impl Unflushed {
    /// How many of them the new data lacks, or has with another amount.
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
    /// A replica has disconnected, perhaps to become the primary. Later increments get ids that it
    /// never had.
    pub fn replica_left(&mut self) {
        self.models.seal_shared();
    }

    /// Refuses applications' writes for `ms`. A syncer renews that, so that the node recovers by
    /// itself if the syncer was wrong, or is gone.
    pub fn retire(&mut self, ms: Ms, now: Ms) {
        self.retired_until = now + ms;
        // The fast path does not look at the time, so it must find no open delta.
        self.models.seal();
        // A syncer drops its loads when it leaves a node, and a counter is not flushed during its load.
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
