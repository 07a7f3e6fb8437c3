//! The cells that a batch of counters names: finding them, and adding to them.

use std::collections::BTreeMap;
use std::time::Instant;

use counter_client::Key;
use itertools::Itertools;

use super::id::RowId;
use super::rows::{Located, Locking};
use super::session::Session;
use super::sql;
use super::table::Table;
use crate::error::{Error, Result};
use crate::plan::{Fate, Found, OnMissingRow, Outcome, Reason, decide};

pub struct Cells<'a> {
    table: &'a Table,
    locking: Locking,
    /// For each key, its cell or why it has none.
    targets: Vec<std::result::Result<Cell, Found>>,
    ids: Vec<RowId>,
    rows: Vec<Located>,
    /// The configured columns that the batch names, by their position in the config.
    columns: Vec<usize>,
    /// Why a row could not be inserted.
    refusals: BTreeMap<usize, String>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Cell {
    row: usize,
    column: usize,
}

struct Write {
    cell: Cell,
    change: i128,
    /// The position of its key.
    at: usize,
}

/// Runs a write. Returns the server's message if it is a row that it refuses.
async fn try_write(
    session: &mut Session<'_>,
    sql: String,
) -> Result<std::result::Result<u64, String>> {
    match session.execute(sql).await {
        Ok(matched) => Ok(Ok(matched)),
        Err(error) if error.belongs_to_row() => Ok(Err(error.to_string())),
        Err(error) => Err(error.or_contended()),
    }
}

/// Writes all items in one statement. If rows are refused, halves the batch until they stand alone,
/// and returns them. A failed statement undoes only itself, so the transaction goes on.
pub(super) async fn write_or_isolate<'i, T>(
    session: &mut Session<'_>,
    items: &'i [T],
    same_row: impl Fn(&T, &T) -> bool,
    statement: impl Fn(&[T]) -> String,
) -> Result<(u64, Vec<(&'i T, String)>)> {
    let (mut parts, mut matched, mut refused) = (vec![items], 0, Vec::new());
    while let Some(part) = parts.pop().filter(|part| !part.is_empty()) {
        match (try_write(session, statement(part)).await?, part) {
            (Ok(rows), _) => matched += rows,
            (Err(message), [item]) => refused.push((item, message)),
            // A row's columns stay together as long as they can: a CHECK may relate them.
            (Err(_), _) => {
                let between_rows =
                    (1..part.len()).filter(|at| !same_row(&part[at - 1], &part[*at]));
                let middle = part.len() / 2;
                let (left, right) = part
                    .split_at(between_rows.min_by_key(|at| at.abs_diff(middle)).unwrap_or(middle));
                parts.extend([right, left]);
            }
        }
    }
    Ok((matched, refused))
}

impl<'a> Cells<'a> {
    pub async fn find<'k>(
        session: &mut Session<'_>,
        table: &'a Table,
        keys: impl Iterator<Item = &'k Key>,
        locking: Locking,
    ) -> Result<Self> {
        let named: Vec<std::result::Result<(RowId, usize), Found>> = keys
            .map(|key| {
                let column = table.model.column_of(key).ok_or_else(|| {
                    Found::Nowhere(Reason::UnknownColumn, "the column is not in the config".into())
                })?;
                table.counters[column].as_ref().map_err(|_| Found::HeldUp)?;
                let id = table
                    .id_type
                    .parse(key.id())
                    .map_err(|why| Found::Nowhere(Reason::BadId, why.into()))?;
                Ok((id, column))
            })
            .collect();
        let ids: Vec<RowId> =
            named.iter().flatten().map(|(id, _)| id.clone()).sorted_unstable().dedup().collect();
        let columns: Vec<usize> =
            named.iter().flatten().map(|(_, column)| *column).sorted_unstable().dedup().collect();
        let targets = named.into_iter().map(|named| {
            named.map(|(id, column)| Cell {
                row: ids.partition_point(|known| *known < id),
                column: columns.partition_point(|known| *known < column),
            })
        });
        let targets = targets.collect();
        let mut cells = Self {
            table,
            locking,
            targets,
            ids,
            rows: Vec::new(),
            columns,
            refusals: BTreeMap::new(),
        };
        cells.rows = table.locate(session, &cells.ids, &cells.names(), locking).await?;
        Ok(cells)
    }

    fn names(&self) -> Vec<String> {
        self.columns.iter().map(|column| sql::name(&self.table.model.columns[*column])).collect()
    }

    /// What MySQL has for the key at that position.
    pub fn found(&self, at: usize) -> Result<Found> {
        let cell = match &self.targets[at] {
            Ok(cell) => cell,
            Err(found) => return Ok(found.clone()),
        };
        Ok(match (&self.rows[cell.row], &self.table.counters[self.columns[cell.column]]) {
            (_, Err(_)) => Found::HeldUp,
            (Located::Row(row), Ok(range)) => {
                Found::Value(row.number(1 + cell.column)?, range.clone())
            }
            (Located::Locked, _) => Found::Locked,
            (Located::Misspelt, _) => Found::Nowhere(
                Reason::BadId,
                "the table spells this id otherwise (case, accents or trailing spaces)".into(),
            ),
            (Located::Missing, _) => match self.refusals.get(&cell.row) {
                Some(message) => Found::Nowhere(Reason::Refused, message.clone()),
                None => Found::Missing,
            },
        })
    }

    /// Adds an amount to each key's cell. Returns the outcomes, and how many rows were written.
    ///
    /// A column may have been widened, so nothing is out of range by a table that was inspected
    /// before `started`.
    pub async fn add(
        &mut self,
        session: &mut Session<'_>,
        amounts: &[i128],
        started: Instant,
    ) -> Result<(Vec<Outcome>, u64)> {
        let model = &self.table.model;
        if model.on_missing_row == OnMissingRow::Insert {
            self.insert_missing(session, amounts).await?;
        }
        let mut outcomes = Vec::with_capacity(amounts.len());
        let mut writes = Vec::with_capacity(amounts.len());
        for (at, amount) in amounts.iter().enumerate() {
            let outcome =
                decide(self.found(at)?, *amount, model.on_missing_row, model.on_out_of_range);
            if matches!(outcome.fate, Fate::Clamped | Fate::Rejected(Reason::OutOfRange, _))
                && self.table.inspected < started
            {
                return Err(Error::Overtaken("the table must be inspected again"));
            }
            if let (Ok(cell), true) = (&self.targets[at], outcome.change != 0) {
                writes.push(Write { cell: *cell, change: outcome.change, at });
            }
            outcomes.push(outcome);
        }
        writes.sort_unstable_by_key(|write| write.cell);

        let same_row = |a: &Write, b: &Write| a.cell.row == b.cell.row;
        let (written, refused) =
            write_or_isolate(session, &writes, same_row, |writes| self.update(writes)).await?;
        for (write, message) in refused {
            let value = outcomes[write.at].value.map(|value| value - write.change);
            outcomes[write.at] =
                Outcome { fate: Fate::Rejected(Reason::Refused, message), change: 0, value };
        }
        if self.table.has_triggers && written > 0 {
            self.find_again(session, writes.iter().map(|write| write.cell.row).dedup().collect())
                .await?;
            for (at, outcome) in outcomes.iter_mut().enumerate() {
                if let Found::Value(stored, _) = self.found(at)? {
                    outcome.value = Some(stored);
                }
            }
        }
        Ok((outcomes, written))
    }

    /// One CASE arm per distinct change, not per row: most counters change by the same few amounts.
    fn update(&self, writes: &[Write]) -> String {
        let rows = writes.iter().map(|write| write.cell.row).dedup().collect_vec();
        let mut changes: BTreeMap<usize, BTreeMap<i128, Vec<&RowId>>> = BTreeMap::new();
        for Write { cell, change, .. } in writes {
            changes
                .entry(cell.column)
                .or_default()
                .entry(*change)
                .or_default()
                .push(&self.ids[cell.row]);
        }
        let names = self.names();
        let assignments = changes.into_iter().map(|(column, groups)| {
            let name = &names[column];
            let plus = |change: i128| format!("COALESCE({name}, 0) + {change}");
            let mut groups = groups.into_iter().sorted_by_key(|(_, ids)| ids.len()).collect_vec();
            // If every row changes, the commonest change needs no list. Otherwise a NULL must stay.
            let covers_all = groups.iter().map(|(_, ids)| ids.len()).sum::<usize>() == rows.len();
            let otherwise =
                groups.pop_if(|_| covers_all).map_or(name.clone(), |(change, _)| plus(change));
            if groups.is_empty() {
                return format!("{name} = {otherwise}");
            }
            let arms = groups.into_iter().rev().map(|(change, ids)| {
                format!("WHEN {} THEN {}", self.table.id_in(ids), plus(change))
            });
            format!("{name} = CASE {} ELSE {otherwise} END", arms.format(" "))
        });
        let assignments = assignments.chain(self.table.pinned_timestamps()).join(", ");
        let filter = self.table.id_in(rows.iter().map(|row| &self.ids[*row]));
        format!("{}UPDATE {} SET {assignments} WHERE {filter}", self.patience(), self.table.by_id())
    }

    fn patience(&self) -> &'static str {
        if self.locking == Locking::Probe {
            "/*M! SET STATEMENT innodb_lock_wait_timeout = 0 FOR */ "
        } else {
            ""
        }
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

    /// Inserts rows with their counters at zero. The UPDATE then treats them like any other.
    async fn insert_missing(&mut self, session: &mut Session<'_>, amounts: &[i128]) -> Result<()> {
        let owed = self.targets.iter().zip(amounts).filter(|(_, amount)| **amount != 0);
        let rows = owed.filter_map(|(target, _)| Some(target.as_ref().ok()?.row));
        let rows = rows
            .filter(|row| matches!(self.rows[*row], Located::Missing))
            .sorted()
            .dedup()
            .collect_vec();
        let table = self.table;
        let usable =
            table.model.columns.iter().zip(&table.counters).filter(|(_, range)| range.is_ok());
        let names = usable.map(|(name, _)| sql::name(name)).collect_vec();
        let insert = |rows: &[usize]| {
            let values = rows.iter().map(|row| {
                format!("({}{})", table.id_type.stored(&self.ids[*row]), ", 0".repeat(names.len()))
            });
            format!(
                "{}INSERT INTO {} ({}, {}) VALUES {}",
                self.patience(),
                sql::name(&table.model.table),
                table.id,
                names.join(", "),
                values.format(", ")
            )
        };
        let (_, refused) = write_or_isolate(session, &rows, |_, _| false, insert).await?;
        self.refusals = refused.into_iter().map(|(row, message)| (*row, message)).collect();
        // Also the refused ones: someone else may just have inserted them.
        self.find_again(session, rows).await
    }

    async fn find_again(&mut self, session: &mut Session<'_>, rows: Vec<usize>) -> Result<()> {
        let ids = rows.iter().map(|row| self.ids[*row].clone()).collect_vec();
        let located = self.table.locate(session, &ids, &self.names(), Locking::Skip).await?;
        rows.into_iter().zip(located).for_each(|(row, located)| self.rows[row] = located);
        Ok(())
    }
}
