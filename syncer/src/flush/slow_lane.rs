//! The slow lane runs background tasks that retry the counters of a lease that have failed or whose
//! row is locked, so that they do not delay the healthy ones.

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
/// The shortest and the longest delay before a culprit is tried again. Between them, the delay is a
/// tenth of the time that the counter has been failing.
const CULPRIT_DELAY: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(30)];
/// The pauses before locked rows are tried again. They are short because most row locks are
/// released soon, including those of the syncer's other workers.
const BRIEF_PAUSES_MS: [u64; 3] = [10, 30, 80];
const SEARCH_BUDGET: Duration = Duration::from_secs(2);
const WAITING_BUDGET: Duration = Duration::from_secs(1);
/// How long counters wait for a connection of the slow lane, before they go back to Redis.
const QUEUE_BUDGET: Duration = Duration::from_secs(1);

/// What the slow-lane tasks of all models share.
#[derive(Default)]
pub struct SlowLane {
    /// The running tasks. They still have leases, so a drain waits for them.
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
    /// Starts a slow-lane task for the counters, or gives them back to Redis if the slow lane is
    /// full. `failure` is the error that has just made some of them suspects.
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
        // Suspects that have not failed on their own may be healthy. A task that has any takes its
        // permit from a separate semaphore, so that tasks whose counters are known to be stuck
        // cannot keep it from starting.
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
            // settled above, because they are no longer in the lease.
            self.give_back(&keys, outage.or(failure).as_ref()).await;
            drop(permit);
        }))
    }

    fn proven(&self, key: &Key) -> Option<Error> {
        self.memory().suspects.proven(key).cloned()
    }

    /// Returns a database session from the slow lane's quota, or `None` if no place becomes free in
    /// time.
    async fn slow_session(&self, is_stuck: bool) -> Result<Option<Session>> {
        let place = self.syncer.budget.slow_lane.take(is_stuck);
        match tokio::time::timeout(QUEUE_BUDGET, place).await {
            Ok(place) => self.syncer.database.start_session(Some(place)).await.map(Some),
            Err(_) => Ok(None),
        }
    }

    /// Flushes what it can of the counters, in three steps: a search among the suspects, a few
    /// quick retries of the locked rows, and a wait for each row that is still locked or slow.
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

    /// Flushes the rows one by one, waiting for each row's lock. A flush that skips locked rows
    /// would never get a row that the application locks all the time. Each row has a transaction of
    /// its own, because the wait may time out.
    async fn wait_for_rows(&self, rows: Vec<Vec<Counter>>) -> Result<()> {
        let give_up = Instant::now() + WAITING_BUDGET;
        for row in &rows {
            if Instant::now() >= give_up {
                break;
            }
            // Only one row that hangs is tried at a time, or such rows would use every connection.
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

    /// Orders the suspects for a search, with each row's counters together and known culprits last.
    /// The order is otherwise random, so that searches that run out of time do not all end at the
    /// same place.
    fn in_search_order(&self, suspects: Vec<Counter>) -> Vec<Counter> {
        let mut rows = by_row(suspects.into_iter());
        rows.sort_by_cached_key(|row| row.iter().all(|c| self.proven(&c.key).is_some()));
        rows.concat()
    }

    /// Flushes what can be flushed, and notes the culprits. Returns the counters that are locked.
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
        // A counter whose row is merely locked stops being a suspect, and is reported as locked.
        // But one that has timed out before stays a suspect, which keeps it out of the healthy
        // batches: its row may be locked by this syncer's own attempt that is still hanging.
        let mut cleared = flush.locked.iter().map(|counter| &counter.key).collect_vec();
        cleared.retain(|key| !matches!(self.proven(key), Some(Error::Timeout)));
        self.memory().suspects.clear(cleared.into_iter());
        self.learn(counters, &left, plan);
        Ok(flush.locked)
    }

    /// Gives the counters back to Redis, each with a delay and a cause. `failure` is the cause for
    /// the suspects that have not failed on their own.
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
