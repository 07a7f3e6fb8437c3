//! One Redis connection that waits for the loads of several models, and hands each lease to its
//! model.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use super::loader::Loader;
use crate::binding::Location;
use crate::error::Result;
use crate::redis::{Lease, Shard};

/// The shortest and the longest time that a LOAD blocks while a model is away from the desk. A
/// returning model cannot join a LOAD that is already blocked. So each LOAD blocks only as long as
/// the model has been away, within these limits, and the model soon gets into the next.
const SHORT_BLOCK: [Duration; 2] = [Duration::from_millis(2), Duration::from_millis(100)];

/// A Redis connection that waits for the loads of several models. It asks only for the models that
/// are waiting at the desk, so one that is slow or failing delays no other, and gets no second
/// lease.
pub struct Desk<'a> {
    node: &'a Shard,
    /// How many models share the desk.
    models: usize,
    /// How long a model waits for a lease.
    block: Duration,
    waiting: Mutex<BTreeMap<String, Waiter>>,
    arrivals: Notify,
}

/// A model that is ready for a lease.
struct Waiter {
    database: Location,
    since: Instant,
    reply: oneshot::Sender<Result<Option<Lease>>>,
}

impl<'a> Desk<'a> {
    pub fn new(node: &'a Shard, models: usize, block: Duration) -> Self {
        Self { node, models, block, waiting: Mutex::default(), arrivals: Notify::new() }
    }

    /// Waits a while for a lease of the model. If Redis refuses, any waiting model may be the
    /// cause.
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

    /// Waits until a model is at the desk, and returns the database of the first such model.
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
        // The desk sends no answers, so it need not know whether the node is in a cluster.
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
            // Dropping a waiter tells it that there is no lease.
            if waiting.extract_if(.., |_, waiter| waiter.since.elapsed() >= self.block).count() > 0
            {
                last_departure = Instant::now();
            }
        }
    }

    /// Returns the waiting models that are bound to this database, because one LOAD can name only
    /// one. Models disagree on the database only until their next review.
    fn models_waiting_for(&self, database: &Location) -> Vec<String> {
        let waiting = self.waiting.lock();
        let models = waiting.iter().filter(|(_, waiter)| waiter.database == *database);
        models.map(|(model, _)| model.clone()).collect()
    }
}
