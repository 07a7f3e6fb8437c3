//! Keeping a set of loops running for every primary, as primaries come and go.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use itertools::Itertools;
use parking_lot::Mutex;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::flush::Lane;
use super::stuck::StuckLog;
use super::{Syncer, claim, load, retry, sweep};
use crate::connection::Address;
use crate::error::Result;
use crate::metrics::{by_model, by_node};
use crate::protocol::{self, Shard};
use crate::store::rejects::{self, Filter};

const TOPOLOGY_PERIOD: Duration = Duration::from_secs(1);
const BACKLOG_PERIOD: Duration = Duration::from_secs(1);
const REJECTS_PERIOD: Duration = Duration::from_secs(10);

/// Waits until both servers answer. Fails if they say that waiting will not help.
pub async fn start(syncer: &Syncer) -> Result<()> {
    let mut failures = syncer.failures(None, "start-up".to_owned());
    loop {
        let redis = async {
            let nodes = syncer.primaries().await?;
            let probes = nodes.iter().map(|node| Box::pin(protocol::backlog(node, None)));
            if !nodes.is_empty() {
                futures_util::future::select_ok(probes).await?;
            }
            Ok(())
        };
        let error = match tokio::join!(syncer.prepare_to_write(), redis) {
            (Ok(()), Ok(())) => match claim::review(syncer, &syncer.models).await {
                Ok(()) => break,
                // The models that Redis has room for are served, and the others' lanes report this.
                Err(error) if error.is_refusal("LIMIT") => break,
                Err(error) => error,
            },
            (Err(error), _) | (_, Err(error)) if error.needs_operator() => error,
            (Err(error), _) | (_, Err(error)) => error,
        };
        if error.needs_operator() {
            return Err(error);
        }
        sleep(failures.note(&error)).await;
    }
    failures.clear();
    syncer.health.start();
    Ok(())
}

/// Runs a loop that can be dropped at any moment, until `stop`.
fn spawn(
    tasks: &TaskTracker,
    stop: &CancellationToken,
    work: impl Future<Output = ()> + Send + 'static,
) {
    tasks.spawn(stop.clone().run_until_cancelled_owned(work));
}

/// Serves until `stop`, then waits for the batches in flight.
pub async fn serve(syncer: &Arc<Syncer>, stop: &CancellationToken) {
    let tasks = TaskTracker::new();
    let s = Arc::clone(syncer);
    spawn(&tasks, stop, async move {
        s.repeat(None, "retry of rejects".into(), retry::PERIOD, || retry::due(&s, Duration::ZERO))
            .await
    });
    let s = Arc::clone(syncer);
    spawn(&tasks, stop, async move {
        let groups = Mutex::new(s.models.chunks(claim::MODELS_PER_PERIOD).cycle());
        s.repeat(None, "review of the models' database".into(), claim::PERIOD, || {
            claim::review(&s, groups.lock().next().unwrap_or_default())
        })
        .await
    });
    if syncer.config.metrics.is_some() {
        let s = Arc::clone(syncer);
        spawn(&tasks, stop, async move {
            s.repeat(None, "count of rejects".into(), REJECTS_PERIOD, || count_rejects(&s)).await
        });
    }
    for model in &syncer.models {
        let Some(deadline) = model.config.deadline.clone() else { continue };
        let (s, model) = (Arc::clone(syncer), Arc::clone(model));
        let name = format!("deadlines of {}", model.config.name);
        spawn(&tasks, stop, async move {
            s.repeat(None, name, sweep::PERIOD, || sweep::sweep(&s, &model, &deadline)).await
        });
    }

    let running: Mutex<HashMap<Address, CancellationToken>> = Mutex::default();
    let follow = || async {
        let nodes = syncer.primaries().await?;
        let mut running = running.lock();
        for (address, stop) in
            running.extract_if(|address, _| nodes.iter().all(|node| node.address != *address))
        {
            tracing::info!(node = %address, "no longer a primary");
            stop.cancel();
        }
        for node in nodes {
            running
                .entry(node.address.clone())
                .or_insert_with(|| start_node(syncer, &node, &tasks, stop.child_token()));
        }
        Ok(())
    };
    stop.run_until_cancelled(syncer.repeat(None, "topology".into(), TOPOLOGY_PERIOD, follow)).await;
    tasks.close();
    tasks.wait().await;
}

fn start_node(
    syncer: &Arc<Syncer>,
    node: &Shard,
    tasks: &TaskTracker,
    stop: CancellationToken,
) -> CancellationToken {
    let models = syncer.models.iter().map(|model| &model.config.name).join(",");
    tracing::info!(node = %node.address, models, "serving");
    for model in &syncer.models {
        tasks.spawn(Lane::new(syncer, model, node).run(stop.clone()));
    }
    for models in load::groups(&syncer.models) {
        let (s, node) = (Arc::clone(syncer), node.clone());
        spawn(tasks, &stop, async move { load::run(&s, &models, &node).await });
    }
    let (s, node, stopped) = (Arc::clone(syncer), node.clone(), stop.clone());
    tasks.spawn(async move {
        let (warned, stuck_log) = (Mutex::default(), Mutex::default());
        let name = format!("redis {}", node.address);
        stopped
            .run_until_cancelled(s.repeat(Some(&node), name, BACKLOG_PERIOD, || {
                watch(&s, &node, &warned, &stuck_log)
            }))
            .await;
        forget_gauges(&s, &node);
    });
    stop
}

/// No figure is better than an old one that looks current.
fn forget_gauges(syncer: &Syncer, node: &Shard) {
    let (metrics, address) = (&syncer.metrics, node.address.to_string());
    metrics.unconfigured_backlog.remove(&by_node(&address, None));
    for labels in syncer.models.iter().map(|model| by_node(&address, Some(&model.config.name))) {
        metrics.backlog.remove(&labels);
        metrics.lag_seconds.remove(&labels);
        metrics.stuck.remove(&labels);
    }
}

/// Updates a node's gauges, and warns once of stuck counters and of models that nobody here flushes.
async fn watch(
    syncer: &Syncer,
    node: &Shard,
    warned: &Mutex<BTreeSet<String>>,
    stuck_log: &Mutex<StuckLog>,
) -> Result<()> {
    let backlog =
        protocol::backlog(node, None).await.inspect_err(|_| forget_gauges(syncer, node))?;
    let mut stuck = protocol::stuck(node, &backlog).await?;
    let (metrics, address) = (&syncer.metrics, node.address.to_string());
    for model in &syncer.models {
        let name = &model.config.name;
        let (pending, labels) = (backlog.models.get(name), by_node(&address, Some(name)));
        metrics.backlog.get_or_create(&labels).set(pending.map_or(0, |p| p.dirty) as f64);
        metrics
            .lag_seconds
            .get_or_create(&labels)
            .set(pending.map_or(0.0, |p| backlog.age(p).as_secs_f64()));
        let stuck = stuck.remove(name).unwrap_or_default();
        metrics.stuck.get_or_create(&labels).set(stuck.count as f64);
        stuck_log.lock().update(node, name, &stuck);
        model.suspects.lock().prune();
        metrics.held_up_columns.get_or_create(&by_model(name)).set(model.held_up_columns() as f64);
    }
    let unconfigured = backlog.models.iter().filter(|(name, pending)| {
        pending.dirty > 0 && syncer.model(name).is_none() && !syncer.is_anothers(&backlog, name)
    });
    let dirty: u64 = unconfigured.clone().map(|(_, pending)| pending.dirty).sum();
    metrics.unconfigured_backlog.get_or_create(&by_node(&address, None)).set(dirty as f64);
    let names: BTreeSet<String> = unconfigured.map(|(name, _)| name.clone()).collect();
    for model in names.difference(&std::mem::replace(&mut *warned.lock(), names.clone())) {
        tracing::warn!(
            model,
            node = address,
            "this model has deltas but is not in the config: see `counter-syncer status`"
        );
    }
    Ok(())
}

async fn count_rejects(syncer: &Syncer) -> Result<()> {
    let mut session = syncer.database.session_in(syncer.budget.chores.take(false).await).await?;
    let groups = rejects::groups(&mut session, &Filter::default()).await?;
    syncer.metrics.rejects.clear();
    let configured = syncer.models.iter().map(|model| &model.config.name);
    for name in configured.chain(groups.iter().map(|group| &group.model)) {
        let rows: u64 =
            groups.iter().filter(|group| group.model == *name).map(|group| group.rejects).sum();
        syncer.metrics.rejects.get_or_create(&by_model(name)).set(rows as f64);
    }
    Ok(())
}
