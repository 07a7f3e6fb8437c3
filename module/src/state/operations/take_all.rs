//! This module implements `DRAIN TAKE ALL`, which leases a model's dirty counters even if they are
//! in other leases, so that a syncer can discard their deltas.

use itertools::Itertools;

use super::grant::{SPARE_WORK, extra_work_of};
use crate::compat;
use crate::state::counter::entry::Seal;
use crate::state::{Handle, LeaseRequest, Permits, State};

/// The most counters that one call passes over because it may not take them. The limit bounds the
/// work of the command, and hides any counters behind those.
const MOST_SKIPPED: usize = 10_000;

impl State {
    /// Returns the oldest dirty counters, after making the amounts of all their deltas final. A
    /// counter that is being loaded leaves that lease here. It leaves any other lease when the
    /// caller puts it in the new one.
    pub(super) fn take_all(
        &mut self,
        request: &LeaseRequest,
        permits: &mut impl Permits,
    ) -> Vec<Handle> {
        let handles = self.oldest_of_all(request, permits);
        for handle in &handles {
            self.edit(*handle, |entry| {
                entry.last_delta = Seal::Sealed;
                // A load may not overlap a flush that began after it. The load stays requested, so
                // its readers wait for the next one.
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
            // A counter that the user's ACL patterns forbid, or whose slot is being imported, is
            // skipped. Parking it in a lease would not help, because this loop reads leased
            // counters too.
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
