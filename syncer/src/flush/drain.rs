//! A drain flushes the deltas that are pending now, and does not wait for later ones. It serves
//! commands such as `drain` and `recount`, the shutdown and the handover.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use counter_connection::Address;
use futures_util::future::join_all;
use itertools::Itertools;
use parking_lot::Mutex;
use serde::Serialize;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::Flusher;
use super::flusher::RECHECK;
use crate::binding;
use crate::daemon::Syncer;
use crate::error::Error;
use crate::handover;
use crate::redis::Shard;

const TOO_SLOW: &str = "not flushed in time: stuck, leased elsewhere, or too many";

/// What a drain has left: one model's pending counters on a node, or a node that could not be
/// asked.
#[derive(Debug, Clone, Serialize)]
pub struct Unsettled {
    pub node: Option<String>,
    pub model: Option<String>,
    pub dirty: Option<u64>,
    pub reason: String,
    #[serde(skip)]
    oldest: Option<u64>,
    /// Whether waiting cannot help, because the model is not configured or is bound to another
    /// database.
    #[serde(skip)]
    hopeless: bool,
}

impl fmt::Display for Unsettled {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let place = self.model.iter().chain(&self.node).join(" on ");
        let dirty = self.dirty.map(|dirty| format!(" (up to {dirty} counters)"));
        write!(f, "NOT SETTLED {place}{}: {}", dirty.unwrap_or_default(), self.reason)
    }
}

/// One attempt to settle all that is pending when it starts. Later increments are left in Redis.
pub struct Drain<'a> {
    syncer: &'a Arc<Syncer>,
    /// For each node, the mark that it reported when the drain first asked it. The drain waits only
    /// for the deltas up to that mark, which were pending then.
    marks: Mutex<BTreeMap<Address, u64>>,
    /// The flusher for each node and model, which is kept here between its rounds.
    flushers: Mutex<BTreeMap<(Address, String), Flusher>>,
    unsettled: Mutex<Vec<Unsettled>>,
}

fn unreachable(node: Option<&Shard>, reason: String) -> Vec<Unsettled> {
    let node = node.map(|node| node.address.to_string());
    vec![Unsettled { node, model: None, dirty: None, reason, oldest: None, hopeless: false }]
}

impl<'a> Drain<'a> {
    pub fn new(syncer: &'a Arc<Syncer>) -> Self {
        Self {
            syncer,
            marks: Mutex::default(),
            flushers: Mutex::default(),
            unsettled: Mutex::new(unreachable(None, "stopped during the first round".into())),
        }
    }

    /// Returns what was still unsettled at the last complete pass over the nodes.
    pub fn unsettled(&self) -> Vec<Unsettled> {
        self.unsettled.lock().clone()
    }

    /// Flushes until nothing is left, until no progress has been made for the time `patience`, or
    /// until `stop` is cancelled.
    pub async fn run(&self, patience: Duration, stop: &CancellationToken) {
        // Former primaries are drained first. If two nodes have the same delta, the former
        // primary's copy includes more increments.
        let mut stranded = Vec::new();
        if self.syncer.primaries().await.is_ok() {
            for node in handover::former_primaries(self.syncer).await {
                let drain = Drain::new(self.syncer);
                drain.run_passes(Some(&node), patience, stop).await;
                stranded.extend(drain.unsettled());
            }
        }
        self.run_passes(None, patience, stop).await;
        self.unsettled.lock().extend(stranded);
        self.syncer.slow_lane.tasks.close();
        self.syncer.slow_lane.tasks.wait().await;
    }

    /// Makes passes over all primaries, or over the one former primary in `only`, until the drain
    /// is done or gives up. The passes over a former primary end at once if it becomes a replica or
    /// does not answer.
    pub async fn run_passes(
        &self,
        only: Option<&Shard>,
        patience: Duration,
        stop: &CancellationToken,
    ) {
        let (mut moved, mut last_sign) = (Instant::now(), None);
        loop {
            // Every pass asks for the primaries again: a failover or a resharding moves deltas.
            let nodes = match only {
                Some(node) => Ok(vec![node.clone()]),
                None => self.syncer.primaries().await,
            };
            let unsettled = match nodes {
                Ok(nodes) => {
                    join_all(nodes.iter().map(|node| self.pass(node, stop))).await.concat()
                }
                Err(error) => unreachable(None, error.to_string()),
            };
            let is_away = |left: &Unsettled| only.is_some() && left.model.is_none();
            let is_over = unsettled.iter().all(|left| left.hopeless || is_away(left));
            // Deltas that the ledger had already do not count as progress. If Redis refuses a
            // delta's ACK, the delta is leased and counted as a duplicate again and again, and the
            // drain would never give up.
            let tally = self.syncer.tally();
            let sign = Some((
                tally.total() - tally.duplicate,
                unsettled.iter().map(|left| left.oldest).collect::<Vec<_>>(),
            ));
            *self.unsettled.lock() = unsettled;
            if is_over || stop.is_cancelled() || sign == last_sign && moved.elapsed() >= patience {
                break;
            }
            if sign == last_sign {
                sleep(RECHECK / 4).await;
            } else {
                (moved, last_sign) = (Instant::now(), sign);
            }
        }
    }

    /// Runs one round of flushes for each model of a node. Returns what was pending before the
    /// rounds.
    async fn pass(&self, node: &Shard, stop: &CancellationToken) -> Vec<Unsettled> {
        let backlog = &match node.backlog(None).await {
            Ok(backlog) if backlog.primary => backlog,
            Ok(_) => return unreachable(Some(node), "it is a replica".into()),
            Err(error) => return unreachable(Some(node), error.to_string()),
        };
        let mark = *self.marks.lock().entry(node.address.clone()).or_insert(backlog.mark);
        let mut rounds = Vec::new();
        for (name, pending) in
            backlog.models.iter().filter(|(name, _)| backlog.has_up_to(name, mark))
        {
            let model = self.syncer.model(name);
            if model.is_none() && binding::is_anothers(self.syncer, backlog, name) {
                continue;
            }
            rounds.push(async move {
                let (mut reason, mut hopeless) = ("the model is not in the config".into(), true);
                if let Some(model) = model {
                    let key = (node.address.clone(), name.clone());
                    let kept = self.flushers.lock().remove(&key);
                    let mut flusher =
                        kept.unwrap_or_else(|| Flusher::new(self.syncer, model, node));
                    let round = flusher.round(backlog, mark, stop).await;
                    self.flushers.lock().insert(key, flusher);
                    hopeless = matches!(round, Err(Error::Foreign { .. }));
                    reason = round.map_or_else(|error| error.to_string(), |_| TOO_SLOW.into());
                }
                let (node, model) = (Some(node.address.to_string()), Some(name.clone()));
                Unsettled {
                    node,
                    model,
                    dirty: Some(pending.dirty),
                    reason,
                    oldest: pending.oldest,
                    hopeless,
                }
            });
        }
        join_all(rounds).await
    }
}
