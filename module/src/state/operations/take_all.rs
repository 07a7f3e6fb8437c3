//! This module implements `DRAIN TAKE ALL`, which hands a model's dirty counters to a syncer so
//! that it can discard their deltas. The command takes even counters that another lease has
//! reserved, as for a running flush.

use itertools::Itertools;

use super::grant::{SPARE_WORK, extra_work_of};
use crate::compat;
use crate::state::counter::entry::Seal;
use crate::state::{Handle, LeaseRequest, Permits, State};

/// The most counters that one `DRAIN TAKE ALL` skips because it may not take them. The limit bounds
/// the work of the command. Counters further back in the queue are then not reached.
const MOST_SKIPPED: usize = 10_000;

impl State {
    /// Returns the oldest dirty counters, after making the amounts of all their deltas final. If a
    /// counter is being loaded, that load is cancelled here. Any other lease (reservation) on a
    /// counter ends when the caller adds the counter to the new lease.
    pub(super) fn take_all(
        &mut self,
        request: &LeaseRequest,
        permits: &mut impl Permits,
    ) -> Vec<Handle> {
        let handles = self.oldest_of_all(request, permits);
        for handle in &handles {
            self.edit(*handle, |entry| {
                entry.last_delta = Seal::Sealed;
                // A flush must not start during a load of the same counter, so the running load is
                // cancelled. The request for a load remains, so its readers wait for the next load.
                if entry.load().is_some() {
                    entry.rare().load = None;
                }
            });
        }
        handles
    }

    fn oldest_of_all(&self, request: &LeaseRequest, permits: &mut impl Permits) -> Vec<Handle> {
        let models = self.selected(&request.models).into_iter();
        let queues = models.flat_map(|model| [model.ready.iter(), model.leased.iter()]);
        let (mut handles, mut first_key, mut extra_work) = (Vec::new(), None, 0);
        let places = queues.kmerge().take(request.count + MOST_SKIPPED);
        for place in places.take_while(|place| place.order() <= request.up_to) {
            let entry = &self.table[place.handle()];
            // A counter is skipped if the user's ACL patterns forbid it, or its slot is being
            // imported. An ordinary DRAIN moves such a counter to the queue of leased (reserved)
            // counters. That would not help here, because this loop reads that queue too.
            if !permits.key(&entry.key) || self.imports.covers(&entry.key) {
                continue;
            }
            let first_key = first_key.get_or_insert(&entry.key);
            if !compat::may_share_lease(request, first_key, &entry.key) {
                break;
            }
            handles.push(place.handle());
            extra_work += extra_work_of(entry);
            if handles.len() >= request.count || extra_work >= SPARE_WORK {
                break;
            }
        }
        handles
    }
}
