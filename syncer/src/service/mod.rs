//! The loops that move data between Redis and the database. Each node and model gets its own, so
//! that a dead node or a locked table holds up nothing else. Syncers never coordinate: leases
//! divide the work, and the ledger makes it harmless when they overlap.

mod batch;
mod budget;
pub mod claim;
pub mod drain;
mod flush;
mod handover;
pub mod http;
mod load;
mod load_desk;
mod model;
pub mod recount;
mod recover;
pub mod retry;
mod slow_lane;
pub mod stuck;
pub mod supervise;
mod suspects;
pub mod sweep;
pub mod verify;
mod watch;

use std::sync::Arc;
use std::time::Duration;

use counter_client::{Client, Key, Options};
use tokio_util::task::TaskTracker;

use budget::Budget;
pub use model::Model;
use suspects::Suspects;

use crate::config::Config;
use crate::connection::{Address, Primary, Router};
use crate::error::Result;
use crate::health::{Failures, Health};
use crate::metrics::{Metrics, Tally};
use crate::protocol::{self, Shard};
use crate::store::{Database, own_tables, trial};

/// What all loops of one process share: its config, its connections, and its models.
pub struct Syncer {
    pub config: Config,
    pub router: Arc<Router>,
    pub database: Database,
    pub models: Vec<Arc<Model>>,
    pub metrics: Metrics,
    health: Health,
    budget: Budget,
    client: Client,
    /// Held while models are being judged and bound.
    reviewing: tokio::sync::Mutex<()>,
    /// The tasks of the slow lanes, which still hold leases.
    stragglers: TaskTracker,
}

impl Syncer {
    /// Connects to nothing yet.
    pub fn new(config: Config) -> Result<Arc<Self>> {
        let router = Router::new(config.redis()?.reading_config(), protocol::TIMEOUT);
        let (server, connections) = (config.database()?, Budget::connections(config.workers));
        let suspects = Suspects::for_models(config.models.len());
        Ok(Arc::new(Self {
            client: Client::with_router(Arc::clone(&router), Options::default())
                .with_prefix(&config.prefix)?,
            router,
            reviewing: tokio::sync::Mutex::default(),
            database: Database::with_limit(Arc::clone(&server), config.lease, connections),
            models: config
                .models
                .iter()
                .zip(suspects)
                .map(|(model, suspects)| {
                    Arc::new(Model::new(model.clone(), config.batch_size, suspects))
                })
                .collect(),
            metrics: Metrics::new(
                server.label(),
                config.models.iter().map(|model| model.name.as_str()),
            ),
            health: Health::default(),
            budget: Budget::new(config.workers),
            stragglers: TaskTracker::new(),
            config,
        }))
    }

    /// Refuses tables that cannot be served, and creates our own.
    pub async fn prepare_tables(&self) -> Result<()> {
        let mut session = self.database.session().await?;
        for model in &self.models {
            model.inspect(&mut session).await?.require_usable()?;
        }
        own_tables::ensure(&mut session).await
    }

    /// [`prepare_tables`](Self::prepare_tables), and refuses a user that may not write. A server
    /// that takes no writes at the moment is accepted: loads work, and flushes wait.
    pub async fn prepare_to_write(&self) -> Result<()> {
        self.prepare_tables().await?;
        let unless_passing =
            |trial: Result<()>| trial.or_else(|e| if e.lacks_grant() { Err(e) } else { Ok(()) });
        for model in &self.models {
            let mut session = self.database.session().await?;
            let table = model.table(&mut session).await?;
            unless_passing(trial::try_table(&mut session, &table).await)?;
        }
        for name in own_tables::names() {
            unless_passing(trial::try_own_table(&mut self.database.session().await?, name).await)?;
        }
        Ok(())
    }

    /// The primaries that may hold deltas. One that has been replaced is left to `handover`.
    pub async fn primaries(&self) -> Result<Vec<Shard>> {
        if let Some(sentinels) = self.router.sentinels() {
            sentinels.rank().await;
        }
        let layout = self.router.refresh().await?;
        let is_replaced = |primary: &Primary| {
            primary.slots.is_empty() && (primary.failed || self.router.is_former(&primary.address))
        };
        let current = layout.primaries.iter().filter(|primary| !is_replaced(primary));
        Ok(current.map(|primary| self.shard(&primary.address)).collect())
    }

    fn shard(&self, address: &Address) -> Shard {
        Shard { node: self.router.node(address), prefix: Arc::clone(&self.config.prefix) }
    }

    pub fn model(&self, name: &str) -> Option<&Arc<Model>> {
        self.models.iter().find(|model| model.config.name == name)
    }

    pub fn tally(&self) -> Tally {
        self.metrics.tally(self.models.iter().map(|model| model.config.name.as_str()))
    }

    /// For the commands that are routed by key.
    fn client(&self) -> &Client {
        &self.client
    }

    /// A key as Redis holds it, escaped.
    pub fn shown(&self, key: &Key) -> String {
        self.config.shown(key)
    }

    fn failures(&self, node: Option<&Shard>, job: String) -> Failures<'_> {
        let redis = node.map_or("redis".to_owned(), |node| format!("redis {}", node.address));
        Failures::new(&self.health, &self.metrics, redis, job)
    }

    /// Repeats a job for ever, pausing for `period` after a success and backing off after a
    /// failure.
    async fn repeat<F: Future<Output = Result<()>>>(
        &self,
        node: Option<&Shard>,
        name: String,
        period: Duration,
        job: impl Fn() -> F,
    ) {
        let mut failures = self.failures(node, name);
        loop {
            let pause = match job().await {
                Ok(()) => {
                    failures.clear();
                    period
                }
                Err(error) => failures.note(&error),
            };
            tokio::time::sleep(pause).await;
        }
    }
}
