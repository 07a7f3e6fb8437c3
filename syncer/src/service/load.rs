//! The load lane of one model on one node: answers misses at once, whatever the flushes are doing.

use std::convert::Infallible;
use std::time::Duration;

use counter_client::connection::Node;

use super::{Model, Syncer};
use crate::error::Result;
use crate::health::Failures;
use crate::ledger::Counter;
use crate::metrics::by_model;
use crate::mysql;
use crate::plan::Found;
use crate::protocol;

const COUNT: usize = 500;
/// Short, because a counter in a load's lease cannot be flushed.
const LEASE: Duration = Duration::from_secs(3);
const BLOCK: Duration = Duration::from_secs(5);

pub async fn run(syncer: &Syncer, model: &Model, node: &Node) {
    let mut failures = syncer.failures(Some(node), format!("loads of {}", model.config.name));
    let mut failed = Vec::new();
    loop {
        let Err(error) = serve(syncer, model, node, &mut failures, &mut failed).await;
        tokio::time::sleep(failures.note(&error)).await;
    }
}

async fn serve(
    syncer: &Syncer,
    model: &Model,
    node: &Node,
    failures: &mut Failures<'_>,
    failed: &mut Vec<Counter>,
) -> Result<Infallible> {
    // Asking for loads makes readers wait for them, so first make sure that they can be answered.
    read(syncer, model, failed).await?;
    failed.clear();
    let name = &model.config.name;
    let count = COUNT.min(protocol::backlog(node, Some(name)).await?.max_batch);
    let link = node.open().await?;
    loop {
        let block = if failures.any() { Duration::from_millis(1) } else { BLOCK };
        if let Some(lease) = protocol::load(&link, name, count, LEASE, block).await? {
            let found = read(syncer, model, &lease.counters).await;
            let values =
                lease.counters.iter().zip(found.iter().flatten()).filter_map(|(counter, found)| {
                    match found {
                        Found::Value(value, _) => Some((&counter.key, Some(*value))),
                        Found::Missing | Found::Nowhere(..) => Some((&counter.key, None)),
                        Found::Locked | Found::HeldUp => None,
                    }
                });
            let values: Vec<_> = values.collect();
            protocol::fill(&link, &lease.token, &values).await?;
            syncer.metrics.loads.get_or_create(&by_model(name)).inc_by(values.len() as u64);
            if let Err(error) = found {
                *failed = lease.counters;
                return Err(error);
            }
        }
        failures.clear();
    }
}

pub(super) async fn read(
    syncer: &Syncer,
    model: &Model,
    counters: &[Counter],
) -> Result<Vec<Found>> {
    let _turn = model.load_lane.acquire().await;
    let mut session = syncer.database.session().await?;
    let mut repeats = 0;
    loop {
        let table = model.table(&mut session).await?;
        match mysql::snapshot(&mut session, &table, counters).await {
            Err(error) if model.repeats(&error, &mut repeats) => {}
            result => return result,
        }
    }
}
