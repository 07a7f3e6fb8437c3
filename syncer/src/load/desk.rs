//! A *desk* is one Redis connection that several models share to wait for cold counters to load. It
//! hands each lease that it gets to the loop of the lease's model.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use super::loader::Loader;
use crate::binding::Location;
use crate::error::Result;
use crate::redis::{Lease, Shard};

/// The shortest and the longest time that `COUNTER.LOAD` blocks while some of the models that share
/// the connection are busy, and so are not named in the command. A model that becomes ready cannot
/// be added to a command that is already blocked. So each command blocks only for as long as it has
/// been since a model last stopped waiting, within these limits, and the model soon gets into the
/// next command.
const SHORT_BLOCK: [Duration; 2] = [Duration::from_millis(2), Duration::from_millis(100)];

/// A Redis connection that several models share to wait for cold counters to load. It asks Redis
/// only on behalf of the models that are ready for more work. So a model that is slow or failing
/// delays no other, and gets no second lease while it works on one.
pub struct Desk<'a> {
    node: &'a Shard,
    /// How many models share this connection.
    models: usize,
    /// How long a model waits for a lease.
    block: Duration,
    waiting: Mutex<BTreeMap<String, Waiter>>,
    arrivals: Notify,
}

/// A model that is waiting to be leased cold counters to load.
struct Waiter {
    database: Location,
    since: Instant,
    reply: oneshot::Sender<Result<Option<Lease>>>,
}

impl<'a> Desk<'a> {
    pub fn new(node: &'a Shard, models: usize, block: Duration) -> Self {
        Self { node, models, block, waiting: Mutex::default(), arrivals: Notify::new() }
    }

    /// Waits a while for a lease on cold counters of `model`, and returns `None` if none comes. One
    /// Redis command asks for all waiting models, so an error from Redis may have been caused by
    /// another model.
    pub async fn next(&self, model: &str, database: Location) -> Result<Option<Lease>> {
        let (reply, answer) = oneshot::channel();
        let waiter = Waiter { database, since: Instant::now(), reply };
        self.waiting.lock().insert(model.to_owned(), waiter);
        self.arrivals.notify_one();
        answer.await.unwrap_or(Ok(None))
    }

    /// Fetches leases for the waiting models, for ever. The desk connects to the node only once a
    /// model is waiting.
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

    /// Waits until some model is waiting for a lease, and returns the database of the first such
    /// model.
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
        // `in_cluster` is passed as false, because it matters only for sending loaded values to
        // Redis, and this loader only fetches leases.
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
            // channels, which tells them that there is no lease.
            if waiting.extract_if(.., |_, waiter| waiter.since.elapsed() >= self.block).count() > 0
            {
                last_departure = Instant::now();
            }
        }
    }

    /// Returns the waiting models that are bound to `database`. One `COUNTER.LOAD` can name only
    /// one database, so the other models are left out. Models differ in their database only until
    /// their bindings are next checked.
    fn models_waiting_for(&self, database: &Location) -> Vec<String> {
        let waiting = self.waiting.lock();
        let models = waiting.iter().filter(|(_, waiter)| waiter.database == *database);
        models.map(|(model, _)| model.clone()).collect()
    }
}
