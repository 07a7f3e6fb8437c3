//! This module finds the cell of each counter in a batch, and adds amounts to those cells. A *cell*
//! is one column of one row. Flushes, loads and retries of rejects all use [`Cells`].

mod add;
mod insert;
mod numbering;
mod outcome;
mod rows;

pub use add::Write;
pub use outcome::{Fate, Found, OnMissingRow, OnOtherSpelling, OnOutOfRange, Outcome, decide};
pub use rows::{Located, Rows};

use std::collections::{BTreeMap, BTreeSet};

use counter_client::Key;
use itertools::Itertools;

use crate::db::{Locking, RowId, Session, Units};
use crate::error::{Error, Result};
use crate::isolate::SKIPPED;
use crate::rejects::Reason;
use crate::table::Table;

pub const SEVERAL: &str = "several rows have this id: delete all but one";

/// The cells (one column of one row each) for a batch of counters, and the values that the table
/// has in them. Methods identify a counter by the position of its key in the batch.
pub struct Cells<'a> {
    pub table: &'a Table,
    locking: Locking,
    /// For each counter in the batch, its row and column, or the reason why it has no usable ones.
    pub targets: Vec<Result<Cell, Found>>,
    pub rows: Rows,
    /// The counter columns that the batch uses. Each entry has the column's quoted name, and the
    /// conversion between its stored values and counter values.
    pub columns: Vec<(String, &'a Units)>,
    /// The rows that could not be inserted, each with the reason and the detail for its reject.
    refusals: BTreeMap<RowId, (Reason, String)>,
    /// The positions of the rows that this transaction has inserted with their amounts already in
    /// the counter columns. These rows need no UPDATE, and their old values count as zero.
    inserted_with_amounts: BTreeSet<usize>,
}

/// One column of one row. The fields are indexes into the batch's lists of rows and columns.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cell {
    pub row: usize,
    pub column: usize,
}

/// Converts a column's stored value to a counter value, and returns it with the range that the
/// column can hold. If the stored value is unusable, this returns the reason for a reject instead.
fn value(units: &Units, stored: Option<&[u8]>) -> Found {
    let (min, max) = units.range.clone().into_inner();
    match units.read(stored) {
        None => Found::Nowhere(Reason::Refused, "the column does not hold a number".into()),
        Some(value) if units.is_floating() && !units.range.contains(&value) => Found::Nowhere(
            Reason::OutOfRange,
            "the column's value is too large for its type to tell single units apart".into(),
        ),
        // Rounding a stored fraction down can put the value one unit outside the column's range, so
        // the returned range is widened to include the value.
        Some(value) => Found::Value(value, min.min(value)..=max.max(value)),
    }
}

impl<'a> Cells<'a> {
    pub async fn find<'k>(
        session: &mut Session,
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

    /// Works out which row and column each counter's key names, without reading the database.
    pub fn unread<'k>(table: &'a Table, keys: impl Iterator<Item = &'k Key>) -> Self {
        let mut columns: Vec<(&String, &Units)> = Vec::new();
        let named: Vec<Result<(RowId, usize), Found>> = keys
            .map(|key| {
                let at = table.model.column_of(key).ok_or_else(|| {
                    Found::Nowhere(Reason::UnknownColumn, "the column is not in the config".into())
                })?;
                let units = table.counters[at].as_ref().map_err(|_| Found::Deferred)?;
                if table.model.replaced_id.as_deref() == Some(key.id()) {
                    let detail = "its row has been renamed or merged".into();
                    // `rejects retry --as` is moving this id's amounts to another row, so they
                    // become rejects first. The reason is `BadId`, because a running syncer would
                    // retry a `MissingRow` reject, and might then drop the amount or insert the old
                    // row again.
                    return Err(Found::Nowhere(Reason::BadId, detail));
                }
                let id = table.keyed.parse(key.id());
                let id = id.map_err(|why| Found::Nowhere(Reason::BadId, why))?;
                let known = columns.iter().position(|(name, _)| *name == key.column());
                let column = known.unwrap_or_else(|| {
                    columns.push((&table.model.columns[at], units));
                    columns.len() - 1
                });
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

    /// Returns what the lookup found for one counter, such as its column's value or that its row is
    /// missing. `at` is the counter's position in the batch.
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
            // The table spells this id differently, such as `Bob` for `bob`. For this model, the
            // lookup has already switched to the table's spellings, so the row must have been
            // inserted or renamed meanwhile. Reporting it as locked makes the caller try later.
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

    /// Returns `key` with its id spelt as in the table (such as `Bob` for `bob`), if the two
    /// spellings differ. When this returns `Some`, Redis must not cache a value for `key`.
    ///
    /// If the id is text and its row has yet to be inserted, the table's spelling is not known yet.
    /// The function then returns `key` itself, so that no value is cached.
    pub fn stored_key(&self, at: usize, key: &Key) -> Option<Key> {
        if !self.table.model.applies_other_spellings() {
            return None;
        }
        let cell = self.targets[at].as_ref().ok()?;
        if matches!(self.rows.located[cell.row], Located::Missing) && self.table.starts_at_zero() {
            return self.table.keyed.compares_loosely().then(|| key.clone());
        }
        let id = self.table.keyed.spell(&self.rows.ids[cell.row]);
        (id != key.id()).then(|| Key::new(key.model(), id, key.column()).unwrap_or(key.clone()))
    }

    /// Returns whether adding `amount` would take a counter's column out of its type's range, or
    /// below its floor (the lowest value that the config allows). `at` is the counter's batch
    /// position.
    pub fn overflows(&self, at: usize, amount: i128) -> bool {
        let Ok(found @ Found::Value(value, range)) = &self.found(at) else { return false };
        !range.contains(&value.saturating_add(amount)) || self.floored(at, found, amount) != amount
    }

    /// Returns `amount`, raised if necessary so that adding it does not leave the column below its
    /// floor (the lowest value that the config allows). `at` is the counter's position in the
    /// batch.
    fn floored(&self, at: usize, found: &Found, amount: i128) -> i128 {
        match (&self.targets[at], found) {
            (Ok(cell), Found::Value(old, _)) => self.columns[cell.column].1.floored(*old, amount),
            _ => amount,
        }
    }

    /// Leaves one counter out of this flush: nothing is written for it, and its deltas stay in
    /// Redis. `at` is the counter's position in the batch.
    pub fn defer(&mut self, at: usize) {
        self.targets[at] = Err(Found::Deferred);
    }
}

/// Returns the SQL expressions that select the stored values of these columns.
fn stored(table: &Table, columns: &[(String, &Units)]) -> Vec<String> {
    columns.iter().map(|(name, units)| table.sql.stored(name, units)).collect()
}
