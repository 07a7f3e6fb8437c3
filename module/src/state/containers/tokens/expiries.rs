//! Counting the tokens that have not expired, without visiting any.

use std::collections::VecDeque;

use super::shard::Put;
use crate::state::Ms;

/// The most by which a token outlasts its time, as a share of that time.
const STEPS: Ms = 128;

/// Rounds an expiry up, so that all tokens share a few hundred of them.
#[inline]
pub fn rounded(until: Ms, now: Ms) -> Ms {
    let step: Ms = 1 << ((until - now) / STEPS).max(1).ilog2();
    (until + step - 1) & !(step - 1)
}

/// How many tokens expire at each time.
#[derive(Default)]
pub struct Expiries {
    /// Earliest first.
    counts: VecDeque<(Ms, usize)>,
    total: usize,
}

impl Expiries {
    #[inline]
    pub fn live(&mut self, now: Ms) -> usize {
        while let Some((_, count)) = self.counts.pop_front_if(|(until, _)| *until <= now) {
            self.total -= count;
        }
        self.total
    }

    /// Counts what putting a token that expires at `until` has done.
    #[inline]
    pub fn note(&mut self, put: Put, until: Ms) {
        match put {
            Put::Unchanged => return,
            Put::New => {}
            // The earlier time is not listed if the clock has gone back since it was dropped.
            Put::Prolonged(before) => {
                if let Some(at) = self.position(before).ok().filter(|at| self.counts[*at].1 > 0) {
                    self.counts[at].1 -= 1;
                    self.total -= 1;
                }
            }
        }
        self.total += 1;
        match self.counts.back_mut() {
            Some((last, count)) if *last == until => *count += 1,
            _ => match self.position(until) {
                Ok(at) => self.counts[at].1 += 1,
                Err(at) => self.counts.insert(at, (until, 1)),
            },
        }
    }

    fn position(&self, until: Ms) -> Result<usize, usize> {
        self.counts.binary_search_by_key(&until, |(until, _)| *until)
    }
}
