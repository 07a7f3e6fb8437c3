//! This module flushes one batch of counters that Redis has leased (reserved for a while) to this
//! syncer, and then reports the result to Redis. Counters that fail, or whose row is locked, go to
//! the slow lane: background tasks that retry them. So the worker can go on with the next batch.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use counter_client::Key;
use counter_protocol::Answer;
use parking_lot::MutexGuard;

use super::direct::flush_directly;
use super::lease::Refusal;
use super::transaction::{self, Flushed};
use super::{FlushLease, Memory};
use crate::cells::Fate;
use crate::compat::SHORT_ID;
use crate::daemon::{Model, Syncer};
use crate::db::{Locking, Session};
use crate::error::{Error, Result};
use crate::isolate::{Attempt, Job, Left, Plan, work_through};
use crate::ledger::Counter;
use crate::table::Table;

/// The smallest batch, in counters, for which the syncer tries a direct flush. A direct flush
/// updates the rows without reading them first. On a smaller batch it would save too little time.
const DIRECT_FROM: usize = 100;
/// How long Redis waits before it hands out a deferred counter again. A counter is deferred when a
/// flush leaves it in Redis on purpose, as when its column is gone.
const DEFERRED_DELAY: Duration = Duration::from_secs(1);
/// How long a worker waits, after its batch has failed, for a background task to find the counters
/// that caused the failure. Without this wait, the worker could take failing counters from Redis
/// faster than the background tasks can examine them.
const SEARCH_WAIT: Duration = Duration::from_secs(1);

/// One lease (a set of dirty counters that Redis has reserved for this syncer), with what is needed
/// to flush it.
#[derive(Clone)]
pub struct Batch {
    pub syncer: Arc<Syncer>,
    pub model: Arc<Model>,
    pub lease: FlushLease,
    /// Whether the Redis node has many more dirty counters of this model than this batch contains.
    pub is_backlog: bool,
    /// An extra delay for each counter that this batch gives back to Redis without flushing it.
    /// Redis waits that much longer before it hands the counter out again. The delay grows with the
    /// number of counters that are already being flushed or delayed, so that retries of failing
    /// counters never crowd out the healthy ones.
    pub extra_delay: Duration,
}

/// The [`Job`] that flushes counters of a batch. After each transaction it sends `COUNTER.ACK`,
/// which tells Redis that their deltas are flushed.
pub struct Flush<'a> {
    batch: &'a Batch,
    /// Whether the next attempt may be a direct flush, which writes without reading the rows first.
    /// Only a batch's first attempt may be direct, and only for counters that were not in a failed
    /// transaction before.
    may_be_direct: bool,
    /// The counters that the flush skipped because another transaction has locked their row.
    pub locked: Vec<Counter>,
}

impl Batch {
    pub(super) fn memory(&self) -> MutexGuard<'_, Memory> {
        self.model.flush.memory.lock()
    }

    /// Flushes the batch's counters, except for the suspects (counters that were in a failed
    /// transaction). Suspects, and counters whose row is locked, are passed to a background task
    /// that retries them. After an error for which no row is to blame, such as an outage, all
    /// counters that are not yet flushed go back to Redis.
    pub async fn settle(self, mut session: Session, counters: Vec<Counter>) -> Result<()> {
        let (mut suspects, mut fresh) = self.part_suspects(counters);
        session.leave_time_to_search();
        let mut flush = Flush { may_be_direct: fresh.len() >= DIRECT_FROM, ..Flush::new(&self) };
        let plan = Plan { search_for: None, ..Plan::THOROUGH };
        let left = work_through(&self.model, &mut session, &mut flush, &fresh, plan).await;
        drop(session);
        let locked = flush.locked;
        let left = match left {
            Ok(left) => left,
            Err(error) => {
                self.memory().is_stuck |= !matches!(error, Error::Redis(_));
                self.lease.give_back(&error).await;
                return Err(error);
            }
        };
        if !fresh.is_empty() {
            self.memory().is_stuck = left.unreached.is_some();
            self.learn(&fresh, &left, plan);
        }
        let Some((_, error)) = left.unreached else {
            self.hand_over(suspects, locked, None).await;
            return Ok(());
        };
        self.syncer.metrics.error(&error);
        suspects.append(&mut fresh);
        let search = self.hand_over(suspects, locked, Some(error.clone())).await.ok_or(error)?;
        let _ = tokio::time::timeout(SEARCH_WAIT, search).await;
        Ok(())
    }

    /// Splits the counters into two lists. The first has the suspects (counters that were in a
    /// failed transaction), and any counters that share a row with one. The second has the rest.
    fn part_suspects(&self, counters: Vec<Counter>) -> (Vec<Counter>, Vec<Counter>) {
        let Memory { suspects, .. } = &*self.memory();
        let keys = counters.iter().map(|counter| &counter.key);
        let rows: BTreeSet<Vec<u8>> =
            keys.filter(|key| suspects.get(key).is_some()).map(|key| key.id().into()).collect();
        counters.into_iter().partition(|counter| rows.contains(counter.key.id()))
    }

    /// Learns from an attempt to flush `counters`. `left` lists those that failed or were not
    /// reached. They are remembered as suspects, which later flushes keep apart from healthy
    /// counters. The model's batch size shrinks if the batch failed only because it was too big,
    /// and grows if the whole batch passed.
    pub fn learn(&self, counters: &[Counter], left: &Left, plan: Plan) {
        let mut memory = self.memory();
        // `fitting_size` is set if the batch failed but all of its smaller parts passed. That
        // proves that the batch was too big only if the flush skipped locked rows. Otherwise the
        // batch may have failed on a lock, and the parts may have passed just because that lock had
        // been released.
        if let Some(size) = left.fitting_size
            && plan.locking == Locking::Skip
        {
            let model = &self.model.config.name;
            tracing::info!(model, size, "larger batches fail: using this size for now");
            memory.batch_size.shrink_to(size);
            self.syncer.database.renew();
        } else if !counters.is_empty() && left.culprits.is_empty() && left.unreached.is_none() {
            memory.batch_size.grow();
        }
        for counter in left.unreached.iter().flat_map(|(range, _)| &counters[range.clone()]) {
            memory.suspects.note(&counter.key, None);
        }
        for (at, error) in &left.culprits {
            self.syncer.metrics.error(error);
            memory.suspects.note(&counters[*at].key, Some(error.clone()));
        }
    }

    /// Counts a committed flush in the metrics, and logs it.
    fn report(&self, counters: &[Counter], flushed: &Flushed, time: Duration) {
        let Flushed { tally, rows, is_direct, .. } = *flushed;
        let (model, node) = (&self.model.config.name, &self.lease.node.address);
        self.syncer.metrics.flushed(model, rows as usize, time);
        self.syncer.metrics.settled(model, tally);
        tracing::debug!(model, %node, counters = counters.len(), rows, is_direct, ?tally, "flushed");
        for (Counter { key, .. }, outcome) in counters.iter().zip(&flushed.outcomes).rev() {
            if let Fate::Rejected(reason, detail) = &outcome.fate {
                return tracing::warn!(
                    model, deltas = tally.rejected, %key, reason = reason.name(), detail,
                    "moved to counter_rejects: see `counter-syncer rejects list`"
                );
            }
        }
    }

    /// Reports a committed flush to Redis in two steps. First it invalidates the cached values of
    /// the keys in `outdated`, which the second step would not correct. Then it sends
    /// `COUNTER.ACK`, which makes Redis drop the flushed deltas of the counters in `settled`. The
    /// ACK comes last so that, if this syncer dies before it, Redis hands the counters out again
    /// and both steps are repeated.
    async fn acknowledge(
        &self,
        session: &mut Session,
        settled: &[(&Counter, Answer)],
        mut outdated: Vec<Key>,
    ) -> Result<()> {
        let (syncer, node) = (&self.syncer, &self.lease.node.address);
        // If a failover has replaced this node, the new primary never hears of this flush, because
        // only this node is told. The values that the new primary has cached for these counters are
        // then out of date, so they must be invalidated.
        if syncer.router.is_former(node) {
            outdated.extend(settled.iter().map(|(counter, _)| counter.key.clone()));
        }
        if !outdated.is_empty() {
            let invalidate = syncer.client.invalidate(&outdated);
            if let Err(error) = syncer.budget.wait_for_redis(node, session, invalidate).await {
                tracing::warn!(%error, "rows counted under another spelling or on a former primary may read stale until their next refresh");
            }
        }
        syncer.budget.wait_for_redis(node, session, self.lease.ack(settled)).await
    }
}

impl<'a> Flush<'a> {
    pub fn new(batch: &'a Batch) -> Self {
        Self { batch, may_be_direct: false, locked: Vec::new() }
    }

    /// Writes the counters to the database. It first tries a direct flush, which does not read the
    /// rows, if that is likely to succeed. If no direct flush is tried, or if it gives up, the
    /// ordinary flush locks and reads the rows and then writes them.
    async fn write(&mut self, on: Attempt<'_>, counters: &[Counter]) -> Result<Flushed> {
        let Batch { lease, is_backlog, .. } = self.batch;
        if std::mem::take(&mut self.may_be_direct)
            && on.table.suits_direct_flush(*is_backlog && lease.protocol.packs())
            && self.batch.memory().direct_tries.take()
        {
            let direct = flush_directly(on.session, on.table, counters, &lease.witnesses).await;
            self.batch.memory().direct_tries.note(matches!(direct, Ok(Some(_))));
            if let Some(flushed) = direct? {
                return Ok(flushed);
            }
        }
        transaction::flush(on, counters, &lease.witnesses).await
    }
}

impl Job for Flush<'_> {
    type Item = Counter;

    fn same_row(a: &Counter, b: &Counter) -> bool {
        a.key.id() == b.key.id()
    }

    async fn attempt(&mut self, on: Attempt<'_>, counters: &[Counter]) -> Result<()> {
        let (batch, began) = (self.batch, Instant::now());
        let Attempt { session, table, .. } = on;
        let flushed = self.write(Attempt { session, ..on }, counters).await?;
        batch.report(counters, &flushed, began.elapsed());

        let (mut settled, mut deferred) = (Vec::with_capacity(counters.len()), Vec::new());
        let delay = DEFERRED_DELAY + batch.extra_delay;
        for (at, counter @ Counter { key, .. }) in counters.iter().enumerate() {
            match flushed.outcomes[at].fate {
                Fate::Locked => self.locked.push(counter.clone()),
                Fate::Deferred => deferred.push((key, delay, why_deferred(table, &flushed, key))),
                _ => settled.push((counter, answer(table, &flushed, at, key))),
            }
        }
        batch.memory().suspects.clear(settled.iter().map(|(counter, _)| &counter.key));
        batch.acknowledge(session, &settled, flushed.stored_keys.into_values().collect()).await?;
        let (lease, refusals) = (&batch.lease, Refusal::grouped(deferred));
        batch
            .syncer
            .budget
            .wait_for_redis(&lease.node.address, session, lease.nack(&refusals))
            .await;
        Ok(())
    }
}

/// Returns what Redis should cache for a counter that has just been flushed. `at` is the counter's
/// position in the batch.
fn answer(table: &Table, flushed: &Flushed, at: usize, key: &Key) -> Answer {
    match flushed.outcomes[at].value {
        // The table spells this counter's id differently, say `Bob` for `bob`. Only the key with
        // the table's spelling may cache the value.
        _ if flushed.stored_keys.contains_key(&at) => Answer::Unknown,
        Some(value) => value.into(),
        None if flushed.is_direct => Answer::Added,
        None if table.model.column_of(key).is_some() => Answer::Missing,
        None => Answer::Unknown,
    }
}

/// Returns the reason why a flush has deferred a counter, that is, left it in Redis on purpose. The
/// `status` command shows this reason.
fn why_deferred(table: &Table, flushed: &Flushed, key: &Key) -> String {
    match (table.problem_of(key), &flushed.narrow_rejects) {
        (Some(problem), _) => problem.to_owned(),
        (_, Some(narrow)) if key.id().len() > SHORT_ID => narrow.to_string(),
        _ => "it waits for the retry of its reject".to_owned(),
    }
}
