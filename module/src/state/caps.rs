//! This module defines the caps, which limit what a node keeps. It tracks how full each cap is, and
//! how often it has refused a command.

use super::formats::record::{MAX_COLUMNS, MAX_DELTAS, MAX_HOLDS};
use super::{Error, Ms, Result, Settings, State};

/// The length of the periods in which the peak use of each cap is measured. The current and the
/// previous period are kept, so a peak is remembered for between one and two periods.
const PEAK_MS: Ms = 30_000;

/// Defines [`Cap`] from one row per cap: its name, its limit, and the text of its refusal.
macro_rules! caps {
    ($settings:ident: $($cap:ident: $name:literal = $limit:expr, $what:literal;)*) => {
        /// A limit at which a command is refused with `LIMIT`.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub enum Cap { $($cap,)* }

        const CAPS: [Cap; [$($name),*].len()] = [$(Cap::$cap),*];

        impl Cap {
            /// Returns the cap's setting without `counter.`, or for a fixed cap, what it limits.
            pub fn name(self) -> &'static str {
                match self { $(Self::$cap => $name,)* }
            }

            #[inline]
            pub fn limit(self, $settings: &Settings) -> usize {
                match self { $(Self::$cap => $limit as usize,)* }
            }

            /// Returns the error for a command that has reached `limit`.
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
    /// Returns the name that an error reply gives the cap.
    pub(crate) fn label(self) -> String {
        match self {
            Self::CounterDeltas | Self::CounterHolds | Self::Columns => "the limit".into(),
            _ => format!("counter.{}", self.name()),
        }
    }
}

/// The recent peak use of each [`Cap`], and how often each has refused a command.
#[derive(Default)]
pub struct Gauges {
    refusals: [u64; CAPS.len()],
    /// The highest use of each cap in this period and in the last. Peaks are reported for the caps
    /// on one counter or one command, which have no total.
    peaks: [[usize; CAPS.len()]; 2],
    period: Ms,
}

impl Gauges {
    #[inline]
    pub fn note_use(&mut self, cap: Cap, used: usize) {
        let peak = &mut self.peaks[0][cap as usize];
        *peak = used.max(*peak);
    }

    /// Counts the error as a refusal, if a cap caused it.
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

/// A report of how full one cap is.
pub struct Level {
    pub cap: Cap,
    pub used: usize,
    pub limit: usize,
    pub refusals: u64,
}

impl State {
    /// Returns the cap's error if `used` has reached the limit, so that there is no room for one
    /// more.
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
