//! The ids of the deltas that the database has settled, as merged ranges per run of one model.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use counter_client::Key;
use rangemap::RangeInclusiveSet;
use smallvec::SmallVec;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct DeltaId {
    pub run: u64,
    pub sequence: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Delta {
    pub id: DeltaId,
    pub amount: i64,
}

/// A counter in a lease, with its sealed deltas.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Counter {
    pub key: Key,
    pub deltas: SmallVec<[Delta; 1]>,
    /// Where its lease lists it.
    pub position: u32,
}

/// A row of the ledger table.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Range {
    pub run: u64,
    pub first: u64,
    pub last: u64,
}

/// Rows to delete, then rows to insert or overwrite.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Extension {
    pub delete: Vec<Range>,
    pub put: Vec<Range>,
}

/// The part of the ledger that has been read.
#[derive(Debug, Clone, Default)]
pub struct Ledger {
    runs: BTreeMap<u64, RangeInclusiveSet<u64>>,
}

/// For each run, the sequence numbers that the ledger must be read over, neighbours included.
pub fn spans(ids: impl IntoIterator<Item = DeltaId>) -> BTreeMap<u64, RangeInclusive<u64>> {
    let mut spans: BTreeMap<u64, RangeInclusive<u64>> = BTreeMap::new();
    for DeltaId { run, sequence } in ids {
        let (before, after) = (sequence.saturating_sub(1), sequence.saturating_add(1));
        let span = spans.entry(run).or_insert(before..=after);
        *span = before.min(*span.start())..=after.max(*span.end());
    }
    spans
}

impl FromIterator<Range> for Ledger {
    fn from_iter<I: IntoIterator<Item = Range>>(ranges: I) -> Self {
        let mut ledger = Self::default();
        for range in ranges.into_iter().filter(|range| range.first <= range.last) {
            ledger.runs.entry(range.run).or_default().insert(range.first..=range.last);
        }
        ledger
    }
}

impl Ledger {
    pub fn contains(&self, id: DeltaId) -> bool {
        self.runs.get(&id.run).is_some_and(|set| set.contains(&id.sequence))
    }

    pub fn ranges(&self) -> impl Iterator<Item = Range> {
        self.runs.iter().flat_map(|(run, set)| {
            set.iter().map(|range| Range { run: *run, first: *range.start(), last: *range.end() })
        })
    }

    /// The deltas of a counter that have yet to be applied.
    pub fn new_deltas<'a>(&'a self, counter: &'a Counter) -> impl Iterator<Item = &'a Delta> {
        counter.deltas.iter().filter(|delta| !self.contains(delta.id))
    }

    /// Whether two readings of the ledger say the same of a counter's deltas. A flush commits column
    /// and ledger together, so a column that was read between two such readings matches both.
    pub fn agrees_on(&self, other: &Self, counter: &Counter) -> bool {
        self.new_deltas(counter).eq(other.new_deltas(counter))
    }

    /// What Redis must cache for a column that was read together with this ledger. Redis adds all
    /// its pending deltas to the cached value, so those that are settled already are taken off.
    pub fn without_settled(&self, counter: &Counter, column: i128) -> i128 {
        let settled = counter.deltas.iter().filter(|delta| self.contains(delta.id));
        column - settled.map(|delta| i128::from(delta.amount)).sum::<i128>()
    }

    /// How to record `ids`. `None` if one is recorded already: another flush has won the race.
    pub fn extend(&self, ids: &[DeltaId]) -> Option<Extension> {
        if ids.iter().any(|id| self.contains(*id)) {
            return None;
        }
        let mut sorted = ids.to_vec();
        sorted.sort_unstable();
        let adjacent = |a: &DeltaId, b: &DeltaId| a.run == b.run && b.sequence - a.sequence <= 1;
        let added = sorted.chunk_by(adjacent).map(|ids| Range {
            run: ids[0].run,
            first: ids[0].sequence,
            last: ids[ids.len() - 1].sequence,
        });
        let old: BTreeSet<Range> = self.ranges().collect();
        let new: BTreeSet<Range> = self.ranges().chain(added).collect::<Self>().ranges().collect();
        let starts: BTreeSet<(u64, u64)> =
            new.iter().map(|range| (range.run, range.first)).collect();
        Some(Extension {
            delete: old.iter().filter(|r| !starts.contains(&(r.run, r.first))).copied().collect(),
            put: new.difference(&old).copied().collect(),
        })
    }
}
