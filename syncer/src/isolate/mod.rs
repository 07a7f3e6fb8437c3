//! This module runs a batch of work on the database, and keeps rows that fail from stopping the
//! others. Flushes, loads, retries of rejects and deadline sweeps all use it.
//!
//! It needs no list of errors. When a batch fails, the same kind of statement is sent for no rows.
//! If that fails too, the fault is the server's or the table's, and the whole batch waits. If not,
//! the batch is tried in parts, until the rows to blame stand alone or the parts are small enough.

mod search;
mod suspects;
mod write;

pub use suspects::Suspects;
pub use write::{SKIPPED, Written, write_or_refuse};

use std::ops::Range;
use std::time::{Duration, Instant};

use crate::daemon::Model;
use crate::db::{Locking, Session};
use crate::error::{Error, Remedy, Result};
use crate::table::{Table, trial};
use search::Search;

/// How often a transaction is repeated at once, as after a deadlock or a change to the table,
/// before it counts as failed.
const MAX_REPEATS: u32 = 4;

/// Work on a batch that is safe to repeat, and to do in parts.
pub trait Job {
    type Item: Sync;
    /// Whether the job writes. A job that only reads can go on while the server takes no writes.
    const WRITES: bool = true;

    fn same_row(_: &Self::Item, _: &Self::Item) -> bool {
        false
    }

    /// Does the job's work on these items in one transaction. The job keeps the results itself.
    fn attempt(
        &mut self,
        on: Attempt<'_>,
        items: &[Self::Item],
    ) -> impl Future<Output = Result<()>> + Send;
}

/// What a job is given for one transaction.
pub struct Attempt<'a> {
    pub session: &'a mut Session,
    pub table: &'a Table,
    pub locking: Locking,
    /// When the work on the batch began. Before an id is rejected as invalid, the table's columns
    /// must have been read after this time, in case an ALTER has made the id valid.
    pub started: Instant,
}

/// How [`work_through`] is to treat locks, large batches and failures.
#[derive(Clone, Copy)]
pub struct Plan {
    pub locking: Locking,
    /// The most items in one transaction.
    pub size: usize,
    /// How long after the first failure the search for culprits may go on. With `None`, the work
    /// stops at the first failure.
    pub search_for: Option<Duration>,
}

impl Plan {
    /// The plan that gets through all items, however many fail.
    pub const THOROUGH: Self =
        Self { locking: Locking::Skip, size: usize::MAX, search_for: Some(Duration::MAX) };
}

/// The items that a job did not get through, each named by its position in the batch.
pub struct Left {
    /// The items that failed on their own, each with its error.
    pub culprits: Vec<(usize, Error)>,
    /// The items that were not tried, or only in a part that failed, with the error that ended the
    /// work.
    pub unreached: Option<(Range<usize>, Error)>,
    /// A batch size that passes, if a larger one failed with no culprit in it.
    pub fitting_size: Option<usize>,
}

/// Runs the job on all items, in smaller parts after a failure, and returns what is left undone.
/// Fails on an error for which no row is to blame. The parts that passed before that stay done.
pub async fn work_through<J: Job + Send>(
    model: &Model,
    session: &mut Session,
    job: &mut J,
    items: &[J::Item],
    plan: Plan,
) -> Result<Left> {
    let mut search = Search::new(items, plan.size, J::same_row);
    let (mut culprits, mut unreached, started) = (Vec::new(), None, Instant::now());
    let (mut locking, mut first_failure) = (plan.locking, None::<Instant>);
    while let Some(part) = search.next_part() {
        session.require_connection().await?;
        let Err(error) = attempt(model, session, job, &items[part], (locking, started)).await
        else {
            search.passed();
            continue;
        };
        if error.remedy() == Remedy::Wait {
            model.binding.doubt(&error);
            return Err(error);
        }
        if first_failure.is_none() {
            probe::<J>(model, session).await?;
        }
        match error {
            // The batch has waited for a lock in vain, so its parts are tried without waiting.
            Error::Contended if locking == Locking::Skip => locking = Locking::Probe,
            Error::Timeout => {
                session.hurry();
                // Finding out which rows hang takes long. So from now on the session counts against
                // the limited share of connections for stuck work, which leaves the others for
                // healthy models.
                session.queue_as_stuck();
            }
            _ => {}
        }
        let searched = first_failure.get_or_insert_with(Instant::now).elapsed();
        if plan.search_for.is_none_or(|limit| searched > limit && !search.is_narrowing()) {
            unreached = Some((search.unreached(), error));
            break;
        }
        // The items of one row are tried in separate transactions only if the error may concern
        // just one column: a missing grant, or refused data. After any other error all of the row's
        // items count as culprits, so that they are later written in one transaction.
        let may_split_row = error.lacks_grant() || error.belongs_to_row();
        culprits.extend(search.failed(may_split_row).map(|at| (at, error.clone())));
    }
    Ok(Left { culprits, unreached, fitting_size: search.fitting_size() })
}

/// Runs the job's kind of statement on no rows. If that fails, the fault is the server's or the
/// table's.
pub async fn probe<J: Job>(model: &Model, session: &mut Session) -> Result<()> {
    let table = model.table.inspect(session).await?;
    if J::WRITES {
        trial::try_flush(session, &table).await
    } else {
        trial::try_read(session, &table).await
    }
}

async fn attempt<J: Job + Send>(
    model: &Model,
    session: &mut Session,
    job: &mut J,
    items: &[J::Item],
    (locking, started): (Locking, Instant),
) -> Result<()> {
    let mut repeats = 0;
    loop {
        model.binding.confirm(session).await?;
        let table = model.table.get(session).await?;
        match job.attempt(Attempt { session, table: &table, locking, started }, items).await {
            Err(error) if error.remedy() == Remedy::Repeat && repeats < MAX_REPEATS => {
                model.table.forget();
                repeats += 1;
            }
            result => return result,
        }
    }
}
