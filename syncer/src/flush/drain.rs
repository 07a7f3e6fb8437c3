//! A drain flushes the deltas that are pending now, and does not wait for later ones. The syncer
//! drains for commands such as `drain` and `recount`, when it shuts down, and to empty a Redis
//! primary that a failover has replaced.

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

/// Something that a drain (an attempt to flush all pending deltas) has left undone. It is either
/// one model's counters that are still dirty on a node, or a node that could not be asked.
#[derive(Debug, Clone, Serialize)]
pub struct Unsettled {
    pub node: Option<String>,
    pub model: Option<String>,
    pub dirty: Option<u64>,
    pub reason: String,
    #[serde(skip)]
    oldest: Option<u64>,
    /// Whether waiting cannot get these counters flushed, because their model is not in the config
    /// or belongs to another database.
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

/// One attempt to flush all deltas that are pending when the attempt starts. Later increments are
/// left in Redis.
pub struct Drain<'a> {
    syncer: &'a Arc<Syncer>,
    /// For each node, the mark that it reported when it was first asked. A mark is a timestamp that
    /// orders a node's deltas. Only the deltas up to that mark were pending at the start, so the
    /// drain waits only for those.
    marks: Mutex<BTreeMap<Address, u64>>,
    /// The `Flusher` for each node and model. It is kept here while it is idle, so that the next
    /// pass over the nodes can reuse it.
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

    /// Returns what was still not flushed when the drain last finished checking all nodes.
    pub fn unsettled(&self) -> Vec<Unsettled> {
        self.unsettled.lock().clone()
    }

    /// Flushes until all deltas that were pending at the start are flushed. It ends early if it
    /// makes no progress for the duration `patience`, or if `stop` is cancelled.
    pub async fn run(&self, patience: Duration, stop: &CancellationToken) {
        // Primaries that a failover has replaced are flushed before the current ones. If both have
        // a copy of the same delta, only the copy that is flushed first counts, and the replaced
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

    /// Flushes all primaries, pass after pass, until the deltas that were pending at the start are
    /// flushed or the drain gives up. If `only` names a node, which is a primary that a failover
    /// has replaced, just that node is flushed. The work on that node ends at once if it becomes a
    /// replica or does not answer.
    pub async fn run_passes(
        &self,
        only: Option<&Shard>,
        patience: Duration,
        stop: &CancellationToken,
    ) {
        let (mut moved, mut last_sign) = (Instant::now(), None);
        loop {
            // The list of primaries is fetched again for every pass, because a failover or a
            // resharding moves deltas to other nodes.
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
            // Duplicates (deltas that were in the ledger already) do not count as progress. If
            // Redis refuses to hear that a delta is flushed, it hands the delta out again and
            // again, and each time the delta is a duplicate. If that counted, this loop would never
            // give up.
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

    /// Flushes each model of a node for a short, limited time. Returns what was pending on the node
    /// before these flushes.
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
