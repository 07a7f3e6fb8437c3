//! A *handover* rescues the increments that a former Redis primary still accepts after a failover.
//!
//! After a failover, the former primary takes writes until it is made a replica, and then it
//! discards them. Sentinel needs about ten seconds to make it a replica, and some clients keep
//! writing to it until then. So the syncer *retires* such a node, which makes it refuse counter
//! writes. The syncer also *drains* it, which means flushing all its deltas, for as long as it
//! remains a primary.
//!
//! The syncer flushes and loads for the new primary only after it has drained the former one once.
//! Both nodes may have a copy of the same delta, and the former primary's copy may include more
//! increments. Only the copy that reaches the ledger first is applied, so the larger one must go
//! first. This order also makes loaded values include all that the former primary counted.

mod role;

pub use role::former_primaries;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use counter_connection::Address;
use futures_util::future::join_all;
use parking_lot::Mutex;
use redis::cmd;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::daemon::Syncer;
use crate::flush::{Drain, Unsettled};
use crate::redis::Shard;
use role::{ANSWER_TIME, NodeRole, ask, candidates, role_of, slot_owners};

/// After a failover, the maximum time for which flushes and loads on the new primary wait while the
/// former primary's deltas are flushed.
const LONGEST_HANDOVER: Duration = Duration::from_secs(5);
/// An attempt to flush all deltas of a former primary ends early if it has made no progress for
/// this long.
const DRAIN_PATIENCE: Duration = Duration::from_secs(1);
const DRAIN_PERIOD: Duration = Duration::from_millis(50);
/// How long the syncer keeps asking a Redis node that does not answer, if a failover may have
/// replaced that node as primary. The node may only be frozen or cut off, and come back with deltas
/// to flush.
const SEARCH_TIME: Duration = Duration::from_secs(600);
const RETIREMENT: Duration = Duration::from_secs(3);
const RENEWAL_PERIOD: Duration = Duration::from_millis(500);

/// The running handovers. A handover is a task that checks whether a failover has replaced a Redis
/// primary, and if so flushes the deltas that remain on it. Flushes and loads on the new primary
/// wait for the handover, until it cancels its token in `running`.
#[derive(Clone)]
pub struct Handovers {
    syncer: Arc<Syncer>,
    tasks: TaskTracker,
    stop: CancellationToken,
    running: Arc<Mutex<BTreeMap<Address, CancellationToken>>>,
}

impl Handovers {
    pub fn new(syncer: &Arc<Syncer>, tasks: &TaskTracker, stop: &CancellationToken) -> Self {
        let (syncer, tasks, stop) = (Arc::clone(syncer), tasks.clone(), stop.clone());
        Self { syncer, tasks, stop, running: Arc::default() }
    }

    /// Starts a handover (the flush of a replaced primary's remaining deltas) for each node that a
    /// failover may have replaced. This is called after the set of primaries has changed. The
    /// `left` argument lists the nodes that the syncer has just stopped treating as primaries. The
    /// returned token is cancelled when flushes and loads may start on the new primaries.
    pub fn begin(&self, left: Vec<Address>) -> CancellationToken {
        let (all_done, all) = (CancellationToken::new(), self.clone());
        let done = all_done.clone().drop_guard();
        self.tasks.spawn(async move {
            let attend = |address: &Address| all.attend(address, left.contains(address));
            let mut waits: Vec<CancellationToken> = left.iter().map(attend).collect();
            waits.extend(candidates(&all.syncer).await.iter().map(attend));
            let waits = join_all(waits.iter().map(CancellationToken::cancelled));
            let _ = timeout(LONGEST_HANDOVER, waits).await;
            drop(done);
        });
        all_done
    }

    /// Starts a task that flushes the node's remaining deltas if a failover has replaced it, unless
    /// that task is running already. Returns a token that is cancelled once the work on the new
    /// primary need not wait for the task.
    fn attend(&self, address: &Address, was_served: bool) -> CancellationToken {
        let start = || {
            let (Self { syncer, stop, running, .. }, done) =
                (self.clone(), CancellationToken::new());
            let handover =
                Handover { node: syncer.shard(address), syncer, done: done.clone(), stop };
            self.tasks.spawn(async move {
                handover.run(was_served).await;
                handover.done.cancel();
                running.lock().remove(&handover.node.address);
            });
            done
        };
        self.running.lock().entry(address.clone()).or_insert_with(start).clone()
    }
}

fn warn_of(left: &Unsettled) {
    let Unsettled { node, model, dirty, reason, .. } = left;
    tracing::warn!(node, model, dirty, reason, "a former primary is not drained yet");
}

/// The task that checks whether a failover has replaced one node, and if so flushes the deltas that
/// are left on it.
struct Handover {
    syncer: Arc<Syncer>,
    node: Shard,
    /// The token that is cancelled once flushes and loads on the new primary need no longer wait
    /// for this node's deltas to be flushed.
    done: CancellationToken,
    stop: CancellationToken,
}

impl Handover {
    async fn run(&self, was_served: bool) {
        let Some(Some(history)) = self.stop.run_until_cancelled(self.find(was_served)).await else {
            return;
        };
        let (router, address) = (&self.syncer.router, &self.node.address);
        router.set_former(address, true);
        let is_retired = self.retire(history.as_deref()).await;
        tracing::info!(node = %address, is_retired, "draining a former primary until it is a replica");
        let renew = async {
            loop {
                sleep(RENEWAL_PERIOD).await;
                self.retire(history.as_deref()).await;
            }
        };
        tokio::select! { () = self.drain(&history) => {}, _ = renew => {} }
        router.set_former(address, false);
        tracing::info!(node = %address, "done with a former primary");
    }

    /// Asks the node repeatedly, to find out whether it is a primary that a failover has replaced.
    /// If it is, returns `Some` with the node's replication id as [`NodeRole::Former`] has it.
    /// Returns `None` if it is not, or if there is no answer in time.
    async fn find(&self, mut was_served: bool) -> Option<Option<String>> {
        let give_up = Instant::now() + SEARCH_TIME;
        while Instant::now() < give_up {
            match role_of(&self.syncer, &self.node, was_served).await {
                NodeRole::Former(history) => return Some(history),
                NodeRole::Other => break,
                NodeRole::Unknown => self.done.cancel(),
            }
            // `was_served` says that this syncer has just been using the node as a primary, which
            // is evidence that a failover replaced it. But a node that does not answer may restart
            // from older data on its disk, and such data must not be flushed. So from now on, only
            // the node's replication id counts as evidence.
            was_served = false;
            sleep(ANSWER_TIME).await;
        }
        None
    }

    /// Tells a primary that a failover has replaced to refuse counter writes for a while. Returns
    /// whether the node has agreed. In a cluster, the command is sent as soon as another node owns
    /// this node's slots. Under Sentinel, a majority of sentinels must first agree that the node
    /// was replaced, so that no single sentinel can stop a healthy primary.
    async fn retire(&self, history: Option<&str>) -> bool {
        let Some(history) = history else { return false };
        if let Some(sentinels) = self.syncer.router.sentinels()
            && !sentinels.have_replaced(&self.node.address).await
        {
            return false;
        }
        // `history` is the replication id that the node had when it was found to be replaced. The
        // node refuses the command if its id has changed since.
        let mut retire = cmd("COUNTER.DRAIN");
        retire.arg(("RETIRE", RETIREMENT.as_millis() as u64, "HISTORY", history));
        matches!(timeout(ANSWER_TIME, self.node.call(&retire)).await, Ok(Ok(_)))
    }

    /// Flushes all deltas of a primary that a failover has replaced, again and again, regardless of
    /// the flush schedule. It stops when the node has become a replica or owns slots again, or when
    /// the node's replication id is no longer the one in `history`.
    async fn drain(&self, history: &Option<String>) {
        let mut give_up = Instant::now() + SEARCH_TIME;
        while !self.stop.is_cancelled() && Instant::now() < give_up {
            match ask(&self.node).await {
                _ if slot_owners(&self.syncer).contains(&self.node.address) => return,
                None if history.is_some() => {}
                Some(Some(backlog)) if backlog.primary && backlog.history == *history => {
                    if history.is_some() {
                        give_up = Instant::now() + SEARCH_TIME;
                    }
                    let drain = Drain::new(&self.syncer);
                    drain.run_passes(Some(&self.node), DRAIN_PATIENCE, &self.stop).await;
                    if !self.done.is_cancelled() {
                        drain.unsettled().iter().for_each(warn_of);
                    }
                }
                _ => return,
            }
            self.done.cancel();
            sleep(DRAIN_PERIOD).await;
        }
    }
}
