//! A reset gives one counter column the same value in all of its rows, while the application goes
//! on counting.
//!
//! A plain UPDATE would not do, because pending deltas and rejects would later be added to the new
//! value. So a reset first flushes all pending deltas, and discards the column's rejects. Then it
//! walks the table a page at a time. It writes the value to the page's rows ([`assign`]), and makes
//! their counters cold. An increment that arrives after that is an ordinary delta, and is added to
//! the new value.

mod assign;

use std::sync::Arc;
use std::time::{Duration, Instant};

use counter_client::Key;
use itertools::Itertools;
use serde::Serialize;
use tokio_util::sync::CancellationToken;

use crate::daemon::{Model, Syncer};
use crate::db::{Locking, RowId, Session};
use crate::error::{Error, Result};
use crate::flush::{Drain, Unsettled};
use crate::isolate::{Plan, work_through};
use crate::rejects::{self, Filter};
use crate::table::Table;
use assign::{Assign, Assigned};

/// How many rows are written in one transaction.
const PAGE: usize = 1_000;
/// The maximum number of failed rows that the report lists by name.
const LISTED: usize = 20;

/// The outcome of a reset, which gives one counter column the same value in all rows.
#[derive(Default, Serialize)]
pub struct ResetReport {
    /// Whether the reset has reached the end of the table, and no row has failed to take the value.
    pub done: bool,
    /// Whether a signal stopped the reset before the last row.
    pub stopped: bool,
    /// How many rows the reset has gone through. `changed` counts those whose value it has changed.
    pub rows: u64,
    pub changed: u64,
    pub discarded_rejects: u64,
    /// The pending deltas that the reset could not flush before it began to write. If there are
    /// any, the reset has stopped without changing a row.
    pub unsettled: Vec<Unsettled>,
    /// How many rows did not take the new value.
    pub failed: u64,
    /// The first few rows that did not take the new value, each with the reason.
    pub failures: Vec<Failure>,
}

/// A counter whose row did not take the new value, and why.
#[derive(Serialize)]
pub struct Failure {
    pub key: String,
    pub reason: String,
}

/// A reset, which gives one counter column the same value in all rows of its table.
pub struct Reset<'a> {
    pub syncer: &'a Arc<Syncer>,
    pub model: &'a Model,
    pub column: &'a str,
    /// The value that every row gets. It is in the counter's units, such as cents for a column of
    /// euros with two decimals.
    pub value: i128,
}

impl Reset<'_> {
    /// Resets the column row by row, until the table ends or `stop` is cancelled. After each page
    /// of rows, `progress` is called with the number of rows gone through so far, and the estimated
    /// number of rows in the table.
    pub async fn run(
        &self,
        stop: &CancellationToken,
        progress: impl Fn(u64, u64),
    ) -> Result<ResetReport> {
        let Self { syncer, model, column, value } = *self;
        let mut session = syncer.database.session().await?;
        let table = model.table.get(&mut session).await?;
        table.units_of(column)?;
        if !table.can_reach(column, value) {
            return Err(Error::Config(format!(
                "--to: {value} is outside the range of {column}, or below its floor"
            )));
        }
        let expected = session.catalog.estimated_rows(&mut session, &table.described.name).await?;
        progress(0, expected);
        session.step_aside();

        let mut report =
            ResetReport { unsettled: self.flush(stop).await, ..ResetReport::default() };
        if !report.unsettled.is_empty() {
            return Ok(report);
        }
        let (name, column) = (Some(model.config.name.clone()), Some(column.into()));
        let filter = Filter { model: name, column, ..Filter::default() };
        report.discarded_rejects = rejects::discard(&mut session, &filter).await?;

        let mut after = None;
        while !stop.is_cancelled() {
            let ids = next_ids(&mut session, &table, after.as_ref()).await?;
            let Some(last) = ids.last().cloned() else {
                return Ok(ResetReport { done: report.failed == 0, ..report });
            };
            (after, report.rows) = (Some(last), report.rows + ids.len() as u64);
            let ids = ids.into_iter().sorted().dedup().collect();
            self.reset_page(&mut session, &table, ids, &mut report).await?;
            progress(report.rows, expected.max(report.rows));
        }
        Ok(ResetReport { stopped: true, ..report })
    }

    /// Flushes the model's pending deltas, and returns those that could not be flushed.
    async fn flush(&self, stop: &CancellationToken) -> Vec<Unsettled> {
        let drain = Drain::new(self.syncer);
        drain.run(self.syncer.config.lease + Duration::from_secs(10), stop).await;
        let mut unsettled = drain.unsettled();
        unsettled
            .retain(|left| left.model.as_ref().is_none_or(|name| *name == self.model.config.name));
        unsettled
    }

    /// Writes the reset's value to the rows in `ids`, which must be sorted. Rows that another
    /// transaction has locked are tried again and again. If no row gets through for a while, the
    /// remaining ones are reported as failed. That wait is the config's `lease` duration, but at
    /// least five seconds.
    async fn reset_page(
        &self,
        session: &mut Session,
        table: &Table,
        mut ids: Vec<RowId>,
        report: &mut ResetReport,
    ) -> Result<()> {
        let mut moved = Instant::now();
        while moved.elapsed() < self.syncer.config.lease.max(Duration::from_secs(5)) {
            let before = ids.len();
            ids = self.write(session, table, &ids, Locking::Skip, report).await?;
            let Some(first) = ids.get(..1) else { return Ok(()) };
            // The write above skips locked rows, so it would never reset a row that the application
            // locks all the time. So the first locked row is written again, this time waiting for
            // its lock. That row gets a transaction of its own, because a transaction that waits
            // while it holds locks on other rows could deadlock.
            if self.write(session, table, first, Locking::Wait, report).await?.is_empty() {
                ids.remove(0);
            }
            if ids.len() < before {
                moved = Instant::now();
            }
        }
        ids.iter().for_each(|id| self.fail(table, id, "its row stayed locked".into(), report));
        Ok(())
    }

    /// Writes the reset's value to the rows in `ids`, and makes their counters cold. Returns the
    /// ids of the rows that it could not write because another transaction has locked them.
    async fn write(
        &self,
        session: &mut Session,
        table: &Table,
        ids: &[RowId],
        locking: Locking,
        report: &mut ResetReport,
    ) -> Result<Vec<RowId>> {
        let mut job = Assign { column: self.column, value: self.value, done: Assigned::default() };
        let left =
            work_through(self.model, session, &mut job, ids, Plan { locking, ..Plan::THOROUGH })
                .await;
        // The values that Redis has cached are invalidated even if the write has failed, because it
        // may have committed some rows before it failed.
        let key = |id| Key::new(&self.model.config.name, table.keyed.spell(id), self.column).ok();
        self.syncer.client.invalidate(&ids.iter().filter_map(key).collect_vec()).await?;
        let Assigned { changed, mut locked, mut refused } = job.done;
        for (at, error) in left?.culprits {
            match error {
                Error::Contended => locked.push(ids[at].clone()),
                error => refused.push((ids[at].clone(), error.to_string())),
            }
        }
        report.changed += changed;
        refused.into_iter().for_each(|(id, reason)| self.fail(table, &id, reason, report));
        Ok(locked.into_iter().sorted().collect())
    }

    fn fail(&self, table: &Table, id: &RowId, reason: String, report: &mut ResetReport) {
        report.failed += 1;
        if report.failures.len() < LISTED {
            let (prefix, model) = (&self.syncer.config.prefix, &self.model.config.name);
            let key = format!(
                "{prefix}{{{model}:{}}}:{}",
                table.keyed.spell(id).escape_ascii(),
                self.column
            );
            report.failures.push(Failure { key, reason });
        }
    }
}

/// Returns the ids of the table's next page of rows, starting after the id `after`. The rows come
/// in the order of the index that the syncer uses to find them.
async fn next_ids(
    session: &mut Session,
    table: &Table,
    after: Option<&RowId>,
) -> Result<Vec<RowId>> {
    let (id, rows, order) = (table.selected_id(), table.by_id(), table.keyed.sort_keys());
    let query = format!(
        "SELECT {id} FROM {rows} WHERE {} ORDER BY {order} LIMIT {PAGE}",
        table.rows_after(after)
    );
    session.rows(table.in_utc(query)).await?.iter().map(|row| table.keyed.read(row, 0)).collect()
}
