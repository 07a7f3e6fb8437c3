//! The caps on what a node keeps: how full each is, and how often it has refused.

use super::record::{MAX_COLUMNS, MAX_DELTAS, MAX_HOLDS};
use super::{Error, Ms, Settings, State};

/// A peak is remembered for between one and two of these.
const PEAK_MS: Ms = 30_000;

/// A limit at which a command is refused with `LIMIT`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cap {
    Dirty,
    Loads,
    Models,
    Batch,
    Tokens,
    CounterTokens,
    Holds,
    CounterDeltas,
    CounterHolds,
    Columns,
}

const CAPS: [Cap; 10] = [
    Cap::Dirty,
    Cap::Loads,
    Cap::Models,
    Cap::Batch,
    Cap::Tokens,
    Cap::CounterTokens,
    Cap::Holds,
    Cap::CounterDeltas,
    Cap::CounterHolds,
    Cap::Columns,
];

impl Cap {
    /// Its setting without `counter.`, or for a cap that is fixed, what it limits.
    pub fn name(self) -> &'static str {
        match self {
            Self::Dirty => "max-dirty",
            Self::Loads => "max-loads",
            Self::Models => "max-models",
            Self::Batch => "max-batch",
            Self::Tokens => "max-tokens",
            Self::CounterTokens => "max-counter-tokens",
            Self::Holds => "max-holds",
            Self::CounterDeltas => "deltas-per-counter",
            Self::CounterHolds => "holds-per-counter",
            Self::Columns => "columns-per-model",
        }
    }

    /// How an error reply names it.
    pub(super) fn label(self) -> String {
        match self {
            Self::CounterDeltas | Self::CounterHolds | Self::Columns => "the limit".into(),
            _ => format!("counter.{}", self.name()),
        }
    }

    #[inline]
    pub fn limit(self, settings: &Settings) -> usize {
        let limit = match self {
            Self::Dirty => settings.max_dirty,
            Self::Loads => settings.max_loads,
            Self::Models => settings.max_models,
            Self::Batch => settings.max_batch,
            Self::Tokens => settings.max_tokens,
            Self::CounterTokens => settings.max_counter_tokens,
            Self::Holds => settings.max_holds,
            Self::CounterDeltas => MAX_DELTAS as i64,
            Self::CounterHolds => MAX_HOLDS as i64,
            Self::Columns => MAX_COLUMNS as i64,
        };
        limit as usize
    }

    /// The refusal for having reached `limit`.
    #[cold]
    pub fn refusal(self, limit: usize) -> Error {
        let what = match self {
            Self::Dirty => "too many dirty counters: check the syncer",
            Self::Loads => "too many loads are waiting: check the syncer",
            Self::Models => "too many models",
            Self::Batch => "the batch is too large",
            Self::Tokens => "too many ID tokens",
            Self::CounterTokens => "too many ID tokens on this counter",
            Self::Holds => "too many held counters",
            Self::CounterDeltas => "too many unflushed deltas on this counter",
            Self::CounterHolds => "too many holds on this counter",
            Self::Columns => "too many columns",
        };
        Error::Limit { what, cap: self, limit }
    }
}

/// What has been seen of each cap, by its place in [`Cap`].
#[derive(Default)]
pub struct Gauges {
    refusals: [u64; CAPS.len()],
    /// The highest use in this period and in the last. A cap on one counter or one command has no
    /// total that could be reported.
    peaks: [[usize; CAPS.len()]; 2],
    period: Ms,
}

impl Gauges {
    #[inline]
    pub fn note_use(&mut self, cap: Cap, used: usize) {
        let peak = &mut self.peaks[0][cap as usize];
        *peak = used.max(*peak);
    }

    /// Counts an error if it is a cap's refusal.
    pub fn note_error(&mut self, error: &Error) {
        if let Error::Limit { cap, .. } = error {
            self.refusals[*cap as usize] += 1;
        }
    }

    pub(super) fn tick(&mut self, now: Ms) {
        if std::mem::replace(&mut self.period, now / PEAK_MS) != now / PEAK_MS {
            self.peaks = [Default::default(), self.peaks[0]];
        }
    }

    pub(super) fn total_refusals(&self) -> u64 {
        self.refusals.iter().sum()
    }
}

/// How full a cap is.
pub struct Level {
    pub cap: Cap,
    pub used: usize,
    pub limit: usize,
    pub refusals: u64,
}

impl State {
    /// Refuses one more of something that has reached its cap.
    #[inline]
    pub(super) fn room(&mut self, cap: Cap, used: usize) -> Result<(), Error> {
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
