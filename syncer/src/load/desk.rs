//! A *desk* is one Redis connection on which several models wait for cold counters to load. Redis
//! hands out such counters in *leases*: batches of one model's counters that it reserves for this
//! syncer. The desk passes each lease to the loop that loads that model.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use super::loader::Loader;
use crate::binding::Location;
use crate::error::Result;
use crate::redis::{Lease, Shard};

/// The shortest and the longest time for which `COUNTER.LOAD` blocks while some models are busy.
///
/// That command waits for cold counters on behalf of several models, but names only those that are
/// ready for more work. A busy model that becomes ready cannot join a command that is already
/// blocked, so the command must return soon. Within these limits, it blocks for as long as the time
/// that has passed since a model last became busy or gave up waiting.
const SHORT_BLOCK: [Duration; 2] = [Duration::from_millis(2), Duration::from_millis(100)];

/// A Redis connection on which several models wait for cold counters to load. It asks Redis only on
/// behalf of the models that are ready for more work. So a model that is slow or failing delays no
/// other model, and gets no second batch of counters while it is still loading one.
pub struct Desk<'a> {
    node: &'a Shard,
    /// How many models share this connection.
    models: usize,
    /// How long a model waits for cold counters to load, before it is told that there are none.
    block: Duration,
    waiting: Mutex<BTreeMap<String, Waiter>>,
    arrivals: Notify,
}

/// A model that is waiting for Redis to hand it cold counters to load.
struct Waiter {
    database: Location,
    since: Instant,
    reply: oneshot::Sender<Result<Option<Lease>>>,
}

impl<'a> Desk<'a> {
    pub fn new(node: &'a Shard, models: usize, block: Duration) -> Self {
        Self { node, models, block, waiting: Mutex::default(), arrivals: Notify::new() }
    }

    /// Waits a while for a lease: a batch of the model's cold counters that Redis reserves for this
    /// syncer to load. Returns `None` if no lease comes. One Redis command asks on behalf of all
    /// waiting models, so an error from Redis may have been caused by another model.
    pub async fn next(&self, model: &str, database: Location) -> Result<Option<Lease>> {
        let (reply, answer) = oneshot::channel();
        let waiter = Waiter { database, since: Instant::now(), reply };
        self.waiting.lock().insert(model.to_owned(), waiter);
        self.arrivals.notify_one();
        answer.await.unwrap_or(Ok(None))
    }

    /// Asks Redis for cold counters on behalf of the waiting models, and passes each batch to its
    /// model. It never returns. It connects to the Redis node only once a model is waiting.
    pub async fn run(&self) {
        loop {
            self.await_waiter().await;
            let Err(error) = self.serve().await;
            for waiter in std::mem::take(&mut *self.waiting.lock()).into_values() {
                let _ = waiter.reply.send(Err(error.clone()));
            }
            tokio::time::sleep(SHORT_BLOCK[1]).await;
        }
    }

    /// Waits until at least one model is waiting for cold counters to load. Returns the database of
    /// the first waiting model.
    async fn await_waiter(&self) -> Location {
        loop {
            if let Some(waiter) = self.waiting.lock().values().next() {
                return waiter.database.clone();
            }
            self.arrivals.notified().await;
        }
    }

    async fn serve(&self) -> Result<Infallible> {
        let backlog = self.node.backlog(None).await?;
        // The last argument, `in_cluster`, matters only for sending loaded values to Redis. This
        // `Loader` only asks which counters need loading, so `false` is fine even in a cluster.
        let mut loader = Loader::new(self.node, &backlog, false).on_own_link().await?;
        let mut last_departure = Instant::now();
        loop {
            let database = self.await_waiter().await;
            let models = self.models_waiting_for(&database);
            let block = if models.len() == self.models {
                self.block
            } else {
                last_departure.elapsed().clamp(SHORT_BLOCK[0], SHORT_BLOCK[1])
            };
            let lease = loader.next(&models, &database, Some(block)).await?;

            let mut waiting = self.waiting.lock();
            if let Some(lease) = lease
                && let Some(waiter) = lease.model().and_then(|model| waiting.remove(model))
            {
                let _ = waiter.reply.send(Ok(Some(lease)));
                last_departure = Instant::now();
            }
            // The models that have waited their full time are removed. That drops their reply
            // channels, which tells them that there is nothing to load.
            if waiting.extract_if(.., |_, waiter| waiter.since.elapsed() >= self.block).count() > 0
            {
                last_departure = Instant::now();
            }
        }
    }

    /// Returns the waiting models that belong to `database`. The other models are left out, because
    /// one `COUNTER.LOAD` command can name only one database. Models disagree about the database
    /// only briefly, until the syncer next checks which database each belongs to.
    fn models_waiting_for(&self, database: &Location) -> Vec<String> {
        let waiting = self.waiting.lock();
        let models = waiting.iter().filter(|(_, waiter)| waiter.database == *database);
        models.map(|(model, _)| model.clone()).collect()
    }
}
