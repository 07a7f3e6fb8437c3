//! This module has the parts of the syncer process that belong to no single job: the state that all
//! jobs share, the task that starts their loops, and the health checks and metrics.
//!
//! Each pair of a Redis node and a model gets its own loops, so that a dead node or a locked table
//! delays nothing else. Several syncers can run without talking to each other. Redis divides the
//! work by leasing counters to one syncer at a time. If two syncers still flush the same delta, the
//! ledger ensures that it is applied only once.

mod budget;
mod health;
pub mod http;
mod metrics;
mod monitor;
pub mod supervise;

pub use health::Failures;
pub use metrics::{Tally, by_model};

use std::sync::Arc;

use counter_client::{Client, Key, Options};
use counter_connection::{Address, Primary, Router};

use crate::binding::{BindingState, ReviewLock};
use crate::config::{Config, ModelConfig};
use crate::db::{Database, own_tables};
use crate::error::Result;
use crate::flush::{FlushState, SlowLane};
use crate::isolate::Suspects;
use crate::load::LoadState;
use crate::redis::{Shard, TIMEOUT};
use crate::table::{TableCache, trial};
use budget::Budget;
use health::Health;
use metrics::Metrics;

/// The state that all tasks of the syncer process share, such as the config, the connections and
/// the models.
pub struct Syncer {
    pub config: Config,
    pub router: Arc<Router>,
    pub database: Arc<Database>,
    pub models: Vec<Arc<Model>>,
    pub metrics: Metrics,
    pub health: Health,
    pub budget: Budget,
    /// The Redis client for commands that name a key. It sends each command to the node that holds
    /// the key.
    pub client: Client,
    pub review_lock: ReviewLock,
    pub slow_lane: SlowLane,
}

/// A model from the config, together with the state that the syncer keeps for it while running.
/// Each state field belongs to one part of the syncer: `table` to table inspection, `binding` to
/// the check that the model is counted in the right database, `flush` to flushes and `load` to
/// loads.
pub struct Model {
    pub config: Arc<ModelConfig>,
    pub table: TableCache,
    pub binding: BindingState,
    pub flush: FlushState,
    pub load: LoadState,
}

impl Syncer {
    /// Sets up a syncer, without connecting to anything yet.
    pub fn new(config: Config) -> Result<Arc<Self>> {
        let router = Router::new(config.redis()?.reading_config(), TIMEOUT);
        let (server, suspects) = (config.database()?, Suspects::default());
        let models = config.models.iter().cloned().map(Arc::new).map(|model| Model {
            table: TableCache::new(&model),
            binding: BindingState::new(),
            flush: FlushState::new(config.batch_size, suspects.share(config.models.len())),
            load: LoadState::new(),
            config: model,
        });
        let client = Client::with_router(Arc::clone(&router), Options::default());
        Ok(Arc::new(Self {
            client: client.with_prefix(&config.prefix)?,
            router,
            models: models.map(Arc::new).collect(),
            metrics: Metrics::new(
                server.facts().label,
                config.models.iter().map(|m| m.name.as_str()),
            ),
            database: Database::new(server, config.lease, Budget::connections(config.workers)),
            health: Health::default(),
            budget: Budget::new(config.workers),
            review_lock: ReviewLock::default(),
            slow_lane: SlowLane::default(),
            config,
        }))
    }

    /// Checks that every model's table is suitable for its config, and creates the ledger and
    /// rejects tables if they are missing.
    pub async fn prepare_tables(&self) -> Result<()> {
        let mut session = self.database.session().await?;
        for model in &self.models {
            model.table.inspect(&mut session).await?.require_usable()?;
        }
        own_tables::ensure(&mut session).await
    }

    /// Checks the models' tables and creates the syncer's own, by calling
    /// [`prepare_tables`](Self::prepare_tables). Then fails if the database user lacks a privilege
    /// to write to any of them. A server that is read-only at the moment is not an error, because
    /// loads still work, and flushes can wait.
    pub async fn prepare_to_write(&self) -> Result<()> {
        self.prepare_tables().await?;
        let unless_passing =
            |trial: Result<()>| trial.or_else(|e| if e.lacks_grant() { Err(e) } else { Ok(()) });
        for model in &self.models {
            let mut session = self.database.session().await?;
            let table = model.table.get(&mut session).await?;
            unless_passing(trial::try_table(&mut session, &table).await)?;
        }
        for name in own_tables::names() {
            unless_passing(trial::try_own_table(&mut self.database.session().await?, name).await)?;
        }
        Ok(())
    }

    /// Returns the current Redis primaries. A primary that a failover has replaced is left out,
    /// even if it still has deltas. The `handover` module flushes those deltas separately.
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

    pub fn shard(&self, address: &Address) -> Shard {
        Shard { node: self.router.node(address), prefix: Arc::clone(&self.config.prefix) }
    }

    pub fn model(&self, name: &str) -> Option<&Arc<Model>> {
        self.models.iter().find(|model| model.config.name == name)
    }

    pub fn tally(&self) -> Tally {
        self.metrics.tally(self.models.iter().map(|model| model.config.name.as_str()))
    }

    /// Returns a key for display: with the prefix that it has in Redis, and with unprintable bytes
    /// escaped.
    pub fn shown(&self, key: &Key) -> String {
        self.config.shown(key)
    }

    pub fn failures(&self, node: Option<&Shard>, job: String) -> Failures<'_> {
        let redis = node.map_or("redis".to_owned(), |node| format!("redis {}", node.address));
        Failures::new(&self.health, &self.metrics, redis, job)
    }
}
