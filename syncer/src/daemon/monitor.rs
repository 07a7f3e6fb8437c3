//! This module watches one Redis node, and updates the node's Prometheus gauges. It logs a warning
//! about counters whose flush keeps failing, about models that are not in the config, and about
//! commands that the node refuses because a configured limit (a *cap*) is reached.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;

use super::metrics::{by_cap, by_node};
use super::{Syncer, by_model};
use crate::binding::is_anothers;
use crate::error::Result;
use crate::flush::stuck::{self, StuckLog};
use crate::redis::{Backlog, CapLevel, Shard};

const PERIOD: Duration = Duration::from_secs(1);
/// While a node keeps refusing commands because one of its configured limits is reached, the
/// warning is repeated at this interval.
const REMINDER: Duration = Duration::from_secs(60);

/// The state of the task that watches one Redis node. It remembers which warnings it has logged, so
/// that it does not repeat them at every check.
struct Monitor<'a> {
    syncer: &'a Syncer,
    node: &'a Shard,
    unconfigured: BTreeSet<String>,
    stuck_log: StuckLog,
    /// An entry for each configured limit of the Redis module, by the limit's name. It holds how
    /// many commands the node had refused at that limit as of the last check, and when those
    /// refusals were last logged.
    caps: BTreeMap<String, (u64, Option<Instant>)>,
}

pub async fn run(syncer: Arc<Syncer>, node: Shard, stop: CancellationToken) {
    let (unconfigured, stuck_log, caps) = Default::default();
    let mut monitor = Monitor { syncer: &syncer, node: &node, unconfigured, stuck_log, caps };
    let mut failures = syncer.failures(Some(&node), format!("redis {}", node.address));
    let look = async {
        loop {
            failures.pause_after(monitor.look().await, PERIOD).await;
        }
    };
    stop.run_until_cancelled(look).await;
    monitor.forget_gauges();
}

impl Monitor<'_> {
    /// Removes this Redis node's Prometheus gauges. It is called when the node does not answer or
    /// is no longer watched, because the gauges' last values would otherwise look current.
    fn forget_gauges(&self) {
        let (metrics, address) = (&self.syncer.metrics, &self.node.address);
        metrics.unconfigured_backlog.remove(&by_node(address, None));
        for model in &self.syncer.models {
            let labels = by_node(address, Some(&model.config.name));
            metrics.backlog.remove(&labels);
            metrics.lag_seconds.remove(&labels);
            metrics.stuck.remove(&labels);
        }
        for labels in self.caps.keys().map(|cap| by_cap(address, cap)) {
            metrics.cap_used.remove(&labels);
            metrics.cap_limit.remove(&labels);
            metrics.cap_refusals.remove(&labels);
        }
    }

    async fn look(&mut self) -> Result<()> {
        let (syncer, node, address) = (self.syncer, self.node, &self.node.address);
        let backlog = node.backlog(None).await.inspect_err(|_| self.forget_gauges())?;
        let mut stuck = stuck::list(node, &backlog).await?;
        let metrics = &syncer.metrics;
        for model in &syncer.models {
            let name = &model.config.name;
            let (pending, labels) = (backlog.of(name), by_node(address, Some(name)));
            metrics.backlog.get_or_create(&labels).set(pending.dirty as f64);
            metrics.lag_seconds.get_or_create(&labels).set(backlog.age(&pending).as_secs_f64());
            let stuck = stuck.remove(name).unwrap_or_default();
            metrics.stuck.get_or_create(&labels).set(stuck.count as f64);
            self.stuck_log.update(node, name, &stuck);
            model.flush.prune();
            let unusable = model.table.unusable_columns();
            metrics.held_up_columns.get_or_create(&by_model(name)).set(unusable as f64);
        }
        self.note_unconfigured(&backlog);
        backlog.caps.iter().for_each(|level| self.note_cap(level));
        Ok(())
    }

    /// Logs one warning for each model that has pending deltas but is not in the config, because
    /// nothing will flush those deltas. A model that belongs to another application's database is
    /// skipped, as that application has its own syncer.
    fn note_unconfigured(&mut self, backlog: &Backlog) {
        let (syncer, node) = (self.syncer, &self.node.address);
        let (earlier, mut dirty) = (std::mem::take(&mut self.unconfigured), 0);
        for (model, pending) in backlog.models.iter().filter(|(_, pending)| pending.dirty > 0) {
            if syncer.model(model).is_some() || is_anothers(syncer, backlog, model) {
                continue;
            }
            dirty += pending.dirty;
            self.unconfigured.insert(model.clone());
            if !earlier.contains(model) {
                tracing::warn!(
                    model,
                    node = node.to_string(),
                    "this model has deltas but is not in the config: see `counter-syncer status`"
                );
            }
        }
        syncer.metrics.unconfigured_backlog.get_or_create(&by_node(node, None)).set(dirty as f64);
    }

    fn note_cap(&mut self, CapLevel { cap, used, limit, refusals }: &CapLevel) {
        let (metrics, labels) = (&self.syncer.metrics, by_cap(&self.node.address, cap));
        metrics.cap_used.get_or_create(&labels).set(*used as f64);
        metrics.cap_limit.get_or_create(&labels).set(*limit as f64);
        // The Redis node keeps its own running total of refused commands. So the metric is set to
        // that total instead of being incremented, and every syncer reports the same number.
        metrics.cap_refusals.get_or_create(&labels).inner().store(*refusals, Ordering::Relaxed);
        let (before, logged) = self.caps.entry(cap.clone()).or_insert((*refusals, None));
        if *refusals > *before && logged.is_none_or(|time| time.elapsed() >= REMINDER) {
            *logged = Some(Instant::now());
            let node = self.node.address.to_string();
            tracing::warn!(cap, used, limit, refusals, node, "Redis refuses commands at a cap");
        }
        *before = *refusals;
    }
}
