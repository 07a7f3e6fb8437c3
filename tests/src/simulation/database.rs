//! MySQL, as far as the protocol sees it.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use counter_syncer::logic::{Extension, Ledger, Range};

use super::rows::row_with;

/// One counter's column in its row.
#[derive(Default)]
pub struct Row {
    /// `None` if the row does not exist.
    pub column: Option<i128>,
    /// The increments that have been applied, rejected or dropped.
    pub settled_bits: u64,
    /// The increments that `forget` has dropped.
    pub dropped_bits: u64,
    pub locked: bool,
}

#[derive(Default)]
pub struct Database {
    pub rows: Vec<Row>,
    pub ledger: BTreeSet<Range>,
}

impl Database {
    /// Returns whether a transaction has locked the row of this counter, for any of its columns.
    pub fn is_locked(&self, at: usize) -> bool {
        row_with(at).any(|at| self.rows[at].locked)
    }

    /// Only the ranges that the real query would return.
    pub fn read_ledger(&self, spans: &BTreeMap<u64, RangeInclusive<u64>>) -> Ledger {
        let mut found = Vec::new();
        for (run, span) in spans {
            let ranges = || self.ledger.iter().filter(|range| range.run == *run);
            found.extend(ranges().rfind(|range| range.first < *span.start()));
            found.extend(ranges().filter(|range| span.contains(&range.first)));
        }
        found.into_iter().collect()
    }

    pub fn write_ledger(&mut self, extension: Extension) {
        let touched = |r: &Range| {
            extension
                .delete
                .iter()
                .chain(&extension.put)
                .any(|t| (t.run, t.first) == (r.run, r.first))
        };
        self.ledger.retain(|range| !touched(range));
        self.ledger.extend(extension.put);
    }
}
