//! Counters whose flush is not getting through, and why. Local to the node, and only ever reported.

use std::rc::Rc;

use super::entry::{Flush, Trouble};
use super::ids::Handle;
use super::queue::Place;
use super::{Ms, State};

/// A counter that is in trouble for less than this is listed, but not counted: most locks are brief.
const STUCK_AFTER_MS: Ms = 5_000;

pub struct Stuck<'a> {
    pub key: &'a [u8],
    pub pending: i128,
    /// The stamp of its oldest delta.
    pub oldest: u64,
    /// It has been in trouble long enough to count.
    pub lasting: bool,
    /// Why it was last given back.
    pub cause: Option<&'a [u8]>,
    /// Who has it in a lease now.
    pub holder: Option<&'a [u8]>,
}

impl State {
    /// Notes that a dirty counter was not flushed. Without a cause, an earlier one stays.
    pub(super) fn note_trouble(&mut self, handle: Handle, cause: Option<&Rc<[u8]>>, since: Ms) {
        self.edit(handle, |entry| {
            if !entry.deltas.is_empty() {
                let trouble = entry.rare().trouble.get_or_insert(Trouble { since, cause: None });
                trouble.cause = cause.cloned().or(trouble.cause.take());
            }
        });
    }

    /// How many counters of a model are stuck, and up to `limit` of those in trouble the longest.
    pub fn stuck(&self, model: &[u8], limit: usize, now: Ms) -> (usize, Vec<Stuck<'_>>) {
        let Some(model) = self.models.find(model) else { return (0, Vec::new()) };
        let troubled = &self.models[model].troubled;
        let is_lasting = |place: Place| place.stamp() as Ms + STUCK_AFTER_MS <= now;
        let recent = troubled.iter().rev().take_while(|place| !is_lasting(*place)).count();
        let listed = troubled.iter().take(limit).map(|place| {
            let entry = &self.table[place.handle()];
            Stuck {
                key: &entry.key,
                pending: entry.pending(),
                oldest: entry.listing().oldest.unwrap_or(0),
                lasting: is_lasting(place),
                cause: entry.trouble().and_then(|trouble| trouble.cause.as_deref()),
                holder: match entry.flush {
                    Flush::Leased { lease, .. } => self.leases.holder(lease),
                    Flush::Idle | Flush::Parked { .. } => None,
                },
            }
        });
        (troubled.len() - recent, listed.collect())
    }
}
