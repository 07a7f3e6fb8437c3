//! Flushing what is pending now, and no more: for `drain`, and at shutdown.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use counter_connection::Address;
use futures_util::future::join_all;
use parking_lot::Mutex;
use serde::Serialize;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::flusher::{Flusher, RECHECK};
use crate::binding;
use crate::daemon::Syncer;
use crate::error::{Error, Result};
use crate::handover;
use crate::redis::Shard;

/// Counters that are still pending, or a node that could not be asked.
#[derive(Debug, Clone, Serialize)]
pub struct Unsettled {
    pub node: Option<String>,
    pub model: Option<String>,
    pub dirty: Option<u64>,
    pub reason: String,
    #[serde(skip)]
    oldest: Option<u64>,
    /// Waiting will not settle it.
    #[serde(skip)]
    hopeless: bool,
}

/// The flushers of a drain, by node and model.
type Flushers = BTreeMap<(Address, String), Flusher>;

/// One attempt to settle all that is pending when it starts. Later increments are left in Redis.
pub struct Drain<'a> {
    syncer: &'a Arc<Syncer>,
    /// Each node's mark when it was first seen.
    marks: Mutex<BTreeMap<Address, u64>>,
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
            unsettled: Mutex::new(unreachable(None, "stopped during the first round".into())),
        }
    }

    /// What the last full look at the nodes found.
    pub fn unsettled(&self) -> Vec<Unsettled> {
        self.unsettled.lock().clone()
    }

    /// Runs until nothing is left, until nothing has moved for `patience`, or until `stop`.
    pub async fn run(&self, patience: Duration, stop: &CancellationToken) {
        // Former primaries go first, as theirs is the fuller copy of a delta that two nodes have.
        let mut stranded = Vec::new();
        if self.syncer.primaries().await.is_ok() {
            for node in handover::former_primaries(self.syncer).await {
                let drain = Drain::new(self.syncer);
                drain.run_on(&node, patience, stop).await;
                stranded.extend(drain.unsettled());
            }
        }
        self.run_passes(None, patience, stop).await;
        self.unsettled.lock().extend(stranded);
        self.syncer.slow_lane.tasks.close();
        self.syncer.slow_lane.tasks.wait().await;
    }

    /// [`run`](Self::run), for one former primary. It ends at once if that becomes a replica, or is away.
    pub async fn run_on(&self, node: &Shard, patience: Duration, stop: &CancellationToken) {
        self.run_passes(Some(node), patience, stop).await;
    }

    async fn run_passes(&self, only: Option<&Shard>, patience: Duration, stop: &CancellationToken) {
        let (mut moved, mut last_sign) = (Instant::now(), None);
        let mut flushers: Flushers = BTreeMap::new();
        loop {
            // Every pass asks for the primaries again: a failover or a resharding moves deltas.
            let mut kept = std::mem::take(&mut flushers);
            let nodes = match only {
                Some(node) => Ok(vec![node.clone()]),
                None => self.syncer.primaries().await,
            };
            let passes = nodes.iter().flatten().map(|node| {
                let own = kept.extract_if(.., |(address, _), _| *address == node.address).collect();
                self.pass(node, own, stop)
            });
            let mut unsettled = Vec::new();
            for (own, found) in join_all(passes.collect::<Vec<_>>()).await {
                flushers.extend(own);
                unsettled.extend(found);
            }
            if let Err(error) = nodes {
                unsettled = unreachable(None, error.to_string());
            }
            let is_away = |left: &Unsettled| only.is_some() && left.model.is_none();
            let is_over = unsettled.iter().all(|left| left.hopeless || is_away(left));
            // Duplicates are no sign of progress: a delta whose ACK is refused comes back for ever.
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

    /// One round for each model of a node. Returns what was pending before the rounds.
    async fn pass(
        &self,
        node: &Shard,
        mut flushers: Flushers,
        stop: &CancellationToken,
    ) -> (Flushers, Vec<Unsettled>) {
        let backlog = match node.backlog(None).await {
            Ok(backlog) if backlog.primary => backlog,
            Ok(_) => return (flushers, unreachable(Some(node), "it is a replica".into())),
            Err(error) => return (flushers, unreachable(Some(node), error.to_string())),
        };
        let mark = *self.marks.lock().entry(node.address.clone()).or_insert(backlog.mark);
        let pending = backlog.models.iter().filter(|(name, _)| {
            let is_ours = self.syncer.model(name).is_some()
                || !binding::is_anothers(self.syncer, &backlog, name);
            is_ours && backlog.has_up_to(name, mark)
        });
        let backlog = &backlog;
        let rounds = pending.map(|(name, pending)| {
            let key = (node.address.clone(), name.clone());
            let new = || Some(Flusher::new(self.syncer, self.syncer.model(name)?, node));
            let mut flusher = flushers.remove(&key).or_else(new);
            async move {
                let round: Option<Result<bool>> = match &mut flusher {
                    Some(flusher) => Some(flusher.round(backlog, mark, stop).await),
                    None => None,
                };
                let is_refused = matches!(round, Some(Err(Error::Foreign { .. })));
                let reason = match round {
                    None => "the model is not in the config".into(),
                    Some(Err(error)) => error.to_string(),
                    Some(Ok(_)) => {
                        "not flushed in time: stuck, leased elsewhere, or too many".into()
                    }
                };
                let (node, model) = (Some(key.0.to_string()), Some(name.clone()));
                let left = Unsettled {
                    node,
                    model,
                    dirty: Some(pending.dirty),
                    reason,
                    oldest: pending.oldest,
                    hopeless: flusher.is_none() || is_refused,
                };
                (flusher.map(|flusher| (key, flusher)), left)
            }
        });
        let (flushers, unsettled): (Vec<_>, Vec<_>) =
            join_all(rounds.collect::<Vec<_>>()).await.into_iter().unzip();
        (flushers.into_iter().flatten().collect(), unsettled)
    }
}
