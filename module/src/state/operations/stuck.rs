//! Counters whose flush is not getting through, and why. Local to the node, and only ever reported.

use std::rc::Rc;

use crate::state::containers::queue::Place;
use crate::state::counter::entry::{Flush, Stuck};
use crate::state::{Handle, Ms, State};

/// A counter that is in stuck for less than this is listed, but not counted: most locks are brief.
const STUCK_AFTER_MS: Ms = 5_000;

pub struct StuckCounter<'a> {
    pub key: &'a [u8],
    pub pending: i128,
    /// The mark of its oldest delta.
    pub oldest: u64,
    /// It has been in stuck long enough to count.
    pub lasting: bool,
    /// Why it was last given back.
    pub cause: Option<&'a [u8]>,
    /// Who has it in a lease now.
    pub lessee: Option<&'a [u8]>,
}

impl State {
    /// Notes that a dirty counter was not flushed. Without a cause, an earlier one stays.
    pub(crate) fn note_stuck(&mut self, handle: Handle, cause: Option<&Rc<[u8]>>, since: Ms) {
        self.edit(handle, |entry| {
            if !entry.deltas.is_empty() {
                let stuck = entry.rare().stuck.get_or_insert(Stuck { since, cause: None });
                stuck.cause = cause.cloned().or(stuck.cause.take());
            }
        });
    }

    /// How many counters of a model are stuck, and up to `limit` of those in stuck the longest.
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
