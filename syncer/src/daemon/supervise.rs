//! This module runs the flush, load and monitoring loops of every Redis primary. It starts a node's
//! loops when the node becomes a primary, and stops them when it ceases to be one.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use counter_connection::Address;
use itertools::Itertools;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::{Syncer, monitor};
use crate::binding::{review, review_for_ever};
use crate::deadlines;
use crate::error::Result;
use crate::flush::Flusher;
use crate::handover::Handovers;
use crate::load;
use crate::redis::Shard;
use crate::rejects::{self, retry};

const TOPOLOGY_PERIOD: Duration = Duration::from_secs(1);

/// Waits until Redis and the database answer, and the models are bound, which means that Redis has
/// recorded which database each model belongs to. It retries after an error, unless only an
/// operator can fix the cause, in which case it returns the error.
pub async fn start(syncer: &Syncer) -> Result<()> {
    let mut failures = syncer.failures(None, "start-up".to_owned());
    loop {
        let redis = async {
            let nodes = syncer.primaries().await?;
            let probes = nodes.iter().map(|node| Box::pin(node.backlog(None)));
            if !nodes.is_empty() {
                futures_util::future::select_ok(probes).await?;
            }
            Ok(())
        };
        let error = match tokio::join!(syncer.prepare_to_write(), redis) {
            (Ok(()), Ok(())) => match review(syncer, &syncer.models).await {
                Ok(()) => break,
                // A `LIMIT` error means that Redis has no room to record which database some of the
                // models belong to. The syncer starts anyway, and serves the other models. The
                // tasks of the affected models report the error later.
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

/// Spawns a task that runs `work` until `stop` is cancelled. The work must be safe to drop at any
/// moment.
fn spawn(
    tasks: &TaskTracker,
    stop: &CancellationToken,
    work: impl Future<Output = ()> + Send + 'static,
) {
    tasks.spawn(stop.clone().run_until_cancelled_owned(work));
}

/// Runs all of the syncer's jobs until `stop` is cancelled, and then waits for the flushes that are
/// in progress to finish.
pub async fn serve(syncer: &Arc<Syncer>, stop: &CancellationToken) {
    let tasks = TaskTracker::new();
    let s = Arc::clone(syncer);
    spawn(&tasks, stop, async move { retry::for_ever(&s).await });
    let s = Arc::clone(syncer);
    spawn(&tasks, stop, async move { review_for_ever(&s).await });
    if syncer.config.metrics.is_some() {
        let s = Arc::clone(syncer);
        spawn(&tasks, stop, async move { rejects::count_for_ever(&s).await });
    }
    for model in &syncer.models {
        let (s, model) = (Arc::clone(syncer), Arc::clone(model));
        spawn(&tasks, stop, async move { deadlines::sweep_for_ever(&s, &model).await });
    }

    stop.run_until_cancelled(follow_primaries(syncer, &tasks, stop)).await;
    tasks.close();
    tasks.wait().await;
}

/// Watches which Redis nodes are primaries. It starts the flush, load and monitoring loops for each
/// new primary, and stops them when the node is no longer a primary.
async fn follow_primaries(syncer: &Arc<Syncer>, tasks: &TaskTracker, stop: &CancellationToken) {
    let (mut running, handovers) =
        (HashMap::<Address, CancellationToken>::new(), Handovers::new(syncer, tasks, stop));
    let mut follow = |mut nodes: Vec<Shard>| {
        let mut left = Vec::new();
        for (address, stop) in
            running.extract_if(|address, _| nodes.iter().all(|node| node.address != *address))
        {
            tracing::info!(node = %address, "no longer a primary");
            stop.cancel();
            left.push(address);
        }
        nodes.retain(|node| !running.contains_key(&node.address));
        if nodes.is_empty() && left.is_empty() {
            return;
        }
        let handed_over = handovers.begin(left);
        for node in nodes {
            let stop = running.entry(node.address.clone()).or_insert(stop.child_token()).clone();
            let (s, tracker, handed_over) =
                (Arc::clone(syncer), tasks.clone(), handed_over.clone());
            spawn(tasks, &stop.clone(), async move {
                handed_over.cancelled().await;
                start_node(&s, &node, &tracker, &stop);
            });
        }
    };
    let mut failures = syncer.failures(None, "topology".into());
    loop {
        failures.pause_after(syncer.primaries().await.map(&mut follow), TOPOLOGY_PERIOD).await;
    }
}

fn start_node(syncer: &Arc<Syncer>, node: &Shard, tasks: &TaskTracker, stop: &CancellationToken) {
    let models = syncer.models.iter().map(|model| &model.config.name).join(",");
    tracing::info!(node = %node.address, models, "serving");
    for model in &syncer.models {
        tasks.spawn(Flusher::new(syncer, model, node).run(stop.clone()));
    }
    for models in load::groups(&syncer.models) {
        let (s, node) = (Arc::clone(syncer), node.clone());
        spawn(tasks, stop, async move { load::run(&s, &models, &node).await });
    }
    tasks.spawn(monitor::run(Arc::clone(syncer), node.clone(), stop.clone()));
}
