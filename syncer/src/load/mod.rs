//! A load reads the columns of cold counters from the database and gives them to Redis. Loads run
//! independently of flushes.
//!
//! Each model has one loop per Redis node. The loop waits until Redis hands it a batch of cold
//! counters, called a *lease*. It waits through its own [`Loader`], or through a [`Desk`], which is
//! a connection that several models share. It then reads the columns with [`snapshot()`], and sends
//! their values to Redis.

mod desk;
mod loader;
mod snapshot;
pub mod verify;

pub use snapshot::{Loaded, snapshot};

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use counter_client::Key;
use counter_protocol::Answer;
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::binding::database_of;
use crate::daemon::{Failures, Model, Syncer, by_model};
use crate::db::Session;
use crate::error::{Error, Result};
use crate::isolate::{Attempt, Job, Plan, probe, work_through};
use crate::ledger::Counter;
use crate::redis::{Lease, Shard};
use desk::Desk;
use loader::Loader;

/// The maximum number of connections to one Redis node that wait for counters to load. If there are
/// more models than this, several models share a connection.
const LINKS_PER_NODE: usize = 8;
const BLOCK: Duration = Duration::from_secs(5);
/// After the query for a batch of counters has failed, how long a load may retry parts of the batch
/// to find the rows that cause the failure. The time is short, because the clients that asked for
/// the counters do not wait long.
const SEARCH_BUDGET: Duration = Duration::from_millis(500);
/// If a model's read from the database takes this long, the model counts as stuck, even if the read
/// succeeds. Stuck models get only a limited share of the database connections.
const SLOW_READ: Duration = Duration::from_secs(1);
const LOG_EVERY: Duration = Duration::from_secs(60);

/// What the load loops of one model share, across all nodes.
pub struct LoadState {
    /// The permits that limit how many of the model's reads may use, or wait for, a database
    /// connection at a time.
    readers: Semaphore,
    /// Whether the model's last read from the database failed or was slow. If so, the next read
    /// says so to [`Quota::take`](crate::db::Quota::take), which hands out the database
    /// connections, and gives such models only a limited share of them.
    is_stuck: AtomicBool,
    /// When the syncer last logged that it cannot read a row of this model.
    unreadable_logged: Mutex<Option<Instant>>,
}

impl LoadState {
    pub fn new() -> Self {
        Self {
            readers: Semaphore::new(2),
            is_stuck: false.into(),
            unreadable_logged: Mutex::default(),
        }
    }
}

/// Divides the models into groups. The models of a group share one connection to each Redis node,
/// on which they wait for cold counters to load.
pub fn groups(models: &[Arc<Model>]) -> impl Iterator<Item = Vec<Arc<Model>>> {
    (0..models.len().min(LINKS_PER_NODE))
        .map(|first| models[first..].iter().step_by(LINKS_PER_NODE).cloned().collect())
}

/// Loads the cold counters that one Redis node asks for, and never returns. It serves the models in
/// `models`, which are one of the [`groups`] that share a connection to the node.
pub async fn run(syncer: &Syncer, models: &[Arc<Model>], node: &Shard) {
    let desk = Desk::new(node, models.len(), BLOCK);
    let shared = (models.len() > 1).then_some(&desk);
    let loops = models.iter().map(|model| run_model(syncer, model, node, shared));
    tokio::join!(desk.run(), join_all(loops));
}

async fn run_model(syncer: &Syncer, model: &Arc<Model>, node: &Shard, desk: Option<&Desk<'_>>) {
    let mut failures = syncer.failures(Some(node), format!("loads of {}", model.config.name));
    loop {
        let Err(error) = serve(syncer, model, node, desk, &mut failures).await;
        model.binding.doubt(&error);
        tokio::time::sleep(failures.note(&error)).await;
    }
}

async fn serve(
    syncer: &Syncer,
    model: &Arc<Model>,
    node: &Shard,
    desk: Option<&Desk<'_>>,
    failures: &mut Failures<'_>,
) -> Result<Infallible> {
    let name = &model.config.name;
    let backlog = node.backlog(Some(name)).await?;
    // Redis makes clients wait for a cold counter's value only once a syncer has asked for counters
    // to load. The clients would wait in vain if the table cannot be read. So the syncer tests the
    // table before it first asks.
    {
        let _permit = model.load.readers.acquire().await;
        let probed = probe::<Read>(model, &mut session(syncer, model).await?).await;
        model.load.is_stuck.store(probed.is_err(), Ordering::Relaxed);
        probed?;
    }
    let mut loader = Loader::new(node, &backlog, syncer.router.is_cluster());
    let (Some(desk), true) = (desk, backlog.protocol.loads_several_models()) else {
        let mut loader = loader.on_own_link().await?;
        loop {
            let block = if failures.any() { Duration::from_millis(1) } else { BLOCK };
            let lease =
                loader.next(&[name], &database_of(syncer, model).await?, Some(block)).await?;
            answer(syncer, model, &mut loader, lease).await?;
            failures.clear();
        }
    };
    loop {
        // `desk` asks Redis for cold counters on behalf of several models in one command. If Redis
        // refuses that command, the error does not show which model caused it. So each model first
        // asks on its own, and does so again after every such refusal. The model at fault fails
        // here, and so stays out of the shared command.
        let mut lease = loader.next(&[name], &database_of(syncer, model).await?, None).await?;
        loop {
            answer(syncer, model, &mut loader, lease).await?;
            loader.send_answers().await?;
            failures.clear();
            lease = match desk.next(name, database_of(syncer, model).await?).await {
                Err(Error::Redis(counter_client::Error::Refused { .. })) => break,
                lease => lease?,
            };
        }
    }
}

/// Reads from the database the columns of the cold counters that Redis has handed out in `lease`,
/// if any. It queues the values in `loader`, which sends them to Redis later.
async fn answer(
    syncer: &Syncer,
    model: &Model,
    loader: &mut Loader<'_>,
    lease: Option<Lease>,
) -> Result<()> {
    let loads = syncer.metrics.loads.get_or_create(&by_model(&model.config.name)).clone();
    let Some(Lease { token, counters, .. }) = lease else { return Ok(()) };
    let found = match read(syncer, model, &counters).await {
        Ok(found) => found,
        Err(error) => {
            loader.finish(&token);
            // This tells Redis that the syncer has given up loading these counters. An error in
            // doing so is ignored, because Redis gives up on the load by itself after a few
            // seconds.
            let _ = loader.send_answers().await;
            return Err(error);
        }
    };
    for (Counter { key, .. }, found) in counters.iter().zip(found) {
        match found {
            Loaded::Value(value) => loader.fill(&token, key, value.into()),
            Loaded::Uncacheable(value) => loader.answer_once(&token, key, value),
            Loaded::Missing => loader.fill(&token, key, Answer::Missing),
            Loaded::Unknown => continue,
        }
        loads.inc();
    }
    loader.finish(&token);
    Ok(())
}

async fn session(syncer: &Syncer, model: &Model) -> Result<Session> {
    let is_stuck = model.load.is_stuck.load(Ordering::Relaxed);
    syncer.database.session_in(&syncer.budget.loads, is_stuck).await
}

/// The `Job` that reads the columns of cold counters from the database. It collects the result for
/// each counter's key.
#[derive(Default)]
struct Read(HashMap<Key, Loaded>);

impl Job for Read {
    type Item = Counter;
    const WRITES: bool = false;

    async fn attempt(&mut self, on: Attempt<'_>, counters: &[Counter]) -> Result<()> {
        let found = snapshot(on.session, on.table, counters).await?;
        self.0.extend(counters.iter().map(|counter| counter.key.clone()).zip(found));
        Ok(())
    }
}

/// Reads from the database what Redis should cache for each counter. If a counter's row cannot be
/// read, its result is [`Loaded::Unknown`].
pub async fn read(syncer: &Syncer, model: &Model, counters: &[Counter]) -> Result<Vec<Loaded>> {
    let _permit = model.load.readers.acquire().await;
    let mut session = session(syncer, model).await?;
    let (mut read, plan) =
        (Read::default(), Plan { search_for: Some(SEARCH_BUDGET), ..Plan::THOROUGH });
    let started = Instant::now();
    let left = work_through(model, &mut session, &mut read, counters, plan).await;
    model.load.is_stuck.store(left.is_err() || started.elapsed() >= SLOW_READ, Ordering::Relaxed);
    let left = left?;
    if let Some((at, error)) = left.culprits.first() {
        syncer.metrics.error(error);
        let mut logged = model.load.unreadable_logged.lock();
        if logged.is_none_or(|time| time.elapsed() > LOG_EVERY) {
            *logged = Some(Instant::now());
            tracing::warn!(key = %counters[*at].key, %error, "a counter cannot be loaded, and reads as nil");
        }
    }
    Ok(counters
        .iter()
        .map(|counter| read.0.get(&counter.key).copied().unwrap_or(Loaded::Unknown))
        .collect())
}
