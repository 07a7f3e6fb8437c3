//! This module finds out which items of a list make a transaction fail. It does no IO: it chooses
//! parts of the list, and the caller tries them.
//!
//! A part that fails is halved. The halving ends in one of two ways. Either a single item fails,
//! and is called a *culprit*. Or all of the failed part passes in smaller pieces, which shows that
//! the part was merely too big.

use std::ops::Range;

/// The state of a search for the items of a list that make a transaction fail. The caller tries
/// parts of the list, and the search halves each part that fails.
pub struct Search {
    /// For each item, whether it is the first of the adjacent items that belong to one table row.
    row_starts: Vec<bool>,
    /// The part of the list that the caller was last told to try. Every item before it has either
    /// passed, or been found to cause a failure.
    part: Range<usize>,
    size: usize,
    /// The maximum number of items in a part that the caller is told to try. A part exceeds it only
    /// if a single table row has more items than this.
    ceiling: usize,
    /// The end position of the last part of the list that failed. It becomes `None` once the reason
    /// for that failure is known: either an item was found to cause it, or the part was too big.
    unexplained: Option<usize>,
    /// The position just after the last table row that failed when tried alone. Before this
    /// position, the items of one row may be tried separately. From this position on, they stay
    /// together.
    failed_row: usize,
    found_too_big: bool,
}

impl Search {
    /// Starts a search for the items that make a transaction fail. The items are tried in parts of
    /// at most `ceiling` items. Adjacent items for which `same_row` returns true stay in one part
    /// for as long as possible, because a CHECK constraint may relate their columns.
    pub fn new<T>(items: &[T], ceiling: usize, same_row: impl Fn(&T, &T) -> bool) -> Self {
        let starts_row = |at: usize| at == 0 || !same_row(&items[at - 1], &items[at]);
        let ceiling = ceiling.clamp(1, items.len().max(1));
        Self {
            row_starts: (0..items.len()).map(starts_row).collect(),
            part: 0..0,
            size: ceiling,
            ceiling,
            unexplained: None,
            failed_row: 0,
            found_too_big: false,
        }
    }

    fn is_boundary(&self, at: usize) -> bool {
        self.row_starts.get(at).is_none_or(|starts| *starts)
    }

    /// Returns the positions of the items that the caller should try next, or `None` if no items
    /// remain. The caller then reports the outcome by calling [`passed`](Self::passed) or
    /// [`failed`](Self::failed).
    pub fn next_part(&mut self) -> Option<Range<usize>> {
        let (start, len) = (self.part.start, self.row_starts.len());
        if start == len {
            return None;
        }
        let wanted = (start + self.size).min(self.unexplained.unwrap_or(len));
        let end = if start < self.failed_row {
            wanted.min(self.failed_row)
        } else {
            let whole_rows = (start + 1..=wanted).rev().chain(wanted..=len);
            whole_rows.into_iter().find(|end| self.is_boundary(*end)).unwrap_or(len)
        };
        self.part = start..end;
        Some(self.part.clone())
    }

    pub fn passed(&mut self) {
        self.part.start = self.part.end;
        match self.unexplained {
            Some(end) if end > self.part.end => {}
            Some(_) => {
                (self.unexplained, self.ceiling, self.found_too_big) = (None, self.size, true)
            }
            None => self.size = (self.size * 2).min(self.ceiling),
        }
    }

    /// Records that the items that were just tried have failed. Returns the positions of the
    /// culprits (the items that cause the failure), or an empty range if smaller parts must be
    /// tried first. If the failed items were several items of a single table row, `may_split_row`
    /// decides. If it is true, the row is tried in smaller parts next. If it is false, all of the
    /// row's items are culprits.
    pub fn failed(&mut self, may_split_row: bool) -> Range<usize> {
        let Range { start, end } = self.part;
        let is_one_row = !(start + 1..end).any(|at| self.is_boundary(at));
        if end - start == 1 || is_one_row && !may_split_row {
            (self.part.start, self.size, self.unexplained) = (end, 1, None);
            return start..end;
        }
        if is_one_row {
            self.failed_row = self.failed_row.max(end);
        }
        (self.size, self.unexplained) = ((end - start).div_ceil(2), Some(end));
        start..start
    }

    /// Returns whether a part of the list has failed and the search has yet to find out why.
    /// Finding out takes a few more tries at most.
    pub fn is_narrowing(&self) -> bool {
        self.unexplained.is_some()
    }

    /// Returns the positions of the items that have neither passed nor been found to cause a
    /// failure.
    pub fn unreached(&self) -> Range<usize> {
        self.part.start..self.row_starts.len()
    }

    /// Returns a batch size that is known to work, if a larger batch failed although each of its
    /// parts succeeded. Such a batch has exceeded some limit of the database, such as a timeout.
    pub fn fitting_size(&self) -> Option<usize> {
        self.found_too_big.then_some(self.ceiling)
    }
}

#[cfg(test)]
mod tests {

    use super::*;
    use crate::testing::cases;

    #[test]
    fn a_row_that_may_not_be_split_passes_or_fails_as_a_whole() {
        cases(|random| {
            let rows: Vec<u8> = (0..12).flat_map(|row| vec![row; random.usize(1..5)]).collect();
            let bad = [random.u8(..12), random.u8(..20)];
            let mut search = Search::new(&rows, random.usize(1..30), |a, b| a == b);
            let mut culprits = Vec::new();
            while let Some(part) = search.next_part() {
                assert!(search.is_boundary(part.start) && search.is_boundary(part.end));
                if rows[part].iter().any(|row| bad.contains(row)) {
                    culprits.extend(search.failed(false));
                } else {
                    search.passed();
                }
            }
            assert!(culprits.into_iter().eq((0..rows.len()).filter(|at| bad.contains(&rows[*at]))));
        });
    }

    #[test]
    fn a_search_finds_exactly_the_culprits_and_passes_the_rest_once() {
        cases(|random| {
            // `rows` gives each item's table row, and `bad` says whether the item fails. The test
            // checks that a row's items are tried separately only if one of them fails.
            let (odds, limit, mut row) = (random.u8(1..40), random.usize(3..60), 0);
            let rows: Vec<usize> = (0..random.usize(..20))
                .flat_map(|_| {
                    row += 1;
                    vec![row; random.usize(1..=3)]
                })
                .collect();
            let bad: Vec<bool> = rows.iter().map(|_| random.u8(..odds) == 0).collect();
            let mut search = Search::new(&rows, random.usize(1..80), |a, b| a == b);
            let (mut passed, mut culprits, mut tries) = (Vec::new(), Vec::new(), 0);
            while let Some(part) = search.next_part() {
                tries += 1;
                let cuts = |at: usize| at > 0 && rows.get(at) == Some(&rows[at - 1]);
                for at in [part.start, part.end].into_iter().filter(|at| cuts(*at)) {
                    assert!((0..rows.len()).any(|other| bad[other] && rows[other] == rows[at]));
                }
                if part.len() > limit || bad[part.clone()].contains(&true) {
                    culprits.extend(search.failed(true));
                } else {
                    passed.extend(part);
                    search.passed();
                }
            }
            let (expected, healthy): (Vec<usize>, Vec<usize>) =
                (0..rows.len()).partition(|at| bad[*at]);
            assert_eq!((culprits, passed), (expected, healthy));
            assert!(tries <= 4 * rows.len());
        });
    }
}
