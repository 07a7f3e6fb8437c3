//! This module adds a batch of amounts to their cells (a cell is one column of one row), inside the
//! caller's transaction.

use std::collections::BTreeMap;
use std::time::Instant;

use itertools::Itertools;

use super::insert::NewRow;
use super::{Cell, Cells, Fate, Found, Located, OnMissingRow, Outcome, decide, stored};
use crate::db::{Addition, Changes, Locking, Reply, RowId, Session};
use crate::error::{Error, Result};
use crate::isolate::{SKIPPED, Written, write_or_refuse};
use crate::rejects::Reason;

/// An amount that an UPDATE will add to one cell (one column of one row).
#[derive(Clone, Copy)]
pub struct Write {
    pub cell: Cell,
    pub change: i128,
    /// The position, in the batch, of the counter that this change is for.
    pub at: usize,
}

impl Write {
    pub fn is_of_same_row(&self, other: &Self) -> bool {
        self.cell.row == other.cell.row
    }
}

impl Cells<'_> {
    /// Adds each counter's amount to its cell (one column of one row). Returns each counter's
    /// outcome, and the number of rows written. If several counters name the same cell, their
    /// amounts are added as one sum, and they all get the same outcome.
    ///
    /// The call fails if the table has been altered since the syncer read its definition. Before an
    /// id is rejected as invalid, a definition older than the time `started` is checked again,
    /// because a recent ALTER may have made the id valid.
    pub async fn add(
        &mut self,
        session: &mut Session,
        amounts: &[i128],
        started: Instant,
    ) -> Result<(Vec<Outcome>, u64)> {
        let (table, leaders) = (self.table, self.leaders());
        let mut sums = vec![0; amounts.len()];
        leaders.iter().zip(amounts).for_each(|(leader, amount)| sums[*leader] += amount);
        if table.model.on_missing_row == OnMissingRow::Insert {
            self.insert_missing(session, &sums).await?;
        }
        let (mut outcomes, writes) = self.plan(&sums)?;
        let (written, refused) = self.write(session, &writes, &outcomes).await?;
        for (write, message) in refused {
            let value = outcomes[write.at].value.map(|value| value - write.change);
            outcomes[write.at] =
                Outcome { fate: Fate::Rejected(Reason::Refused, message), change: 0, value };
        }

        table.require_unaltered_for_write(session).await?;
        let is_bad_id = |o: &Outcome| matches!(o.fate, Fate::Rejected(Reason::BadId, _));
        if table.inspected < started && outcomes.iter().any(is_bad_id) {
            table.require_same_columns(session).await?;
        }
        if table.quirks.may_have_triggers && written > 0 {
            self.read_back(session, &writes, &mut outcomes).await?;
        }
        for (at, leader) in leaders.into_iter().enumerate().filter(|(at, leader)| at != leader) {
            outcomes[at] = outcomes[leader].clone();
        }
        Ok((outcomes, written + self.inserted_with_amounts.len() as u64))
    }

    /// Returns, for each counter in the batch, the position of the first counter that names the
    /// same row and column. Two counters can share those only if the config has
    /// `on_other_spelling = "apply"`, which lets ids such as `Bob` and `bob` mean the same row.
    fn leaders(&self) -> Vec<usize> {
        let (mut first, may_share) = (BTreeMap::new(), self.table.model.applies_other_spellings());
        let leaders = self.targets.iter().enumerate().map(|(at, target)| match target {
            Ok(cell) if may_share => *first.entry(*cell).or_insert(at),
            _ => at,
        });
        leaders.collect()
    }

    /// Decides what happens to each amount, such as being applied or rejected. Returns those
    /// outcomes, and the column changes that must be written, sorted by row.
    fn plan(&self, amounts: &[i128]) -> Result<(Vec<Outcome>, Vec<Write>)> {
        let (table, model) = (self.table, &self.table.model);
        // If row-level security may hide rows, a row that is not found may still exist. The amount
        // for such a row becomes a reject, even if the config says to drop it or to insert the row.
        let on_missing_row =
            if table.quirks.may_hide_rows { OnMissingRow::Reject } else { model.on_missing_row };
        let mut outcomes = Vec::with_capacity(amounts.len());
        let mut writes = Vec::with_capacity(amounts.len());
        for (at, amount) in amounts.iter().copied().enumerate() {
            let found = self.found(at)?;
            let reads_as_zero = found == Found::Missing && amount == 0 && table.starts_at_zero();
            let floored = self.floored(at, &found, amount);
            let mut outcome = decide(found, floored, on_missing_row, model.on_out_of_range);
            if floored != amount && outcome.fate == Fate::Applied {
                outcome.fate = Fate::Clamped;
            }
            if reads_as_zero {
                outcome.value = Some(0);
            }
            if let Ok(cell) = &self.targets[at]
                && outcome.change != 0
                && !self.inserted_with_amounts.contains(&cell.row)
            {
                writes.push(Write { cell: *cell, change: outcome.change, at });
            }
            outcomes.push(outcome);
        }
        writes.sort_unstable_by_key(|write| write.cell);
        Ok((outcomes, writes))
    }

    /// Reads the written rows again, because a trigger may have stored other values in them.
    async fn read_back(
        &mut self,
        session: &mut Session,
        writes: &[Write],
        outcomes: &mut [Outcome],
    ) -> Result<()> {
        let rows = writes.iter().map(|write| write.cell.row).dedup().collect();
        self.find_again(session, rows).await?;
        for (at, outcome) in outcomes.iter_mut().enumerate() {
            if let Found::Value(stored, _) = self.found(at)? {
                outcome.value = Some(stored);
            }
        }
        Ok(())
    }

    /// Sends the UPDATEs. Returns the number of rows written, and each write that the server
    /// refused, with the reason.
    ///
    /// If the server refuses a row's UPDATE, each of the row's columns gets an UPDATE of its own. A
    /// CHECK constraint on two columns may then refuse the first column only because the second has
    /// not changed yet. So a refused write is tried again whenever another write to its row
    /// succeeds.
    async fn write(
        &self,
        session: &mut Session,
        writes: &[Write],
        outcomes: &[Outcome],
    ) -> Result<(u64, Vec<(Write, String)>)> {
        let (most, same_row) = (self.table.sql.most_ids(&self.table.keyed), Write::is_of_same_row);
        let (mut written, mut all_refused, mut writes) = (0, Vec::new(), writes.to_vec());
        while !writes.is_empty() {
            let update = |writes: &[Write]| self.update(writes);
            let Written { passed, refused } =
                write_or_refuse(session, &writes, most, self.locking, same_row, update).await?;
            for (part, reply) in &passed {
                written += reply.matched;
                all_refused.extend(self.skipped(part, reply, outcomes)?);
            }
            let mut again = Vec::new();
            for (write, error) in refused {
                // A refused write is tried again if another write to its row has succeeded.
                // `passed` has the successful statements, sorted by row, so a binary search can
                // look for the row.
                let at = passed
                    .partition_point(|(part, _)| part[part.len() - 1].cell.row < write.cell.row);
                if passed.get(at).is_some_and(|(part, _)| part[0].cell.row <= write.cell.row) {
                    again.push(*write);
                } else {
                    all_refused.push((*write, error.to_string()));
                }
            }
            writes = again;
        }
        Ok((written, all_refused))
    }

    /// Checks the reply to a successful UPDATE. Returns the writes that had no effect, because a
    /// trigger or a row-level security policy skipped them without an error.
    fn skipped(
        &self,
        writes: &[Write],
        reply: &Reply,
        outcomes: &[Outcome],
    ) -> Result<Vec<(Write, String)>> {
        // The number of matched rows is checked although the rows were locked: a proxy may have
        // dropped the locks, or a second row with the same id may have been inserted.
        let rows = writes.chunk_by(Write::is_of_same_row).count() as u64;
        let returns_rows = self.table.sql.keywords().update_returns_rows;
        if reply.matched > rows || reply.matched < rows && !returns_rows {
            return Err(Error::Overtaken("an UPDATE matched other rows than were found"));
        }
        let mut skipped = Vec::new();
        if returns_rows {
            for (write, returned) in writes.iter().zip(self.returned(writes, reply)?) {
                let old = outcomes[write.at].value.map(|new| new - write.change);
                if returned.is_none_or(|stored| stored == old) {
                    skipped.push((*write, SKIPPED.into()));
                }
            }
        }
        Ok(skipped)
    }

    pub fn update(&self, writes: &[Write]) -> String {
        let rows = writes.chunk_by(Write::is_of_same_row).collect_vec();
        let mut changes = (self.columns.iter())
            .map(|(column, units)| Changes { column, units, amounts: vec![0; rows.len()] })
            .collect_vec();
        for (at, row) in rows.iter().enumerate() {
            row.iter().for_each(|write| changes[write.cell.column].amounts[at] = write.change);
        }
        let ids = rows.iter().map(|row| &self.rows.ids[row[0].cell.row]).collect();
        let addition = Addition { ids, changes, also: self.table.timestamps().collect() };
        self.table.in_utc(self.table.sql.add(&self.table.keyed, &addition))
    }

    /// Returns, for each write, the column value in the rows that the UPDATE returned. An entry is
    /// `None` if the UPDATE did not return that row, and `Some(None)` if the column holds no
    /// number.
    pub fn returned(&self, writes: &[Write], reply: &Reply) -> Result<Vec<Option<Option<i128>>>> {
        let id = |row| self.table.keyed.read(row, self.columns.len()).map(|id| (id, row));
        let rows: BTreeMap<RowId, _> = reply.rows.iter().map(id).try_collect()?;
        let value = |Write { cell, .. }: &Write| match rows.get(&self.rows.ids[cell.row]) {
            Some(row) => Ok(Some(self.columns[cell.column].1.read(row.bytes(cell.column)?))),
            None => Ok(None),
        };
        writes.iter().map(value).collect()
    }

    /// Builds the rows to insert from `owed`, which pairs each cell (one column of one row) with
    /// the amount to add to it. The map's key is the row's position among the batch's rows.
    pub fn new_rows(
        &self,
        owed: impl Iterator<Item = (Cell, i128)>,
    ) -> Result<BTreeMap<usize, NewRow>> {
        let usable =
            self.table.usable_columns().map(|name| self.table.sql.name(name)).collect_vec();
        let mut rows = BTreeMap::new();
        for (Cell { row, column }, amount) in owed {
            let new = || NewRow { id: self.rows.ids[row].clone(), amounts: vec![0; usable.len()] };
            let at = usable.iter().position(|name| *name == self.columns[column].0);
            let at = at.ok_or(Error::Undecodable("a cell has no usable column"))?;
            rows.entry(row).or_insert_with(new).amounts[at] += amount;
        }
        Ok(rows)
    }

    async fn insert_missing(&mut self, session: &mut Session, amounts: &[i128]) -> Result<()> {
        let owed = self.targets.iter().zip(amounts).filter(|(_, amount)| **amount != 0);
        let owed = owed.filter_map(|(target, amount)| Some((*target.as_ref().ok()?, *amount)));
        let missing = self.new_rows(
            owed.filter(|(cell, _)| matches!(self.rows.located[cell.row], Located::Missing)),
        )?;
        if missing.is_empty() {
            return Ok(());
        }
        let (mut rows, new_rows): (Vec<usize>, Vec<NewRow>) = missing.into_iter().unzip();
        let inserted = self.table.insert(session, &new_rows, self.locking).await?;
        self.inserted_with_amounts = inserted.with_amounts.into_iter().map(|at| rows[at]).collect();
        self.refusals = inserted.refusals;
        // The INSERT has already stored the amounts of some rows. All other rows are read again, so
        // that an UPDATE can add their amounts. That includes a row whose INSERT was refused,
        // because another transaction may just have inserted the same row.
        rows.retain(|row| !self.inserted_with_amounts.contains(row));
        self.find_again(session, rows).await
    }

    async fn find_again(&mut self, session: &mut Session, rows: Vec<usize>) -> Result<()> {
        let ids = rows.iter().map(|row| self.rows.ids[*row].clone()).collect_vec();
        let expressions = stored(self.table, &self.columns);
        let located = self.table.locate(session, &ids, &expressions, Locking::Skip).await?;
        rows.into_iter().zip(located).for_each(|(row, located)| self.rows.located[row] = located);
        Ok(())
    }
}
