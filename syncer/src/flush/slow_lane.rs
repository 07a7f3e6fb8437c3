//! The slow lane retries counters whose flush has failed or whose row is locked. It does so in
//! background tasks, on a few database connections, so that these counters do not delay the healthy
//! ones.

use std::sync::Arc;
use std::time::{Duration, Instant};

use counter_client::Key;
use itertools::Itertools;
use tokio::task::JoinHandle;
use tokio_util::task::TaskTracker;

use super::batch::{Batch, Flush};
use super::lease::Refusal;
use super::{FlushState, Memory};
use crate::db::{Locking, Session};
use crate::error::{Error, Result};
use crate::isolate::{Plan, work_through};
use crate::ledger::Counter;

const LOCKED_DELAY: Duration = Duration::from_millis(200);
const LOCKED: &str = "its row is locked by another transaction";
/// The shortest and the longest delay before the syncer retries a culprit (a counter whose flush
/// has failed even when tried alone). Within these limits, the delay is a tenth of the time for
/// which the counter has been failing.
const CULPRIT_DELAY: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(30)];
/// The pauses before locked rows are tried again. They are short because most row locks are
/// released soon, including those of the syncer's other workers.
const BRIEF_PAUSES_MS: [u64; 3] = [10, 30, 80];
const SEARCH_BUDGET: Duration = Duration::from_secs(2);
const WAITING_BUDGET: Duration = Duration::from_secs(1);
/// How long a background retry waits for one of the few database connections that such retries
/// share. After that, its counters go back to Redis unflushed.
const QUEUE_BUDGET: Duration = Duration::from_secs(1);

/// The state that all models share in the slow lane: the background tasks that retry counters whose
/// flush has failed or whose row is locked.
#[derive(Default)]
pub struct SlowLane {
    /// The running background tasks. Each still has counters reserved in Redis, so a `Drain`, which
    /// flushes all pending deltas, waits for these tasks before it ends.
    pub(super) tasks: TaskTracker,
    /// The lock that a task keeps while it retries a row that has timed out before, so that only
    /// one such row is tried at a time.
    hanging_row: tokio::sync::Mutex<()>,
}

/// Groups counters by their row, and returns the rows in a random order.
fn by_row(counters: impl Iterator<Item = Counter>) -> Vec<Vec<Counter>> {
    counters.into_group_map_by(|counter| counter.key.id().to_vec()).into_values().collect()
}

impl Batch {
    /// Starts a background task that retries the counters in `suspects`, which were in a failed
    /// transaction, and those in `locked`, whose rows are locked. If the model has too many such
    /// tasks already, it gives the counters back to Redis instead, and returns `None`. `failure` is
    /// the error of this batch's own transaction, if that has just failed.
    pub async fn hand_over(
        self,
        suspects: Vec<Counter>,
        locked: Vec<Counter>,
        failure: Option<Error>,
    ) -> Option<JoinHandle<()>> {
        let keys: Vec<Key> = suspects.iter().chain(&locked).map(|c| c.key.clone()).collect();
        if keys.is_empty() {
            return None;
        }
        // A suspect (a counter that was in a failed transaction) may be healthy, as long as it has
        // not failed when tried alone. A task with such a counter takes its permit from a separate
        // semaphore. So tasks that only retry failing or locked counters cannot keep it from
        // starting.
        let has_unproven = suspects.iter().any(|counter| self.proven(&counter.key).is_none());
        let FlushState { searching_tasks, retrying_tasks, .. } = &self.model.flush;
        let permits = if has_unproven { searching_tasks } else { retrying_tasks };
        let Ok(permit) = Arc::clone(permits).try_acquire_owned() else {
            self.give_back(&keys, failure.as_ref()).await;
            return None;
        };
        Some(self.syncer.slow_lane.tasks.clone().spawn(async move {
            let outage =
                self.work_slowly(suspects, locked, failure.as_ref(), has_unproven).await.err();
            if let Some(error) = &outage {
                self.syncer.metrics.error(error);
            }
            // Every key is given back to Redis, for a later flush. Redis ignores the keys that were
            // flushed above, because they are no longer reserved for this batch.
            self.give_back(&keys, outage.or(failure).as_ref()).await;
            drop(permit);
        }))
    }

    fn proven(&self, key: &Key) -> Option<Error> {
        self.memory().suspects.proven(key).cloned()
    }

    /// Returns a database session on one of the few connections that background retries may use.
    /// Returns `None` if none of them becomes free in time.
    async fn slow_session(&self, is_stuck: bool) -> Result<Option<Session>> {
        let place = self.syncer.budget.slow_lane.take(is_stuck);
        match tokio::time::timeout(QUEUE_BUDGET, place).await {
            Ok(place) => self.syncer.database.start_session(Some(place)).await.map(Some),
            Err(_) => Ok(None),
        }
    }

    /// Flushes as many of the counters as it can, in three steps. First it tries the suspects
    /// (counters that were in a failed transaction) in ever smaller parts, to get the healthy ones
    /// through. Then it retries the locked rows a few times, after short pauses. Last, it waits for
    /// each row that is still locked or that has timed out.
    async fn work_slowly(
        &self,
        suspects: Vec<Counter>,
        mut locked: Vec<Counter>,
        failure: Option<&Error>,
        has_unproven: bool,
    ) -> Result<()> {
        let Some(mut session) = self.slow_session(!has_unproven).await? else { return Ok(()) };
        let suspects = self.in_search_order(suspects);
        let errors = suspects.iter().filter_map(|counter| self.proven(&counter.key));
        let errors = errors.chain(failure.cloned()).collect_vec();
        if errors.iter().any(|error| matches!(error, Error::Timeout)) {
            session.hurry();
        }
        let met_a_lock = errors.iter().any(|error| matches!(error, Error::Contended));
        let locking = if met_a_lock { Locking::Probe } else { Locking::Skip };
        locked.extend(self.search(&mut session, &suspects, locking).await?);

        for pause_ms in BRIEF_PAUSES_MS {
            if !locked.is_empty() {
                tokio::time::sleep(Duration::from_millis(pause_ms)).await;
                locked = self.search(&mut session, &locked, Locking::Skip).await?;
            }
        }
        drop(session);

        let needs_time =
            |c: &Counter| matches!(self.proven(&c.key), Some(Error::Contended | Error::Timeout));
        let slow_rows =
            by_row(suspects.into_iter()).into_iter().filter(|row| row.iter().any(needs_time));
        locked.extend(slow_rows.flatten());
        self.wait_for_rows(by_row(locked.into_iter().unique_by(|c| c.key.clone()))).await
    }

    /// Flushes the rows one by one, and waits for each row's lock. Other flushes skip locked rows,
    /// so they would never write a row that the application locks all the time. Each row has a
    /// transaction of its own, because the wait may time out.
    async fn wait_for_rows(&self, rows: Vec<Vec<Counter>>) -> Result<()> {
        let give_up = Instant::now() + WAITING_BUDGET;
        for row in &rows {
            if Instant::now() >= give_up {
                break;
            }
            // The syncer retries only one row at a time among those that have timed out before.
            // Such rows may hang again, and would otherwise use up every connection.
            let mut _only_one = None;
            if row.iter().any(|c| matches!(self.proven(&c.key), Some(Error::Timeout))) {
                let Ok(lock) = self.syncer.slow_lane.hanging_row.try_lock() else { continue };
                _only_one = Some(lock);
            }
            let Some(mut session) = self.slow_session(true).await? else { break };
            let (mut flush, plan) =
                (Flush::new(self), Plan { locking: Locking::Wait, ..Plan::THOROUGH });
            let left = work_through(&self.model, &mut session, &mut flush, row, plan).await?;
            for (at, error) in left.culprits {
                if matches!(error, Error::Timeout) {
                    self.memory().suspects.note(&row[at].key, Some(error));
                }
            }
        }
        Ok(())
    }

    /// Sorts the suspects (counters that were in a failed transaction) into the order in which they
    /// are retried. The counters of one row stay together. A row comes last if each of its counters
    /// has already failed when tried alone. The order is otherwise random, so that retries that run
    /// out of time do not always leave out the same rows.
    fn in_search_order(&self, suspects: Vec<Counter>) -> Vec<Counter> {
        let mut rows = by_row(suspects.into_iter());
        rows.sort_by_cached_key(|row| row.iter().all(|c| self.proven(&c.key).is_some()));
        rows.concat()
    }

    /// Flushes the counters, in smaller parts after a failure, and remembers which of them fail.
    /// Returns the counters that it skipped because their row is locked.
    async fn search(
        &self,
        session: &mut Session,
        counters: &[Counter],
        locking: Locking,
    ) -> Result<Vec<Counter>> {
        let size = self.memory().batch_size.get();
        let plan = Plan { locking, size, search_for: Some(SEARCH_BUDGET) };
        let mut flush = Flush::new(self);
        let left = work_through(&self.model, session, &mut flush, counters, plan).await?;
        // A counter whose row is merely locked is removed from the suspects (counters that are kept
        // out of healthy batches after a failure). But a counter that has timed out before stays a
        // suspect, because the lock on its row may belong to this syncer's own earlier attempt,
        // which may still be hanging.
        let mut cleared = flush.locked.iter().map(|counter| &counter.key).collect_vec();
        cleared.retain(|key| !matches!(self.proven(key), Some(Error::Timeout)));
        self.memory().suspects.clear(cleared.into_iter());
        self.learn(counters, &left, plan);
        Ok(flush.locked)
    }

    /// Gives the counters back to Redis unflushed, each with a reason and a delay before its next
    /// flush. `failure` is the error of the whole batch. It is the reason for those counters that
    /// were in a failed transaction but have not failed when tried alone.
    async fn give_back(&self, keys: &[Key], failure: Option<&Error>) {
        let refusals = {
            let Memory { suspects, .. } = &*self.memory();
            Refusal::grouped(keys.iter().map(|key| {
                let (delay, cause) = match suspects.get(key).map(|s| (s.since, &s.proven)) {
                    None => (LOCKED_DELAY, LOCKED.to_owned()),
                    Some((_, Some(error @ Error::Contended))) => (LOCKED_DELAY, error.to_string()),
                    Some((since, Some(error))) => {
                        let delay = Duration::from_secs(since.elapsed().as_secs() / 10);
                        (delay.clamp(CULPRIT_DELAY[0], CULPRIT_DELAY[1]), error.to_string())
                    }
                    Some((_, None)) => {
                        let error = failure.map(|error| format!(": {error}")).unwrap_or_default();
                        (LOCKED_DELAY, format!("it was in a batch that failed{error}"))
                    }
                };
                (key, delay + self.extra_delay, cause)
            }))
        };
        self.lease.nack(&refusals).await;
    }
}
