//! This module lists the stuck counters, those whose flush is failing or hanging, with the reason
//! for each. The list is not replicated, and is used only for reports.

use std::rc::Rc;

use crate::state::containers::queue::Place;
use crate::state::counter::entry::{Flush, Stuck};
use crate::state::{Handle, Ms, State};

/// A counter counts towards the total of stuck counters only after its flush has failed or hung for
/// this long, because most row locks are brief. It appears in their list before that.
const STUCK_AFTER_MS: Ms = 5_000;

/// What `COUNTER.BACKLOG STUCK` reports of one counter whose flush is not getting through.
pub struct StuckCounter<'a> {
    pub key: &'a [u8],
    pub pending: i128,
    /// The mark (creation time, roughly in Unix microseconds) of the counter's oldest delta.
    pub oldest: u64,
    /// Whether the counter's flush has failed or hung for long enough (`STUCK_AFTER_MS`) to count
    /// towards the total of stuck counters.
    pub lasting: bool,
    /// The most recent reason why the counter was not flushed, if one is known.
    pub cause: Option<&'a [u8]>,
    /// The name of the syncer that is flushing the counter now, if there is one.
    pub lessee: Option<&'a [u8]>,
}

impl State {
    /// Notes that a dirty counter was not flushed. If no cause is given, any earlier cause is kept.
    pub(crate) fn note_stuck(&mut self, handle: Handle, cause: Option<&Rc<[u8]>>, since: Ms) {
        self.edit(handle, |entry| {
            if !entry.deltas.is_empty() {
                let stuck = entry.rare().stuck.get_or_insert(Stuck { since, cause: None });
                stuck.cause = cause.cloned().or(stuck.cause.take());
            }
        });
    }

    /// Returns how many counters of a model are stuck, which means that their flush keeps failing
    /// or hangs. Also returns up to `limit` counters, those that have been stuck longest.
    pub fn stuck(&self, model: &[u8], limit: usize, now: Ms) -> (usize, Vec<StuckCounter<'_>>) {
        let Some(model) = self.models.find(model) else { return (0, Vec::new()) };
        let stuck = &self.models[model].stuck;
        let is_lasting = |place: Place| place.order() as Ms + STUCK_AFTER_MS <= now;
        let recent = stuck.iter().rev().take_while(|place| !is_lasting(*place)).count();
        let listed = stuck.iter().take(limit).map(|place| {
            let entry = &self.table[place.handle()];
            StuckCounter {
                key: &entry.key,
                pending: entry.pending(),
                oldest: entry.listing().oldest.unwrap_or(0),
                lasting: is_lasting(place),
                cause: entry.stuck().and_then(|stuck| stuck.cause.as_deref()),
                lessee: match entry.flush {
                    Flush::Leased { lease, .. } => self.leases.lessee(lease),
                    Flush::Idle | Flush::Parked { .. } => None,
                },
            }
        });
        (stuck.len() - recent, listed.collect())
    }
}
