//! This module has the loop that flushes one model on one Redis node.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::batch::Batch;
use super::{FlushLease, Wanted};
use crate::binding;
use crate::config::Schedule;
use crate::daemon::{Model, Syncer};
use crate::error::{Error, Result};
use crate::redis::{Backlog, Shard};

/// The length of a round: how long a flusher keeps flushing before it looks again at its schedule
/// and at what is pending in Redis.
const ROUND: Duration = Duration::from_secs(2);
/// How long a flusher waits before it asks Redis again for dirty counters that it could not get,
/// because their rows were locked or another syncer was flushing them.
pub const RECHECK: Duration = Duration::from_millis(200);
/// A model with at least this many dirty counters has a large backlog. To save time, a flush may
/// then add to the columns without reading their new values.
const BACKLOG: u64 = 50_000;
const DELAY_PER_WAITING_COUNTER: Duration = Duration::from_micros(50);
const MAX_EXTRA_DELAY: Duration = Duration::from_secs(300);

/// The state of the loop that flushes one model on one Redis node. The loop works in *rounds* of
/// about two seconds at most, in which several workers flush batch after batch.
pub struct Flusher {
    syncer: Arc<Syncer>,
    model: Arc<Model>,
    node: Shard,
    /// Whether the previous round (a time-limited spell of flushing) had no error, and was still
    /// busy when its time ran out. If so, the next round starts all workers at once. Otherwise it
    /// first tries a single batch.
    in_full_flow: bool,
}

impl Flusher {
    pub fn new(syncer: &Arc<Syncer>, model: &Arc<Model>, node: &Shard) -> Self {
        Self {
            syncer: Arc::clone(syncer),
            model: Arc::clone(model),
            node: node.clone(),
            in_full_flow: false,
        }
    }

    /// Flushes the model's pending deltas whenever its configured schedule says so, until `stop` is
    /// cancelled. A failed flush is retried without waiting for the next scheduled time.
    pub async fn run(mut self, stop: CancellationToken) {
        let (syncer, config) = (Arc::clone(&self.syncer), Arc::clone(&self.model.config));
        let mut failures = syncer.failures(Some(&self.node), format!("flush of {}", config.name));
        let mut next_tick = Instant::now() + config.schedule.until_next();
        let mut mark = None;
        while !stop.is_cancelled() {
            let step = async {
                let backlog = self.node.backlog(Some(&config.name)).await?;
                if Instant::now() >= next_tick {
                    next_tick = Instant::now() + config.schedule.until_next();
                    mark = Some(backlog.mark);
                }
                // A flush takes the deltas up to `mark`, which is a timestamp in microseconds.
                // Until the first scheduled flush sets it, only the deltas that have already waited
                // for a whole flush interval are due.
                let mark = *mark.get_or_insert(match config.schedule {
                    Schedule::Every(interval) => {
                        backlog.mark.saturating_sub(interval.as_micros() as u64)
                    }
                    Schedule::Cron(_) => 0,
                });
                if !backlog.has_up_to(&config.name, mark) {
                    return Ok(Duration::MAX);
                }
                Ok(if self.round(&backlog, mark, &stop).await? { Duration::ZERO } else { RECHECK })
            };
            let pause = match step.await {
                Ok(pause) => {
                    failures.clear();
                    pause.min(next_tick.saturating_duration_since(Instant::now()))
                }
                Err(error) => failures.note(&error),
            };
            stop.run_until_cancelled(sleep(pause)).await;
        }
    }

    /// Flushes batch after batch for a limited time. It takes the deltas up to `mark`, a timestamp
    /// that orders the node's deltas. Returns whether Redis handed out any counters.
    pub async fn round(
        &mut self,
        backlog: &Backlog,
        mark: u64,
        stop: &CancellationToken,
    ) -> Result<bool> {
        if !backlog.primary {
            return Err(Error::Config(format!(
                "{} is a replica: only a primary can be drained",
                self.node.address
            )));
        }
        binding::bind_if_former(&self.syncer, &self.node, backlog, &self.model).await?;
        let end = Instant::now() + ROUND;
        let was_flowing = std::mem::take(&mut self.in_full_flow);
        let work = async {
            // A single batch is flushed before all workers start, so that a table whose writes fail
            // or hang ties up only one worker.
            if !was_flowing {
                let count = self.count(backlog);
                let leased = self.batch(backlog, mark).await?;
                if leased < count {
                    return Ok(leased > 0);
                }
            }
            let worker = || async {
                while Instant::now() < end
                    && !stop.is_cancelled()
                    && self.batch(backlog, mark).await? > 0
                {}
                Ok(true)
            };
            let results = join_all((0..self.syncer.config.workers).map(|_| worker())).await;
            results.into_iter().try_fold(true, |_, result: Result<bool>| result)
        };
        let result = work.await;
        self.in_full_flow = result.is_ok() && Instant::now() >= end;
        result
    }

    fn count(&self, backlog: &Backlog) -> usize {
        self.model.flush.memory.lock().batch_size.get().min(backlog.max_batch)
    }

    /// Leases (reserves) one batch of dirty counters from Redis, and flushes it. Returns how many
    /// counters were leased.
    async fn batch(&self, backlog: &Backlog, mark: u64) -> Result<usize> {
        let (syncer, name) = (&self.syncer, &self.model.config.name);
        let database = binding::database_of(syncer, &self.model).await?;
        let is_stuck = self.model.flush.memory.lock().is_stuck;
        // The database session is opened before any counters are leased (reserved) from Redis, so
        // that none are reserved while the database is unreachable.
        let mut session = syncer.database.session_in(&syncer.budget.flushes, is_stuck).await?;
        let wanted = Wanted::up_to(&syncer.config, name, mark);
        let wanted = Wanted { database: Some(&database), count: self.count(backlog), ..wanted };
        let drain = FlushLease::take(&self.node, backlog, &wanted);
        let drained = syncer.budget.wait_for_redis(&self.node.address, &mut session, drain).await;
        let Some((lease, counters)) = drained.inspect_err(|e| self.model.binding.doubt(e))? else {
            return Ok(0);
        };
        let waiting = u32::try_from(backlog.of(name).leased).unwrap_or(u32::MAX);
        let batch = Batch {
            syncer: Arc::clone(syncer),
            model: Arc::clone(&self.model),
            lease,
            is_backlog: backlog.of(name).dirty >= BACKLOG,
            extra_delay: (DELAY_PER_WAITING_COUNTER * waiting).min(MAX_EXTRA_DELAY),
        };
        let leased = counters.len();
        batch.settle(session, counters).await.map(|()| leased)
    }
}
