//! Changes to both counters of a row in one MULTI, which the database must commit together.
//!
//! The design does not promise that for a change that is pending when one of these happens:
//!
//! - a DUMP seals one counter of the row, or a migration leaves one behind for want of its key;
//! - a failover or an old snapshot loses writes, so that two nodes have one delta with two amounts;
//! - a worker leases the row without `TAKE ROWS`, or `forget` takes it;
//! - a counter of the row has so many deltas that it is no longer sealed for its sibling.

use counter::state::Increment;

use super::world::World;

/// The row that each counter belongs to. The rows 1 and 2 have two counters.
pub const ROW_OF: [usize; 6] = [0, 1, 2, 3, 1, 2];
/// From this many deltas on, a counter is no longer sealed for its sibling.
pub const MANY_DELTAS: usize = 16;

/// The two halves of one MULTI, each a counter and the bit that was added to it.
pub type Change = [(usize, u64); 2];

/// Returns the counters of the row that this counter belongs to.
pub fn row_with(at: usize) -> impl Iterator<Item = usize> + Clone {
    (0..ROW_OF.len()).filter(move |other| ROW_OF[*other] == ROW_OF[at])
}

impl World<'_> {
    /// Increments both counters of a row with nothing in between, if the row has two.
    pub fn change_row(&mut self, at: usize) {
        let half = |at: usize| Some((at, self.truths[at].next_delta()? as u64));
        let halves: Vec<(usize, u64)> = row_with(at).filter_map(half).collect();
        let Ok(change) = Change::try_from(halves) else { return };
        for (at, bit) in change {
            let truth = &mut self.truths[at];
            let request = Increment { delta: bit as i64, ..Increment::default() };
            assert_eq!(
                self.shards[truth.owner].primary.incr(&truth.name, &request, self.now),
                Ok(true)
            );
            truth.counted_bits |= bit;
        }
        self.changes.push(change);
        self.note("row changed", change);
    }

    /// Gives up the promise for the pending changes to this counter's row.
    pub fn exempt_row(&mut self, at: usize) {
        self.changes.retain(|[(first, _), _]| ROW_OF[*first] != ROW_OF[at]);
    }

    /// Checks that the database has both halves of each change, or neither.
    pub fn check_rows(&mut self) {
        for change in std::mem::take(&mut self.changes) {
            match change.map(|(at, bit)| self.database.rows[at].settled_bits & bit != 0) {
                [false, false] => self.changes.push(change),
                [true, true] => self.note("row committed whole", change),
                _ => panic!("whole rows: only one half of {change:?} is committed"),
            }
        }
    }
}
