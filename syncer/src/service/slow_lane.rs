//! The slow lane: counters of a lease that have failed before, or whose row is locked.

use std::sync::Arc;
use std::time::{Duration, Instant};

use counter_client::Key;
use itertools::Itertools;
use tokio::task::JoinHandle;

use super::batch::{Batch, Flush};
use super::recover::{Plan, work_through};
use crate::error::{Error, Result};
use crate::ledger::Counter;
use crate::protocol::Refusal;
use crate::store::{Locking, Session};

const LOCKED_DELAY: Duration = Duration::from_millis(200);
const LOCKED: &str = "its row is locked by another transaction";
/// A culprit is tried again after a tenth of the time that it has been failing, within these.
const CULPRIT_DELAY: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(30)];
/// Pauses before locked rows are tried again. Most locks, another worker's among them, are brief.
const BRIEF_PAUSES_MS: [u64; 3] = [10, 30, 80];
const SEARCH_BUDGET: Duration = Duration::from_secs(2);
const WAITING_BUDGET: Duration = Duration::from_secs(1);
/// How long counters wait for a connection of the slow lane, before they go back to Redis.
const QUEUE_BUDGET: Duration = Duration::from_secs(1);

impl Batch {
    /// Starts a task for the counters, or gives them back if the lane is full. `failure` is what
    /// has just made some of them suspects.
    pub(super) async fn hand_over(
        self,
        suspects: Vec<Counter>,
        locked: Vec<Counter>,
        failure: Option<Error>,
    ) -> Option<JoinHandle<()>> {
        let keys: Vec<Key> = suspects.iter().chain(&locked).map(|c| c.key.clone()).collect();
        if keys.is_empty() {
            return None;
        }
        // Healthy counters among the suspects must not queue behind those known to be stuck.
        let has_unproven = suspects.iter().any(|counter| self.proven(&counter.key).is_none());
        let lane = if has_unproven { &self.model.search_lane } else { &self.model.slow_lane };
        let Ok(permit) = Arc::clone(lane).try_acquire_owned() else {
            self.give_back(&keys, failure.as_ref()).await;
            return None;
        };
        Some(self.syncer.stragglers.clone().spawn(async move {
            let outage =
                self.work_slowly(suspects, locked, failure.as_ref(), has_unproven).await.err();
            outage.iter().for_each(|error| self.syncer.metrics.error(error));
            // Those that were settled have left the lease, so naming them does nothing.
            self.give_back(&keys, outage.or(failure).as_ref()).await;
            drop(permit);
        }))
    }

    fn proven(&self, key: &Key) -> Option<Error> {
        self.model.suspects.lock().get(key)?.proven.clone()
    }

    /// `None` if the slow lane stays full.
    async fn slow_session(&self, is_troubled: bool) -> Result<Option<Session<'_>>> {
        let place = self.syncer.budget.slow_lane.take(is_troubled);
        match tokio::time::timeout(QUEUE_BUDGET, place).await {
            Ok(place) => self.syncer.database.session_in(place).await.map(Some),
            Err(_) => Ok(None),
        }
    }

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

        // A row that the application locks all the time is never found free, so in the end its
        // counter queues for the lock. It does so alone, as it may wait in vain.
        let needs_time = |counter: &Counter| {
            matches!(self.proven(&counter.key), Some(Error::Contended | Error::Timeout))
        };
        locked.extend(suspects.into_iter().filter(needs_time));
        let mut locked = locked.into_iter().unique_by(|counter| counter.key.clone()).collect_vec();
        fastrand::shuffle(&mut locked);
        let give_up = Instant::now() + WAITING_BUDGET;
        for counter in locked.chunks(1).take_while(|_| Instant::now() < give_up) {
            // Rows that hang take turns, or they would keep every connection from the locked ones.
            let has_hung = matches!(self.proven(&counter[0].key), Some(Error::Timeout));
            let turn = has_hung.then(|| self.syncer.budget.hanging_row.try_acquire());
            if matches!(turn, Some(Err(_))) {
                continue;
            }
            let Some(mut session) = self.slow_session(true).await? else { break };
            let mut flush = Flush::new(self);
            let plan = Plan { locking: Locking::Wait, ..Plan::THOROUGH };
            let left = work_through(&self.model, &mut session, &mut flush, counter, plan).await?;
            for (at, error) in
                left.culprits.into_iter().filter(|(_, e)| matches!(e, Error::Timeout))
            {
                self.model.suspects.lock().note(&counter[at].key, Some(error));
            }
        }
        Ok(())
    }

    /// A row's counters together, and known culprits last. Otherwise at random, so that searches
    /// that run out of time do not all end at the same place.
    fn in_search_order(&self, suspects: Vec<Counter>) -> Vec<Counter> {
        let mut rows = suspects
            .into_iter()
            .into_group_map_by(|c| c.key.id().to_vec())
            .into_values()
            .collect_vec();
        rows.sort_by_cached_key(|row| row.iter().all(|c| self.proven(&c.key).is_some()));
        rows.concat()
    }

    /// Flushes what can be flushed, and notes the culprits. Returns the counters that are locked.
    async fn search(
        &self,
        session: &mut Session<'_>,
        counters: &[Counter],
        locking: Locking,
    ) -> Result<Vec<Counter>> {
        let size = self.model.batch_size.lock().get();
        let plan = Plan { locking, size, search_for: Some(SEARCH_BUDGET) };
        let mut flush = Flush::new(self);
        let left = work_through(&self.model, session, &mut flush, counters, plan).await?;
        // A lock that was released during the search looks like a part that was too big.
        if let Some(size) = left.fitting_size.filter(|_| locking == Locking::Skip) {
            tracing::info!(
                model = self.model.config.name,
                size,
                "larger batches fail: using this size for now"
            );
            self.model.batch_size.lock().shrink_to(size);
            self.syncer.database.renew();
        } else if !counters.is_empty() && left.culprits.is_empty() && left.unreached.is_none() {
            // A fault that ends during a search also looks like a limit. If only suspects are
            // pending then, no other batch would bring the size back.
            self.model.batch_size.lock().grow();
        }
        let mut suspects = self.model.suspects.lock();
        for counter in left.unreached.iter().flat_map(|(range, _)| &counters[range.clone()]) {
            suspects.note(&counter.key, None);
        }
        let locked = flush.locked;
        // What failed before is now merely locked, and is reported so. But a row that hangs may be
        // locked by the last attempt at it, and must stay out of the healthy batches.
        for Counter { key, .. } in &locked {
            if !suspects.get(key).is_some_and(|s| matches!(s.proven, Some(Error::Timeout))) {
                suspects.clear(key);
            }
        }
        for (at, error) in left.culprits {
            self.syncer.metrics.error(&error);
            suspects.note(&counters[at].key, Some(error));
        }
        Ok(locked)
    }

    /// `failure` is the cause for the suspects that have none of their own.
    async fn give_back(&self, keys: &[Key], failure: Option<&Error>) {
        let refusals = {
            let suspects = self.model.suspects.lock();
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
