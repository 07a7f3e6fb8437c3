//! The load lane of one model on one node: answers misses at once, whatever the flushes are doing.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use counter_client::Key;

use super::recover::{Job, Plan, probe, work_through};
use super::{Model, Syncer};
use crate::error::Result;
use crate::health::Failures;
use crate::ledger::Counter;
use crate::metrics::by_model;
use crate::protocol::{Column, Loader, Shard};
use crate::store::{self, Loaded, Locking, Session, Table};

const BLOCK: Duration = Duration::from_secs(5);
/// Readers do not wait long, so neither does the search for a row that cannot be read.
const SEARCH_BUDGET: Duration = Duration::from_millis(500);
const LOG_EVERY: Duration = Duration::from_secs(60);

pub async fn run(syncer: &Syncer, model: &Arc<Model>, node: &Shard) {
    let mut failures = syncer.failures(Some(node), format!("loads of {}", model.config.name));
    loop {
        let Err(error) = serve(syncer, model, node, &mut failures).await;
        model.doubt(&error);
        tokio::time::sleep(failures.note(&error)).await;
    }
}

async fn serve(
    syncer: &Syncer,
    model: &Arc<Model>,
    node: &Shard,
    failures: &mut Failures<'_>,
) -> Result<Infallible> {
    // Asking for loads makes readers wait for them, so first make sure that they can be answered.
    {
        let _turn = model.load_lane.acquire().await;
        probe::<Read>(model, &mut syncer.database.session().await?).await?;
    }
    let name = &model.config.name;
    let mut loader = Loader::open(node, name, syncer.router.is_cluster()).await?;
    let loads = syncer.metrics.loads.get_or_create(&by_model(name)).clone();
    loop {
        let block = if failures.any() { Duration::from_millis(1) } else { BLOCK };
        let database = syncer.claim(model).await?;
        if let Some(lease) = loader.next(&database, block).await? {
            let found = match read(syncer, model, &lease.counters).await {
                Ok(found) => found,
                Err(error) => {
                    loader.abandon(&lease.token).await;
                    return Err(error);
                }
            };
            for (counter, found) in lease.counters.iter().zip(found) {
                let (token, key) = (&lease.token, &counter.key);
                match found {
                    Loaded::Value(value) => loader.fill(token, key, Column::Value(value)),
                    Loaded::Uncacheable(value) => loader.answer_once(token, key, value),
                    Loaded::Missing => loader.fill(token, key, Column::Missing),
                    Loaded::Unknown => continue,
                }
                loads.inc();
            }
            loader.finish(&lease.token);
        }
        failures.clear();
    }
}

#[derive(Default)]
struct Read(HashMap<Key, Loaded>);

impl Job for Read {
    type Item = Counter;
    const WRITES: bool = false;

    async fn attempt(
        &mut self,
        session: &mut Session<'_>,
        table: &Table,
        counters: &[Counter],
        _: Locking,
    ) -> Result<()> {
        let found = store::snapshot(session, table, counters).await?;
        self.0.extend(counters.iter().map(|counter| counter.key.clone()).zip(found));
        Ok(())
    }
}

/// A counter whose row cannot be read is [`Loaded::Unknown`].
pub(super) async fn read(
    syncer: &Syncer,
    model: &Model,
    counters: &[Counter],
) -> Result<Vec<Loaded>> {
    let _turn = model.load_lane.acquire().await;
    let mut session = syncer.database.session().await?;
    let (mut read, plan) =
        (Read::default(), Plan { search_for: Some(SEARCH_BUDGET), ..Plan::THOROUGH });
    let left = work_through(model, &mut session, &mut read, counters, plan).await?;
    if let Some((at, error)) = left.culprits.first() {
        syncer.metrics.error(error);
        let mut logged = model.unreadable_logged.lock();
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
