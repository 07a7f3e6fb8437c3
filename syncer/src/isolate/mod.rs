//! This module runs a batch of work on the database, and keeps rows that fail from stopping the
//! others. Flushes, loads, retries of rejects and the job that expires rows all use it.
//!
//! It does not need to recognize an error to handle it. When a batch fails, the same kind of
//! statement is sent again, but for no rows. If that fails too, the server or the table is at
//! fault, and the whole batch waits. Otherwise the batch is tried in ever smaller parts. That ends
//! when each row to blame has failed alone, or when the parts are small enough to pass.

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

/// How many times a transaction is repeated at once, as after a deadlock or a change to the table,
/// before it counts as failed.
const MAX_REPEATS: u32 = 4;

/// Database work on a batch of items, such as a flush or a load of counters. The work must be safe
/// to repeat, and safe to do in parts.
pub trait Job {
    type Item: Sync;
    /// Whether the job writes to the database. A job that only reads can go on while the server
    /// takes no writes.
    const WRITES: bool = true;

    fn same_row(_: &Self::Item, _: &Self::Item) -> bool {
        false
    }

    /// Does the job's work on these items in one transaction. The results are not returned: the job
    /// stores them in `self`.
    fn attempt(
        &mut self,
        on: Attempt<'_>,
        items: &[Self::Item],
    ) -> impl Future<Output = Result<()>> + Send;
}

/// What a `Job` (database work on a batch, such as a flush) is given to run one transaction.
pub struct Attempt<'a> {
    pub session: &'a mut Session,
    pub table: &'a Table,
    pub locking: Locking,
    /// When the work on the batch began. A row id may be rejected as invalid for its column only if
    /// the table's definition was read after this time. An older definition might miss an ALTER
    /// TABLE that has made the id valid.
    pub started: Instant,
}

/// The settings that tell [`work_through`], which runs a job on a batch of items, how to treat
/// locked rows, large batches and failures.
#[derive(Clone, Copy)]
pub struct Plan {
    pub locking: Locking,
    /// The maximum number of items in one transaction.
    pub size: usize,
    /// How long the work may go on after the first failure, trying smaller parts of the batch to
    /// find the items that fail. With `None`, the work stops at the first failure.
    pub search_for: Option<Duration>,
}

impl Plan {
    /// The plan that tries every item of the batch, however many fail and however long that takes.
    pub const THOROUGH: Self =
        Self { locking: Locking::Skip, size: usize::MAX, search_for: Some(Duration::MAX) };
}

/// The items of a batch that a job did not complete. Each is identified by its position in the
/// batch.
pub struct Left {
    /// The items that failed even when tried alone, each with its error.
    pub culprits: Vec<(usize, Error)>,
    /// The items that were never tried, or were tried only together with others in a transaction
    /// that failed. They come with the error that ended the work.
    pub unreached: Option<(Range<usize>, Error)>,
    /// A batch size that is known to pass. It is set only if a larger batch failed just for its
    /// size, that is, all of its items then passed in smaller parts.
    pub fitting_size: Option<usize>,
}

/// Runs the job on all items, and returns those that it could not complete. After a failure, it
/// tries the items in smaller parts, each in its own transaction. It returns an error if no row is
/// to blame for a failure, as in an outage. The parts that were committed before such an error stay
/// committed.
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
            // The batch has failed while it waited for a lock. So its parts use `Locking::Probe`,
            // with which a statement fails at once on a lock instead of waiting.
            Error::Contended if locking == Locking::Skip => locking = Locking::Probe,
            Error::Timeout => {
                session.hurry();
                // Finding out which rows hang takes a long time. Work that fails or hangs may use
                // only a limited share of the database connections, so that the rest stay free for
                // healthy models. From now on, this session counts against that share.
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
        // just one column. A missing grant and refused data are such errors. After a different
        // error, all of the row's items count as culprits (items that cause a failure), so that
        // they are later retried together in one transaction.
        let may_split_row = error.lacks_grant() || error.belongs_to_row();
        culprits.extend(search.failed(may_split_row).map(|at| (at, error.clone())));
    }
    Ok(Left { culprits, unreached, fitting_size: search.fitting_size() })
}

/// Tests the table by running a write that matches no rows, or such a read if the job only reads.
/// If even that fails, the server or the table is at fault, and not any row.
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
