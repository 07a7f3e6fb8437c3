//! This module inserts the rows that have deltas but do not exist yet.
//!
//! The INSERT includes a new row's amounts if the table is sure to store them unchanged. Otherwise
//! the row's counters start at zero, and the flush's UPDATE adds the amounts as for any other row.
//!
//! Transactions that insert into one table run one at a time, under the table's *insert lock*. Once
//! a transaction has that lock, it checks again that its rows are missing. So it never inserts a
//! row that another transaction has just made. Such an INSERT would waste auto-increment values,
//! could deadlock, and would duplicate the row if the id has no unique index. A transaction may
//! skip the insert lock only when it is a retry after a locked row or a time-out.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::hash::Hasher;

use itertools::Itertools;

use super::Located;
use super::numbering::Limits;
use super::rows::UNION_SIZE;
use crate::db::{Locking, RowId, Session, Units};
use crate::error::{Error, Result};
use crate::isolate::write_or_refuse;
use crate::ledger;
use crate::rejects::Reason;
use crate::table::{ALTERED, Generated, Table};

/// A row that has deltas but does not exist in the table, and so is to be inserted.
pub struct NewRow {
    pub id: RowId,
    /// The amount to add to each of the model's counter columns that the syncer can write.
    pub amounts: Vec<i128>,
}

/// The result of inserting a batch's missing rows.
#[derive(Default)]
pub struct Inserted {
    /// The positions of the rows whose INSERT already included their amounts, so that they need no
    /// UPDATE.
    pub with_amounts: BTreeSet<usize>,
    /// The rows that were not inserted, each with the reason and the detail for its reject.
    pub refusals: BTreeMap<RowId, (Reason, String)>,
}

impl Table {
    /// Inserts each row in `rows` that the table still lacks. The ids must be sorted and distinct.
    pub async fn insert(
        &self,
        session: &mut Session,
        rows: &[NewRow],
        locking: Locking,
    ) -> Result<Inserted> {
        // Inserts into one table normally run one at a time, under a lock. A retry after a locked
        // row or a time-out may be slow, and would keep other workers waiting for that lock. So a
        // retry skips the lock, provided that a unique index prevents duplicate rows.
        let is_retry = locking != Locking::Skip || session.is_hurried();
        if !(is_retry && self.model.unique) {
            self.lock_for_insert(session, locking).await?;
        }
        // A batch may have two spellings of one id, such as `Bob` and `bob`, and only one of them
        // may be inserted. Without a unique index, they would become two rows. With a unique index,
        // the second INSERT would be refused and make a reject. That is wrong if the config says
        // that both spellings count for the same row.
        let may_clash = self.keyed.compares_loosely()
            && (!self.model.unique || self.model.applies_other_spellings());
        let mut inserted = Inserted::default();
        let size = if may_clash { UNION_SIZE } else { usize::MAX };
        let (limits, mut allowed) = (Limits::read(session, self).await?, Vec::new());
        for (at, row) in rows.iter().enumerate() {
            match limits.refusal(&row.id) {
                // The id is too high for the syncer to insert, so the amount becomes a reject. Its
                // reason is `MissingRow`, because such rejects are retried automatically, and the
                // application may have inserted the row by then.
                Some(why) => {
                    _ = inserted.refusals.insert(row.id.clone(), (Reason::MissingRow, why))
                }
                None => allowed.push((at, row)),
            }
        }
        for some in allowed.chunks(size) {
            let ids = some.iter().map(|(_, row)| row.id.clone()).collect_vec();
            let located = self.locate(session, &ids, &[], Locking::None).await?;
            let missing = located.iter().positions(|located| matches!(located, Located::Missing));
            let (positions, rows): (Vec<usize>, Vec<&NewRow>) = missing.map(|at| some[at]).unzip();
            if !is_retry
                && let Some(statement) = self.with_amounts(&rows)
                && self.insert_with_amounts(session, statement, rows.len(), locking).await?
            {
                inserted.with_amounts.extend(positions);
                continue;
            }
            let mut ids = rows.iter().map(|row| &row.id).collect_vec();
            if may_clash && ids.len() > 1 {
                ids = self.one_spelling_each(session, &ids).await?;
            }
            let zeros = self.usable_columns().map(|_| self.sql.number(0)).join(", ");
            let statement =
                |ids: &[&RowId]| self.insert_statement(ids.iter().map(|id| (*id, &zeros)));
            let written =
                write_or_refuse(session, &ids, usize::MAX, locking, |_, _| false, statement);
            for (id, error) in written.await?.refused {
                // If the table has no partition for the row, the reject gets the reason
                // `MissingRow`. Such rejects are retried automatically, and the partition may exist
                // by then.
                let reason =
                    if error.lacks_partition() { Reason::MissingRow } else { Reason::Refused };
                inserted.refusals.insert((*id).clone(), (reason, error.to_string()));
            }
        }
        let made = rows.iter().map(|row| &row.id).filter(|id| !inserted.refusals.contains_key(*id));
        limits.pass(session, &made.collect_vec()).await?;
        Ok(inserted)
    }

    /// Inserts all of the rows with their amounts, or none of them. Returns false if any row exists
    /// already, or cannot be inserted with its amounts. The direct flush uses this: it is the fast
    /// path that writes a whole batch with one statement.
    pub async fn insert_all(&self, session: &mut Session, rows: &[NewRow]) -> Result<bool> {
        // The statement is built before this worker takes the lock on inserts into the table, so
        // that other workers wait for that lock as briefly as possible.
        let Some(statement) = self.with_amounts(&rows.iter().collect_vec()) else {
            return Ok(false);
        };
        let ids = rows.iter().map(|row| row.id.clone()).collect_vec();
        self.lock_for_insert(session, Locking::Skip).await?;
        let located = self.locate(session, &ids, &[], Locking::None).await?;
        let limits = Limits::read(session, self).await?;
        let is_inserted = located.iter().all(|located| matches!(located, Located::Missing))
            && ids.iter().all(|id| limits.refusal(id).is_none())
            && self.insert_with_amounts(session, statement, rows.len(), Locking::Probe).await?;
        if is_inserted {
            limits.pass(session, &ids.iter().collect_vec()).await?;
        }
        Ok(is_inserted)
    }

    async fn lock_for_insert(&self, session: &mut Session, locking: Locking) -> Result<()> {
        let mut table = fnv::FnvHasher::default();
        table.write(self.described.name.name.to_lowercase().as_bytes());
        ledger::lock_for_insert(session, table.finish() as u32, locking).await
    }

    /// Returns an INSERT that creates the rows with their amounts. Returns `None` if there are no
    /// rows, if the id is text, if the table may store other values than those written (as with a
    /// trigger), or if an amount does not fit its column.
    fn with_amounts(&self, rows: &[&NewRow]) -> Option<String> {
        let units = self.counters.iter().flatten().collect_vec();
        let fits =
            |(units, amount): (&&Units, &i128)| units.range.contains(&units.floored(0, *amount));
        if rows.is_empty()
            || !self.stores_as_written()
            || self.keyed.compares_loosely()
            || !rows.iter().all(|row| units.iter().zip(&row.amounts).all(fits))
        {
            return None;
        }
        let amounts = |row: &NewRow| {
            units.iter().zip(&row.amounts).map(|(u, n)| u.write(u.floored(0, *n))).join(", ")
        };
        Some(self.insert_statement(rows.iter().map(|row| (&row.id, amounts(row)))))
    }

    /// Sends an INSERT that [`with_amounts`](Self::with_amounts) has built. If the server refuses
    /// any row, nothing is inserted and this returns false. The rows are then inserted with their
    /// counters at zero, so that each counter's amount can be applied or rejected separately.
    async fn insert_with_amounts(
        &self,
        session: &mut Session,
        statement: String,
        rows: usize,
        locking: Locking,
    ) -> Result<bool> {
        let reply = match session.write(statement, rows, locking).await {
            Err(error) if error.belongs_to_row() => return Ok(false),
            reply => reply.map_err(Error::or_contended)?,
        };
        // If the server inserted fewer rows than were sent, a trigger must have skipped some. The
        // table had no trigger when the syncer read its definition, so it has been altered since.
        if reply.matched != rows as u64 {
            return Err(ALTERED);
        }
        Ok(true)
    }

    /// Returns the columns of a new row other than its id and its counters, each with its value.
    fn other_values(&self) -> impl Iterator<Item = (String, String)> {
        let fixed = self.keyed.fixed.iter();
        let fixed =
            fixed.map(|(column, part)| (column.name.clone(), self.sql.new_part(column, part)));
        fixed.chain(self.values.inserted.iter().cloned())
    }

    /// Returns the quoted columns of a new row other than its id, with the counters first.
    pub fn new_columns(&self) -> impl Iterator<Item = String> {
        let counters = self.usable_columns().map(|name| self.sql.name(name));
        let generated = self.values.generated.iter().map(Generated::name);
        counters.chain(self.other_values().map(|(name, _)| name)).chain(generated)
    }

    /// Returns the INSERT for these rows, each given as its id and the SQL values of its counters.
    fn insert_statement<'r>(
        &self,
        rows: impl Iterator<Item = (&'r RowId, impl Display)>,
    ) -> String {
        let others: String = self.other_values().map(|(_, value)| format!(", {value}")).collect();
        let rows = rows.format_with(", ", |(id, counters), write| {
            let parts = self.keyed.columns.iter().zip(id).map(|(c, p)| self.sql.new_part(c, p));
            let generated = self.values.generated.iter().map(|column| column.draw(self.sql));
            let generated: String = generated.map(|value| format!(", {value}")).collect();
            write(&format_args!("({}, {counters}{others}{generated})", parts.format(", ")))
        });
        self.in_utc(format!(
            "INSERT INTO {} ({}, {}){} VALUES {rows}",
            self.keyed.name,
            self.keyed.names(),
            self.new_columns().format(", "),
            self.sql.keywords().overriding_id
        ))
    }

    /// Returns the ids without duplicates: of several that the server's collation treats as equal,
    /// only the first is kept.
    async fn one_spelling_each<'a>(
        &self,
        session: &mut Session,
        ids: &[&'a RowId],
    ) -> Result<Vec<&'a RowId>> {
        let (names, table) = (self.keyed.names(), &self.keyed.name);
        let candidates = ids.iter().enumerate().map(|(at, id)| {
            let parts = self.keyed.columns.iter().zip(*id).map(|(c, part)| self.sql.part(c, part));
            format!(" UNION ALL SELECT {at}, {}", parts.format(", "))
        });
        // The first SELECT returns no rows. It is there so that the UNION compares the ids under
        // the collations of the table's own id columns.
        let query = format!(
            "SELECT MIN(counter_at) FROM (SELECT 0 AS counter_at, {names} FROM {table} WHERE false{}) \
             AS candidates GROUP BY {} ORDER BY 1",
            candidates.format(""),
            self.keyed.operands()
        );
        let rows = session.rows(self.in_utc(query)).await?;
        rows.iter().map(|row| Ok(ids[row.number::<usize>(0)?])).collect()
    }
}
