//! The one routine that takes a batch through the database, whatever goes wrong. Flushes, loads,
//! retries of rejects and sweeps all use it.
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

/// How often a transaction that was overtaken is run again before it counts as failed.
const MAX_REPEATS: u32 = 4;

/// Work on a batch that is safe to repeat, and to do in parts.
pub trait Job {
    type Item: Sync;
    /// A job that does not write goes on where the server takes no writes.
    const WRITES: bool = true;

    fn same_row(_: &Self::Item, _: &Self::Item) -> bool {
        false
    }

    /// Makes one transaction of these items. The job keeps the results itself.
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
    /// When the work on the batch began. Only a later look at the catalog may condemn an id.
    pub started: Instant,
}

/// How [`work_through`] is to treat locks, large batches and failures.
#[derive(Clone, Copy)]
pub struct Plan {
    pub locking: Locking,
    /// The most items in one transaction.
    pub size: usize,
    /// After this long no further failure is narrowed down. `None` stops at the first.
    pub search_for: Option<Duration>,
}

impl Plan {
    /// Gets through all items, however many fail.
    pub const THOROUGH: Self =
        Self { locking: Locking::Skip, size: usize::MAX, search_for: Some(Duration::MAX) };
}

/// What a job did not get through. Items are named by their position.
pub struct Left {
    /// Each failed on its own, with this error.
    pub culprits: Vec<(usize, Error)>,
    /// These were not tried, or only in a part that failed, for the reason given.
    pub unreached: Option<(Range<usize>, Error)>,
    /// See [`Search::fitting_size`].
    pub fitting_size: Option<usize>,
}

/// Fails if no row is to blame. Parts that passed before that stay done.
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
        session.drop_if_dead().await;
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
            // The parts must not each wait as long again.
            Error::Contended if locking == Locking::Skip => locking = Locking::Probe,
            Error::Timeout => {
                session.hurry();
                // A search among rows that hang is long, and other models must get their turn.
                session.queue_as_stuck();
            }
            _ => {}
        }
        let searched = first_failure.get_or_insert_with(Instant::now).elapsed();
        if plan.search_for.is_none_or(|limit| searched > limit && !search.is_narrowing()) {
            unreached = Some((search.unreached(), error));
            break;
        }
        culprits.extend(search.failed().map(|at| (at, error)));
    }
    Ok(Left { culprits, unreached, fitting_size: search.fitting_size() })
}

/// Runs the job's kind of statement on no rows.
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
