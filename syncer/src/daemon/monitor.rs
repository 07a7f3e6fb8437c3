//! Watching one node: its gauges, and warnings of what its counters or its caps need an operator for.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::Syncer;
use super::metrics::{by_cap, by_model, by_node};
use crate::binding::is_anothers;
use crate::error::Result;
use crate::flush::stuck::{self, StuckLog};
use crate::redis::{Backlog, CapLevel, Shard};

const PERIOD: Duration = Duration::from_secs(1);
/// A cap that goes on refusing is logged again after this long.
const REMINDER: Duration = Duration::from_secs(60);

/// A node, and what has been said of it.
struct Monitor<'a> {
    syncer: &'a Syncer,
    node: &'a Shard,
    address: String,
    unconfigured: Mutex<BTreeSet<String>>,
    stuck_log: Mutex<StuckLog>,
    /// For each cap, its refusals at the last look, and when they were last logged.
    caps: Mutex<BTreeMap<String, (u64, Option<Instant>)>>,
}

pub async fn run(syncer: Arc<Syncer>, node: Shard, stop: CancellationToken) {
    let monitor = Monitor {
        syncer: &syncer,
        node: &node,
        address: node.address.to_string(),
        unconfigured: Mutex::default(),
        stuck_log: Mutex::default(),
        caps: Mutex::default(),
    };
    let name = format!("redis {}", node.address);
    stop.run_until_cancelled(syncer.repeat(Some(&node), name, PERIOD, || monitor.look())).await;
    monitor.forget_gauges();
}

impl Monitor<'_> {
    /// No figure is better than an old one that looks current.
    fn forget_gauges(&self) {
        let (metrics, address) = (&self.syncer.metrics, &self.address);
        metrics.unconfigured_backlog.remove(&by_node(address, None));
        for model in &self.syncer.models {
            let labels = by_node(address, Some(&model.config.name));
            metrics.backlog.remove(&labels);
            metrics.lag_seconds.remove(&labels);
            metrics.stuck.remove(&labels);
        }
        for labels in self.caps.lock().keys().map(|cap| by_cap(address, cap)) {
            metrics.cap_used.remove(&labels);
            metrics.cap_limit.remove(&labels);
            metrics.cap_refusals.remove(&labels);
        }
    }

    async fn look(&self) -> Result<()> {
        let Self { syncer, node, address, .. } = self;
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
            self.stuck_log.lock().update(node, name, &stuck);
            model.flush.prune();
            metrics
                .held_up_columns
                .get_or_create(&by_model(name))
                .set(model.table.unusable_columns() as f64);
        }
        self.note_unconfigured(&backlog);
        backlog.caps.iter().for_each(|level| self.note_cap(level));
        Ok(())
    }

    /// Warns once of each model that has deltas, and that no syncer will flush.
    fn note_unconfigured(&self, backlog: &Backlog) {
        let Self { syncer, address, .. } = self;
        let unconfigured = backlog.models.iter().filter(|(name, pending)| {
            pending.dirty > 0 && syncer.model(name).is_none() && !is_anothers(syncer, backlog, name)
        });
        let dirty: u64 = unconfigured.clone().map(|(_, pending)| pending.dirty).sum();
        syncer
            .metrics
            .unconfigured_backlog
            .get_or_create(&by_node(address, None))
            .set(dirty as f64);
        let names: BTreeSet<String> = unconfigured.map(|(name, _)| name.clone()).collect();
        for model in
            names.difference(&std::mem::replace(&mut *self.unconfigured.lock(), names.clone()))
        {
            tracing::warn!(
                model,
                node = address,
                "this model has deltas but is not in the config: see `counter-syncer status`"
            );
        }
    }

    fn note_cap(&self, CapLevel { cap, used, limit, refusals }: &CapLevel) {
        let (metrics, labels) = (&self.syncer.metrics, by_cap(&self.address, cap));
        metrics.cap_used.get_or_create(&labels).set(*used as f64);
        metrics.cap_limit.get_or_create(&labels).set(*limit as f64);
        // The node does the counting, so every syncer reports the same total.
        metrics.cap_refusals.get_or_create(&labels).inner().store(*refusals, Ordering::Relaxed);
        let mut caps = self.caps.lock();
        let (before, logged) = caps.entry(cap.clone()).or_insert((*refusals, None));
        if *refusals > *before && logged.is_none_or(|time| time.elapsed() >= REMINDER) {
            *logged = Some(Instant::now());
            tracing::warn!(
                cap,
                used,
                limit,
                refusals,
                node = self.address,
                "Redis refuses commands at a cap"
            );
        }
        *before = *refusals;
    }
}
