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
use crate::plan::{Found, Reason};
use crate::protocol::{self, Column, Loader};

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
    let mut loader = Loader::open(node, name, syncer.router.is_cluster()).await?;
    let loads = syncer.metrics.loads.get_or_create(&by_model(name)).clone();
    loop {
        let block = if failures.any() { Duration::from_millis(1) } else { BLOCK };
        if let Some(lease) = loader.next(block).await? {
            let found = match read(syncer, model, &lease.counters).await {
                Ok(found) => found,
                Err(error) => {
                    protocol::nack(node, &lease.token, &[], Duration::ZERO).await;
                    *failed = lease.counters;
                    return Err(error);
                }
            };
            for (counter, found) in lease.counters.iter().zip(found) {
                let column = match found {
                    Found::Value(value, _) => Column::Value(value),
                    Found::Locked | Found::HeldUp | Found::Nowhere(Reason::UnknownColumn, _) => {
                        continue;
                    }
                    Found::Missing | Found::Nowhere(..) => Column::Missing,
                };
                loader.fill(&lease.token, &counter.key, column);
                loads.inc();
            }
            loader.finish(&lease.token);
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
