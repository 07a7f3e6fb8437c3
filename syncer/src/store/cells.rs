//! The cells that a batch of counters names: finding them, and adding to them.

use std::collections::BTreeMap;
use std::time::Instant;

use counter_client::Key;
use itertools::Itertools;

use super::rows::{Located, Locking};
use super::session::Session;
use super::table::Table;
use super::write::{SKIPPED, Written, write_or_refuse};
use crate::backend::{Addition, Reply, RowId};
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
                    .keyed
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
        self.columns
            .iter()
            .map(|column| self.table.sql.name(&self.table.model.columns[*column]))
            .collect()
    }

    /// What the database has for the key at that position.
    pub fn found(&self, at: usize) -> Result<Found> {
        let cell = match &self.targets[at] {
            Ok(cell) => cell,
            Err(found) => return Ok(found.clone()),
        };
        Ok(match (&self.rows[cell.row], &self.table.counters[self.columns[cell.column]]) {
            (_, Err(_)) => Found::HeldUp,
            (Located::Row(row), Ok(range)) => {
                Found::Value(row.optional_number(1 + cell.column)?.unwrap_or(0), range.clone())
            }
            (Located::Locked, _) => Found::Locked,
            (Located::Forbidden, _) => Found::Nowhere(Reason::Refused, SKIPPED.into()),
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
    /// The table may have been altered, so no amount is turned away by a look at it from before
    /// `started`.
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
        // A row that may only be hidden is not gone, so what it is owed is kept.
        let on_missing_row = if self.table.quirks.may_hide_rows {
            OnMissingRow::Reject
        } else {
            model.on_missing_row
        };
        let mut outcomes = Vec::with_capacity(amounts.len());
        let mut writes = Vec::with_capacity(amounts.len());
        for (at, amount) in amounts.iter().enumerate() {
            let outcome = decide(self.found(at)?, *amount, on_missing_row, model.on_out_of_range);
            if let (Ok(cell), true) = (&self.targets[at], outcome.change != 0) {
                writes.push(Write { cell: *cell, change: outcome.change, at });
            }
            outcomes.push(outcome);
        }
        writes.sort_unstable_by_key(|write| write.cell);

        let same_row = |a: &Write, b: &Write| a.cell.row == b.cell.row;
        let Written { passed, mut refused } =
            write_or_refuse(session, &writes, self.locking, same_row, |w| self.update(w)).await?;
        for (part, reply) in &passed {
            if self.table.sql.skips_rows() {
                refused.extend(
                    self.unwritten(part, reply, &outcomes)?
                        .into_iter()
                        .map(|w| (w, SKIPPED.into())),
                );
            } else if part.chunk_by(same_row).count() as u64 != reply.matched {
                // The rows were found before, but that does not rest on their locks having held.
                return Err(Error::Overtaken("an UPDATE matched other rows than were found"));
            }
        }
        let written: u64 = passed.iter().map(|(_, reply)| reply.matched).sum();
        for (write, message) in refused {
            let value = outcomes[write.at].value.map(|value| value - write.change);
            outcomes[write.at] =
                Outcome { fate: Fate::Rejected(Reason::Refused, message), change: 0, value };
        }
        if self.table.inspected < started && outcomes.iter().any(|o| self.depends_on_types(&o.fate))
        {
            return Err(Error::Overtaken("the table must be inspected again"));
        }
        if self.table.quirks.may_have_triggers && written > 0 {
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

    fn depends_on_types(&self, fate: &Fate) -> bool {
        match fate {
            Fate::Clamped => true,
            Fate::Rejected(Reason::OutOfRange | Reason::BadId | Reason::Refused, _) => true,
            // A text id is looked up in the column's character set.
            Fate::Dropped | Fate::Rejected(Reason::MissingRow, _) => {
                self.table.keyed.id_type.compares_loosely()
            }
            Fate::Rejected(..) | Fate::Applied | Fate::Locked | Fate::HeldUp => false,
        }
    }

    fn update(&self, writes: &[Write]) -> String {
        let rows = writes.chunk_by(|a, b| a.cell.row == b.cell.row).collect_vec();
        let names = self.names();
        let mut changes =
            names.iter().map(|name| (name.as_str(), vec![0; rows.len()])).collect_vec();
        for (at, row) in rows.iter().enumerate() {
            row.iter().for_each(|write| changes[write.cell.column].1[at] = write.change);
        }
        let ids = rows.iter().map(|row| &self.ids[row[0].cell.row]).collect();
        let also = self.table.pinned_timestamps().collect();
        self.table.sql.add(&self.table.keyed, &Addition { ids, changes, also })
    }

    /// The writes whose row an UPDATE did not return, or returned with its old value.
    fn unwritten<'w>(
        &self,
        writes: &'w [Write],
        reply: &Reply,
        outcomes: &[Outcome],
    ) -> Result<Vec<&'w Write>> {
        let returned: BTreeMap<RowId, _> =
            reply.rows.iter().map(|row| self.table.id_of(row).map(|id| (id, row))).try_collect()?;
        let mut unwritten = Vec::new();
        for write in writes {
            let old = outcomes[write.at].value.map(|new| new - write.change);
            let stored = match returned.get(&self.ids[write.cell.row]) {
                Some(row) => Some(row.optional_number(1 + write.cell.column)?.unwrap_or(0)),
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
        let names = table.usable_columns().map(|name| table.sql.name(name)).collect_vec();
        let insert = |rows: &[usize]| {
            let values = rows.iter().map(|row| {
                format!(
                    "({}{})",
                    table.sql.new_id(&table.keyed, &self.ids[*row]),
                    ", 0".repeat(names.len())
                )
            });
            format!(
                "INSERT INTO {} ({}, {}){} VALUES {}",
                table.keyed.name,
                table.keyed.id,
                names.join(", "),
                table.sql.overriding_id(),
                values.format(", ")
            )
        };
        let refused =
            write_or_refuse(session, &rows, self.locking, |_, _| false, insert).await?.refused;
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
