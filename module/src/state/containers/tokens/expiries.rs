//! This module counts the `ID` tokens that have not expired. It keeps a count for each expiry time,
//! so it never has to look at the tokens themselves.

use std::collections::VecDeque;

use super::shard::Put;
use crate::state::Ms;

/// The precision of expiry times. A token's expiry is rounded up by at most its remaining lifetime
/// divided by this number.
const STEPS: Ms = 128;

/// Rounds up `until`, the time at which an `ID` token expires. After rounding, all tokens together
/// have only a few hundred distinct expiry times, so they are cheap to count by expiry.
#[inline]
pub fn rounded(until: Ms, now: Ms) -> Ms {
    let step: Ms = 1 << ((until - now) / STEPS).max(1).ilog2();
    (until + step - 1) & !(step - 1)
}

/// A count of tokens for each expiry time.
#[derive(Default)]
pub struct Expiries {
    /// Each expiry time with its number of tokens, earliest first.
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

    /// Updates the counts after an attempt to store a token that expires at `until`. `put` says
    /// whether the token was new, had its expiry extended, or was left unchanged.
    #[inline]
    pub fn note(&mut self, put: Put, until: Ms) {
        match put {
            Put::Unchanged => return,
            Put::New => {}
            // The token's expiry was extended, so the token leaves the count for its old expiry,
            // `before`. That count may be gone already, if the time passed and the clock then went
            // back.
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
