//! The ledger records which of a model's deltas are *settled*, that is, dealt with by a committed
//! flush. A delta's id has two parts: a *run*, which is a random number that names a series of
//! deltas, and a sequence number within that series. For each run, the ledger stores ranges of
//! sequence numbers, and merges adjacent ranges. This file does no IO, and [`sql`] reads and writes
//! the table.

mod sql;

pub use sql::{KEY, extend, lock_for_insert, read};

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use counter_client::Key;
use counter_protocol::{Delta, DeltaId};
use rangemap::RangeInclusiveSet;
use smallvec::SmallVec;

/// A counter that Redis has handed to this syncer to flush or to load, with the deltas that Redis
/// listed for it. The amounts of these deltas are final, because Redis puts later increments into a
/// new delta.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Counter {
    pub key: Key,
    pub deltas: SmallVec<[Delta; 1]>,
    /// The counter's index in the list in which Redis handed it out. The compact form of
    /// `COUNTER.ACK`, which reports a finished flush to Redis, names the counter by this index
    /// instead of its key.
    pub position: u32,
}

/// A row of the ledger table. It says that the deltas with the sequence numbers `first` to `last`,
/// in the series of deltas named `run`, have been flushed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Range {
    pub run: u64,
    pub first: u64,
    pub last: u64,
}

/// The change to the ledger table that records newly flushed deltas. It lists the rows to delete
/// first, and the rows to insert or overwrite after that.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Extension {
    pub delete: Vec<Range>,
    pub put: Vec<Range>,
}

/// An in-memory copy of the ledger rows that a query has read. It tells which deltas are flushed.
#[derive(Debug, Clone, Default)]
pub struct Ledger {
    runs: BTreeMap<u64, RangeInclusiveSet<u64>>,
}

/// Returns the ids of all the deltas of these counters.
pub fn ids_of(counters: &[Counter]) -> Vec<DeltaId> {
    counters.iter().flat_map(|counter| &counter.deltas).map(|delta| delta.id).collect()
}

/// Returns which sequence numbers to read from the ledger in order to look up these delta ids.
/// There is one span for each run (series of deltas) that occurs in the ids. A span includes one
/// more number on each side, so that a stored range next to the ids is read too and can be merged
/// with them.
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

    /// Returns the deltas of a counter that are not in the ledger, and so have yet to be applied.
    pub fn new_deltas<'a>(&'a self, counter: &'a Counter) -> impl Iterator<Item = &'a Delta> {
        counter.deltas.iter().filter(|delta| !self.contains(delta.id))
    }

    /// Returns the sum of a counter's deltas that have yet to be applied.
    pub fn owed(&self, counter: &Counter) -> i128 {
        self.new_deltas(counter).map(|delta| i128::from(delta.amount)).sum()
    }

    /// Returns whether two readings of the ledger agree on which of a counter's deltas have been
    /// flushed. A flush commits the column and the ledger together. So if the readings agree, a
    /// column value that was read between them includes exactly the deltas that they show as
    /// flushed.
    pub fn agrees_on(&self, other: &Self, counter: &Counter) -> bool {
        self.new_deltas(counter).eq(other.new_deltas(counter))
    }

    /// Returns the value that Redis must cache for a counter, given a value of its column that was
    /// read together with this ledger. When a client reads the counter, Redis adds all the deltas
    /// that it still has to the cached value. Deltas that are in the ledger are in the column
    /// already. So they are subtracted here, or they would count twice.
    pub fn without_settled(&self, counter: &Counter, column: i128) -> i128 {
        let settled = counter.deltas.iter().filter(|delta| self.contains(delta.id));
        column - settled.map(|delta| i128::from(delta.amount)).sum::<i128>()
    }

    /// Returns the change to the ledger table that records the deltas in `ids` as flushed. Returns
    /// `None` if one of them is recorded already, which means that another flush got there first.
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

#[cfg(test)]
mod tests {

    use super::*;
    use crate::testing::cases;

    #[test]
    fn ledger_ranges_equal_a_plain_set_and_stay_merged() {
        let (mut rows, mut model) = (BTreeSet::<Range>::new(), BTreeSet::new());
        cases(|random| {
            if model.len() > 60 {
                (rows, model) = Default::default();
            }
            let ids: Vec<DeltaId> = (0..random.u8(1..5))
                .map(|_| DeltaId { run: random.u64(..2), sequence: random.u64(1..40) })
                .collect();
            let extension = rows.iter().copied().collect::<Ledger>().extend(&ids);
            assert_eq!(extension.is_none(), ids.iter().any(|id| model.contains(id)));
            let Some(extension) = extension else { return };
            assert!(extension.delete.iter().all(|range| rows.remove(range)));
            rows.retain(|old| {
                extension.put.iter().all(|new| (new.run, new.first) != (old.run, old.first))
            });
            rows.extend(extension.put);
            model.extend(ids);
            let listed = rows
                .iter()
                .flat_map(|r| (r.first..=r.last).map(|sequence| DeltaId { run: r.run, sequence }));
            assert!(listed.eq(model.iter().copied()));
            assert!(
                rows.iter()
                    .zip(rows.iter().skip(1))
                    .all(|(a, b)| a.run != b.run || a.last + 1 < b.first)
            );
        });
    }
}
