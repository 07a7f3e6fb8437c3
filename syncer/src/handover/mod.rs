//! The handover: rescuing the increments that a former primary takes after a failover.
//!
//! After a failover, the former primary takes writes until it is made a replica, and then discards
//! them. Sentinel needs about ten seconds for that, and some clients stay until then. So the syncer
//! *retires* such a node, which makes it refuse counter writes, and drains it for as long as it is
//! there.
//!
//! The successor is served only after the first of those drains. By then the former primary's
//! fuller copy of a delta is in the ledger, and a value that is loaded includes all that was
//! counted there.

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

/// The longest that a new primary waits to be served while its predecessor is drained.
const LONGEST_HANDOVER: Duration = Duration::from_secs(5);
/// A drain of a former primary ends early if nothing has moved for this long.
const DRAIN_PATIENCE: Duration = Duration::from_secs(1);
const DRAIN_PERIOD: Duration = Duration::from_millis(50);
/// How long the syncer keeps asking a node that does not answer. The node may only be frozen, or
/// cut off.
const SEARCH_TIME: Duration = Duration::from_secs(600);
const RETIREMENT: Duration = Duration::from_secs(3);
const RENEWAL_PERIOD: Duration = Duration::from_millis(500);

/// The nodes that are being looked at or drained, each with a token that is cancelled once its
/// successor need not wait for it.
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

    /// Starts a handover for each node that may be a former primary, after the primaries have
    /// changed. `left` lists the nodes that the syncer has just stopped serving. The returned token
    /// is cancelled when the new primaries may be served.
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

    /// Starts the handover of one node, unless it is running already. Returns the token that is
    /// cancelled once the node's successor need not wait.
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

/// The work on one node that may be a former primary.
struct Handover {
    syncer: Arc<Syncer>,
    node: Shard,
    /// The token that is cancelled once the node's successor need not wait any longer.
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

    /// Asks the node until its role is known. Returns the replication id from [`NodeRole::Former`]
    /// if it is a former primary, and otherwise `None`.
    async fn find(&self, mut was_served: bool) -> Option<Option<String>> {
        let give_up = Instant::now() + SEARCH_TIME;
        while Instant::now() < give_up {
            match role_of(&self.syncer, &self.node, was_served).await {
                NodeRole::Former(history) => return Some(history),
                NodeRole::Other => break,
                NodeRole::Unknown => self.done.cancel(),
            }
            // A silent node may restart from an older state on disk. So having been served no
            // longer counts, and only its replication id can show that it is a former primary.
            was_served = false;
            sleep(ANSWER_TIME).await;
        }
        None
    }

    /// Tells the node to refuse counter writes for a while, and returns whether it does. In a
    /// cluster, it is enough that another node has its slots. Under Sentinel, a majority must agree
    /// that it was replaced, so that no single sentinel can stop a healthy primary.
    async fn retire(&self, history: Option<&str>) -> bool {
        let Some(history) = history else { return false };
        if let Some(sentinels) = self.syncer.router.sentinels()
            && !sentinels.have_replaced(&self.node.address).await
        {
            return false;
        }
        // The node refuses the command if its replication id is no longer `history`.
        let mut retire = cmd("COUNTER.DRAIN");
        retire.arg(("RETIRE", RETIREMENT.as_millis() as u64, "HISTORY", history));
        matches!(timeout(ANSWER_TIME, self.node.call(&retire)).await, Ok(Ok(_)))
    }

    /// Drains the node, whatever the schedule, until it is no longer the same former primary.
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
