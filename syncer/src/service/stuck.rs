//! Naming the counters whose flush is not getting through.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::join_all;
use itertools::Itertools;

use super::Syncer;
use crate::protocol::{self, Shard, Stuck, StuckCounter};

/// The oldest stuck counters of the configured models. Nodes that do not answer are left out.
pub async fn oldest(syncer: &Syncer) -> Vec<StuckCounter> {
    let ask =
        async |node: &Shard| protocol::stuck(node, &protocol::backlog(node, None).await?).await;
    let nodes = syncer.primaries().await.unwrap_or_default();
    let answers = join_all(nodes.iter().map(ask)).await;
    let ours =
        answers.into_iter().flatten().flatten().filter(|(name, _)| syncer.model(name).is_some());
    let counters = ours.flat_map(|(_, stuck)| stuck.counters);
    counters
        .sorted_by_key(|counter| std::cmp::Reverse(counter.age_ms))
        .take(protocol::STUCK_LISTED)
        .collect()
}

/// Logs each of a node's oldest stuck counters once, and once that a model has none left.
#[derive(Default)]
pub struct StuckLog(BTreeMap<String, BTreeSet<String>>);

impl StuckLog {
    pub fn update(&mut self, node: &Shard, model: &str, stuck: &Stuck) {
        let lasting = || stuck.counters.iter().filter(|counter| counter.lasting);
        let named = lasting().map(|counter| counter.key.clone()).collect();
        let earlier = self.0.insert(model.to_owned(), named).unwrap_or_default();
        for StuckCounter { key, amount, age_ms, cause, .. } in lasting() {
            if !earlier.contains(key) {
                tracing::warn!(
                    %key, amount, seconds = age_ms / 1000, cause, stuck = stuck.count, node = %node.address,
                    "a counter is stuck: its deltas stay in Redis, and are retried"
                );
            }
        }
        if stuck.count == 0 && !earlier.is_empty() {
            tracing::info!(model, node = %node.address, "recovered: no counter is stuck any more");
        }
    }
}
