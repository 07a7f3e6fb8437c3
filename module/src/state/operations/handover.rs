//! This module handles a former primary: a node whose replica has been promoted, but that still
//! acts as a primary.
//!
//! Clients go on sending increments to such a node for some seconds. The syncer rescues those
//! increments by flushing the node. They must not be added to a delta that the promoted node also
//! has: the two copies would have one id, so the ledger would accept only one of the two amounts.
//! The former primary must also refuse increments soon, so that clients move to the new primary,
//! and MIN and MAX are checked on one node only.

use std::collections::HashMap;

use crate::state::{DeltaId, Error, Ms, Result, State};

/// The amounts of the deltas that a former primary had pending. They are kept while the node loads
/// the new primary's data, to count afterwards how many of them that data lacks.
#[derive(Default)]
pub struct Unflushed(HashMap<DeltaId, i64>);

impl Unflushed {
    /// Returns how many of the former primary's deltas are missing from the newly loaded `state`,
    /// or have another amount there.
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
    /// Stops the existing deltas from growing, because a replica has disconnected and may become
    /// the primary. Later increments then start new deltas, with ids that the replica never had.
    pub fn replica_left(&mut self) {
        self.models.seal_shared();
    }

    /// Makes this former primary refuse applications' writes for `ms` milliseconds. A syncer must
    /// keep repeating the request. So the node takes writes again by itself if that syncer was
    /// wrong or is gone.
    pub fn retire(&mut self, ms: Ms, now: Ms) {
        self.retired_until = now + ms;
        // INCR's fast path does not check `retired_until`, but it can only add to an existing
        // delta. So all deltas are sealed (closed to further increments). Every increment then
        // takes the slow path, which does check.
        self.models.seal();
        // The syncer abandons its running loads on this node. They are ended here too, because a
        // counter cannot be flushed while it is being loaded.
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
