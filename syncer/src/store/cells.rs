//! The cells that a batch of counters names: finding them, and adding to them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use counter_client::Key;
use itertools::Itertools;

use super::insert::NewRow;
use super::locking::Locking;
use super::rows::{Located, Rows};
use super::session::Session;
use super::table::Table;
use super::write::{SKIPPED, Written, write_or_refuse};
use crate::backend::{Addition, Changes, Reply, RowId, Units};
use crate::error::{Error, Result};
use crate::plan::{Fate, Found, OnMissingRow, Outcome, Reason, decide};

pub(super) const SEVERAL: &str = "several rows have this id: delete all but one";

pub struct Cells<'a> {
    pub(super) table: &'a Table,
    locking: Locking,
    /// For each key, its cell or why it has none.
    pub(super) targets: Vec<std::result::Result<Cell, Found>>,
    pub(super) rows: Rows,
    /// The counter columns that the batch names, quoted.
    pub(super) columns: Vec<(String, &'a Units)>,
    /// Why a row could not be inserted.
    refusals: BTreeMap<RowId, (Reason, String)>,
    /// The rows that were inserted with their amounts. They count as having been at zero before.
    inserted_with_amounts: BTreeSet<usize>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Cell {
    pub row: usize,
    pub column: usize,
}

pub(super) struct Write {
    pub cell: Cell,
    pub change: i128,
    /// The position of its key.
    pub at: usize,
}

impl Write {
    pub fn is_of_same_row(&self, other: &Self) -> bool {
        self.cell.row == other.cell.row
    }
}

/// What a column's stored value means for a counter.
fn value(units: &Units, stored: Option<&[u8]>) -> Found {
    let (min, max) = units.range.clone().into_inner();
    match units.read(stored) {
        None => Found::Nowhere(Reason::Refused, "the column does not hold a number".into()),
        Some(value) if units.is_floating() && !units.range.contains(&value) => Found::Nowhere(
            Reason::OutOfRange,
            "the column's value is too large for its type to tell single units apart".into(),
        ),
        // Rounding down can leave the range by one.
        Some(value) => Found::Value(value, min.min(value)..=max.max(value)),
    }
}

impl<'a> Cells<'a> {
    pub async fn find<'k>(
        session: &mut Session<'_>,
        table: &'a Table,
        keys: impl Iterator<Item = &'k Key>,
        locking: Locking,
    ) -> Result<Self> {
        let mut cells = Self { locking, ..Self::unread(table, keys) };
        let expressions = stored(table, &cells.columns);
        if let Some(moved) =
            table.find_rows(session, &mut cells.rows, &expressions, locking).await?
        {
            cells.targets.iter_mut().flatten().for_each(|cell| cell.row = moved[cell.row]);
        }
        Ok(cells)
    }

    /// The cells that the keys name, without a look at the database.
    pub(super) fn unread<'k>(table: &'a Table, keys: impl Iterator<Item = &'k Key>) -> Self {
        let mut columns: Vec<(&String, &Units)> = Vec::new();
        let named: Vec<std::result::Result<(RowId, usize), Found>> = keys
            .map(|key| {
                let at = table.model.column_of(key).ok_or_else(|| {
                    Found::Nowhere(Reason::UnknownColumn, "the column is not in the config".into())
                })?;
                let units = table.counters[at].as_ref().map_err(|_| Found::HeldUp)?;
                let id = table.keyed.parse(key.id());
                let id = id.map_err(|why| Found::Nowhere(Reason::BadId, why))?;
                let known = columns.iter().position(|(name, _)| *name == key.column());
                let column = known.unwrap_or(columns.len());
                columns.extend(known.is_none().then_some((&table.model.columns[at], units)));
                Ok((id, column))
            })
            .collect();
        let columns = columns.into_iter().map(|(name, u)| (table.sql.name(name), u)).collect_vec();
        let ids = named.iter().flatten().map(|(id, _)| id).collect_vec();
        let (rows, positions) = Rows::of(&ids);
        let mut positions = positions.into_iter();
        let targets = named.into_iter().map(|named| {
            named.map(|(_, column)| Cell { row: positions.next().unwrap_or_default(), column })
        });
        Self {
            table,
            locking: Locking::None,
            targets: targets.collect(),
            rows,
            columns,
            refusals: BTreeMap::new(),
            inserted_with_amounts: BTreeSet::new(),
        }
    }

    /// What the database has for the key at that position.
    pub fn found(&self, at: usize) -> Result<Found> {
        let cell = match &self.targets[at] {
            Ok(cell) => cell,
            Err(found) => return Ok(found.clone()),
        };
        let units = self.columns[cell.column].1;
        Ok(match &self.rows.located[cell.row] {
            Located::Row(row) => match value(units, row.bytes(cell.column)?) {
                Found::Nowhere(..) if units.is_integer() => {
                    return Err(Error::Undecodable("a value is not an integer"));
                }
                found => found,
            },
            Located::Locked => Found::Locked,
            Located::Forbidden => Found::Nowhere(Reason::Refused, SKIPPED.into()),
            Located::Several => Found::Nowhere(Reason::Refused, SEVERAL.into()),
            // The row has only just been inserted or renamed. The next look finds it.
            Located::Misspelt(_) if self.table.model.applies_other_spellings() => Found::Locked,
            Located::Misspelt(stored) => Found::Nowhere(
                Reason::BadId,
                format!(
                    "the table spells this id otherwise (case, accents or trailing spaces): write {}",
                    String::from_utf8_lossy(&self.table.keyed.spell(stored))
                ),
            ),
            Located::Mangled => {
                Found::Nowhere(Reason::BadId, "the id column's charset cannot hold this id".into())
            }
            Located::Missing if self.inserted_with_amounts.contains(&cell.row) => {
                value(units, None)
            }
            Located::Missing => match self.refusals.get(&self.rows.ids[cell.row]) {
                Some((reason, detail)) => Found::Nowhere(*reason, detail.clone()),
                None => Found::Missing,
            },
        })
    }

    /// If the table spells this key's id otherwise, the key with the stored spelling. Only that key may
    /// cache the value. While the row is missing, this returns the key itself, so that none caches.
    pub fn stored_key(&self, at: usize, key: &Key) -> Option<Key> {
        let cell = self.targets[at].as_ref().ok();
        let cell = cell.filter(|_| self.table.model.applies_other_spellings())?;
        if matches!(self.rows.located[cell.row], Located::Missing) && self.table.starts_at_zero() {
            return self.table.keyed.compares_loosely().then(|| key.clone());
        }
        let id = self.table.keyed.spell(&self.rows.ids[cell.row]);
        (id != key.id()).then(|| Key::new(key.model(), id, key.column()).unwrap_or(key.clone()))
    }

    /// For each key, the position of the first that names its cell.
    fn leaders(&self) -> Vec<usize> {
        let (mut first, may_share) = (BTreeMap::new(), self.table.model.applies_other_spellings());
        let leader = |(at, target): (usize, &std::result::Result<Cell, Found>)| match target {
            Ok(cell) if may_share => *first.entry(*cell).or_insert(at),
            _ => at,
        };
        self.targets.iter().enumerate().map(leader).collect()
    }

    /// Adds an amount to each key's cell. Returns the outcomes, and how many rows were written.
    /// Keys that name the same cell are added as one sum, and share its outcome.
    ///
    /// It fails if the table has been altered since its inspection. An id counts as bad only by
    /// what the catalog has said after `started`.
    pub async fn add(
        &mut self,
        session: &mut Session<'_>,
        amounts: &[i128],
        started: Instant,
    ) -> Result<(Vec<Outcome>, u64)> {
        let (table, model, leaders) = (self.table, &self.table.model, self.leaders());
        let mut sums = vec![0; amounts.len()];
        leaders.iter().zip(amounts).for_each(|(leader, amount)| sums[*leader] += amount);
        if model.on_missing_row == OnMissingRow::Insert {
            self.insert_missing(session, &sums).await?;
        }
        // A row that may only be hidden is not gone, so what it is owed is kept.
        let on_missing_row = if self.table.quirks.may_hide_rows {
            OnMissingRow::Reject
        } else {
            model.on_missing_row
        };
        let mut outcomes = Vec::with_capacity(sums.len());
        let mut writes = Vec::with_capacity(sums.len());
        for (at, amount) in sums.into_iter().enumerate() {
            let found = self.found(at)?;
            let is_zero = found == Found::Missing && amount == 0 && table.starts_at_zero();
            let mut outcome = decide(found, amount, on_missing_row, model.on_out_of_range);
            outcome.value = outcome.value.or(is_zero.then_some(0));
            if let Ok(cell) = &self.targets[at]
                && outcome.change != 0
                && !self.inserted_with_amounts.contains(&cell.row)
            {
                writes.push(Write { cell: *cell, change: outcome.change, at });
            }
            outcomes.push(outcome);
        }
        writes.sort_unstable_by_key(|write| write.cell);

        let (written, refused) = self.write(session, &writes, &outcomes).await?;
        for (write, message) in refused {
            let value = outcomes[write.at].value.map(|value| value - write.change);
            outcomes[write.at] =
                Outcome { fate: Fate::Rejected(Reason::Refused, message), change: 0, value };
        }
        table.require_unaltered_for_write(session).await?;
        let is_bad_id =
            |outcome: &Outcome| matches!(outcome.fate, Fate::Rejected(Reason::BadId, _));
        if table.inspected < started && outcomes.iter().any(is_bad_id) {
            table.require_same_columns(session).await?;
        }
        if table.quirks.may_have_triggers && written > 0 {
            self.find_again(session, writes.iter().map(|write| write.cell.row).dedup().collect())
                .await?;
            for (at, outcome) in outcomes.iter_mut().enumerate() {
                if let Found::Value(stored, _) = self.found(at)? {
                    outcome.value = Some(stored);
                }
            }
        }
        for (at, leader) in leaders.into_iter().enumerate().filter(|(at, leader)| at != leader) {
            outcomes[at] = outcomes[leader].clone();
        }
        Ok((outcomes, written + self.inserted_with_amounts.len() as u64))
    }

    /// Returns how many rows were written, and the writes that were refused, with the reason.
    async fn write<'w>(
        &self,
        session: &mut Session<'_>,
        writes: &'w [Write],
        outcomes: &[Outcome],
    ) -> Result<(u64, Vec<(&'w Write, String)>)> {
        let (sql, same_row) = (self.table.sql, Write::is_of_same_row);
        let most = sql.most_ids(&self.table.keyed);
        let Written { passed, refused } =
            write_or_refuse(session, writes, most, self.locking, same_row, |w| self.update(w))
                .await?;
        let mut refused =
            refused.into_iter().map(|(w, error)| (w, error.to_string())).collect_vec();
        for (part, reply) in &passed {
            // The count is checked although the rows are locked: a proxy may drop the locks, and a
            // second row with the same id may have been inserted.
            let rows = part.chunk_by(same_row).count() as u64;
            if reply.matched > rows || reply.matched < rows && !sql.update_returns_rows() {
                return Err(Error::Overtaken("an UPDATE matched other rows than were found"));
            }
            if sql.update_returns_rows() {
                let unwritten = self.unwritten(part, reply, outcomes)?;
                refused.extend(unwritten.into_iter().map(|write| (write, SKIPPED.into())));
            }
        }
        Ok((passed.iter().map(|(_, reply)| reply.matched).sum(), refused))
    }

    pub(super) fn update(&self, writes: &[Write]) -> String {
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

    /// The writes whose row an UPDATE did not return, or returned with its old value.
    fn unwritten<'w>(
        &self,
        writes: &'w [Write],
        reply: &Reply,
        outcomes: &[Outcome],
    ) -> Result<Vec<&'w Write>> {
        let id = |row| self.table.keyed.read(row, self.columns.len()).map(|id| (id, row));
        let returned: BTreeMap<RowId, _> = reply.rows.iter().map(id).try_collect()?;
        let mut unwritten = Vec::new();
        for write @ Write { cell, .. } in writes {
            let old = outcomes[write.at].value.map(|new| new - write.change);
            let stored = match returned.get(&self.rows.ids[cell.row]) {
                Some(row) => self.columns[cell.column].1.read(row.bytes(cell.column)?),
                None => old,
            };
            unwritten.extend((stored == old).then_some(write));
        }
        Ok(unwritten)
    }

    /// Whether adding the amount would leave the column's range.
    pub fn overflows(&self, at: usize, amount: i128) -> bool {
        let Ok(Found::Value(value, range)) = self.found(at) else { return false };
        !range.contains(&value.saturating_add(amount))
    }

    /// Leaves the key's deltas pending.
    pub fn hold_up(&mut self, at: usize) {
        self.targets[at] = Err(Found::HeldUp);
    }

    /// The rows to insert for these amounts, by their position among the batch's rows.
    pub(super) fn new_rows(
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

    async fn insert_missing(&mut self, session: &mut Session<'_>, amounts: &[i128]) -> Result<()> {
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
        // Also the refused ones: someone else may just have inserted them.
        rows.retain(|row| !self.inserted_with_amounts.contains(row));
        self.find_again(session, rows).await
    }

    async fn find_again(&mut self, session: &mut Session<'_>, rows: Vec<usize>) -> Result<()> {
        let ids = rows.iter().map(|row| self.rows.ids[*row].clone()).collect_vec();
        let expressions = stored(self.table, &self.columns);
        let located = self.table.locate(session, &ids, &expressions, Locking::Skip).await?;
        rows.into_iter().zip(located).for_each(|(row, located)| self.rows.located[row] = located);
        Ok(())
    }
}

/// What to select for the columns.
fn stored(table: &Table, columns: &[(String, &Units)]) -> Vec<String> {
    columns.iter().map(|(name, units)| table.sql.stored(name, units)).collect()
}
