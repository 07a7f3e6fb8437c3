//! This module defines the caps: limits on what a node keeps, such as the number of dirty counters.
//! It tracks how much of each cap is used, and how many commands each cap has refused.

use super::formats::record::{MAX_COLUMNS, MAX_DELTAS, MAX_HOLDS};
use super::{Error, Ms, Result, Settings, State};

/// The length of the periods in which the peak use of each cap (a limit such as
/// `counter.max-batch`) is measured. The peaks of the current and the previous period are kept, so
/// a peak is remembered for between one and two periods.
const PEAK_MS: Ms = 30_000;

/// Defines the enum [`Cap`] of the module's limits. Each row of the input gives a variant, the
/// limit's name, its value, and the error text for a command that it refuses.
macro_rules! caps {
    ($settings:ident: $($cap:ident: $name:literal = $limit:expr, $what:literal;)*) => {
        /// A limit on what a node keeps. A command that would exceed it gets a `LIMIT` error.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub enum Cap { $($cap,)* }

        const CAPS: [Cap; [$($name),*].len()] = [$(Cap::$cap),*];

        impl Cap {
            /// Returns the name of the cap's setting without the prefix `counter.`, such as
            /// `max-dirty`. A cap that has no setting gets a descriptive name, such as
            /// `deltas-per-counter`.
            pub fn name(self) -> &'static str {
                match self { $(Self::$cap => $name,)* }
            }

            #[inline]
            pub fn limit(self, $settings: &Settings) -> usize {
                match self { $(Self::$cap => $limit as usize,)* }
            }

            /// Returns the error for a command that this cap refuses. `limit` is the cap's value.
            #[cold]
            pub fn refusal(self, limit: usize) -> Error {
                Error::Limit { what: match self { $(Self::$cap => $what,)* }, cap: self, limit }
            }
        }
    };
}

caps! { settings:
    Dirty: "max-dirty" = settings.max_dirty, "too many dirty counters: check the syncer";
    Loads: "max-loads" = settings.max_loads, "too many loads are waiting: check the syncer";
    Models: "max-models" = settings.max_models, "too many models";
    Batch: "max-batch" = settings.max_batch, "the batch is too large";
    Tokens: "max-tokens" = settings.max_tokens, "too many ID tokens";
    CounterTokens: "max-counter-tokens" = settings.max_counter_tokens,
        "too many ID tokens on this counter";
    Holds: "max-holds" = settings.max_holds, "too many held counters";
    CounterDeltas: "deltas-per-counter" = MAX_DELTAS, "too many unflushed deltas on this counter";
    CounterHolds: "holds-per-counter" = MAX_HOLDS, "too many holds on this counter";
    Columns: "columns-per-model" = MAX_COLUMNS, "too many columns";
}

impl Cap {
    /// Returns how an error reply refers to this cap: by the name of its setting, or as "the limit"
    /// if it has no setting.
    pub(crate) fn label(self) -> String {
        match self {
            Self::CounterDeltas | Self::CounterHolds | Self::Columns => "the limit".into(),
            _ => format!("counter.{}", self.name()),
        }
    }
}

/// Statistics for each [`Cap`] (a limit on what a node keeps): its recent peak use, and how many
/// commands it has refused.
#[derive(Default)]
pub struct Gauges {
    refusals: [u64; CAPS.len()],
    /// The highest use of each cap (limit), first in the current period of `PEAK_MS`, then in the
    /// previous period. A cap that applies to each counter or each command has no node-wide total
    /// to report, so its peak is reported instead.
    peaks: [[usize; CAPS.len()]; 2],
    period: Ms,
}

impl Gauges {
    #[inline]
    pub fn note_use(&mut self, cap: Cap, used: usize) {
        let peak = &mut self.peaks[0][cap as usize];
        *peak = used.max(*peak);
    }

    /// If the error says that a command has hit a cap (a limit on what a node keeps), adds one to
    /// that cap's count of refused commands.
    pub fn note_error(&mut self, error: &Error) {
        if let Error::Limit { cap, .. } = error {
            self.refusals[*cap as usize] += 1;
        }
    }

    pub(crate) fn tick(&mut self, now: Ms) {
        if std::mem::replace(&mut self.period, now / PEAK_MS) != now / PEAK_MS {
            self.peaks = [Default::default(), self.peaks[0]];
        }
    }

    pub(crate) fn total_refusals(&self) -> u64 {
        self.refusals.iter().sum()
    }
}

/// A report on one cap (a limit on what a node keeps): how much of it is used, and how many
/// commands it has refused.
pub struct Level {
    pub cap: Cap,
    pub used: usize,
    pub limit: usize,
    pub refusals: u64,
}

impl State {
    /// Checks that the limit `cap` leaves room for one more item, where `used` is the number of
    /// items so far. Returns a `LIMIT` error if there is no room.
    #[inline]
    pub(crate) fn room(&mut self, cap: Cap, used: usize) -> Result {
        let limit = cap.limit(&self.settings);
        self.gauges.note_use(cap, limit.min(used + 1));
        if used < limit { Ok(()) } else { Err(cap.refusal(limit)) }
    }

    pub fn levels(&mut self, now: Ms) -> [Level; CAPS.len()] {
        CAPS.map(|cap| {
            let used = match cap {
                Cap::Dirty => self.dirty,
                Cap::Loads => self.wanted,
                Cap::Models => self.models.in_use(now).max(self.bindings.len()),
                Cap::Tokens => self.tokens.count(now),
                Cap::Holds => self.holds.len(),
                Cap::Columns => self.bindings.values().map(|b| b.columns.len()).max().unwrap_or(0),
                Cap::Batch | Cap::CounterTokens | Cap::CounterDeltas | Cap::CounterHolds => {
                    self.gauges.peaks.iter().map(|peaks| peaks[cap as usize]).max().unwrap_or(0)
                }
            };
            let refusals = self.gauges.refusals[cap as usize];
            Level { cap, used, limit: cap.limit(&self.settings), refusals }
        })
    }
}
