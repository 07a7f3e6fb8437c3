//! MySQL, as far as the protocol sees it.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use counter_syncer::logic::{Extension, Ledger, Range};

#[derive(Default)]
pub struct Row {
    /// `None` if the row does not exist.
    pub column: Option<i128>,
    /// The increments that have been applied or rejected.
    pub settled_bits: u64,
    pub locked: bool,
}

#[derive(Default)]
pub struct Database {
    pub rows: Vec<Row>,
    pub ledger: BTreeSet<Range>,
}

impl Database {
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
