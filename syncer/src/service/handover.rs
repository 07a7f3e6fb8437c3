//! Rescuing what is counted on a former primary.
//!
//! After a failover, the former primary takes writes until it is made a replica, and then discards
//! them. Sentinel needs about ten seconds for that, and some clients stay until then. So the syncer
//! *retires* such a node, which makes it refuse counter writes, and drains it for as long as it is
//! there.
//!
//! The successor is served only after the first of those drains. By then the former primary's fuller
//! copy of a delta is in the ledger, and a value that is loaded includes all that was counted there.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::Syncer;
use super::drain::{Drain, Unsettled};
use crate::connection::Address;
use crate::error::Error;
use crate::protocol::{self, Backlog, Shard};

/// The longest that a successor waits to be served.
const LONGEST_HANDOVER: Duration = Duration::from_secs(5);
/// The first drain ends early if nothing has moved for this long.
const DRAIN_PATIENCE: Duration = Duration::from_secs(1);
const DRAIN_PERIOD: Duration = Duration::from_millis(50);
/// How long a node gets to answer. One that has failed must not keep its successor waiting.
const ANSWER_TIME: Duration = Duration::from_secs(1);
/// How long a node is looked for that does not answer. It may only be frozen, or cut off.
const SEARCH_TIME: Duration = Duration::from_secs(600);
const RETIREMENT: Duration = Duration::from_secs(3);
const RENEWAL_PERIOD: Duration = Duration::from_millis(500);

/// What a look at a node finds.
enum Standing {
    /// It is a primary, and a node that now has its slots was promoted from it. This has its
    /// replication id, unless its module is too old to tell.
    Former(Option<String>),
    /// It is a replica, or a primary that must be left to itself.
    Other,
    /// It, or a possible successor, has not answered.
    Unknown,
}

/// The nodes that are being looked at or drained, each with a token that is cancelled once its
/// successor need not wait for it.
#[derive(Clone, Default)]
pub struct Handovers(Arc<Mutex<BTreeMap<Address, CancellationToken>>>);

impl Handovers {
    /// Attends to the former primaries after a change of the layout, in which the syncer has `left`
    /// those nodes. The returned token is cancelled when new primaries may be served.
    pub fn begin(
        &self,
        syncer: &Arc<Syncer>,
        left: Vec<Address>,
        tasks: &TaskTracker,
        stop: &CancellationToken,
    ) -> CancellationToken {
        let all_done = CancellationToken::new();
        let done = all_done.clone().drop_guard();
        let (handovers, syncer) = (self.clone(), Arc::clone(syncer));
        let (tracker, stop) = (tasks.clone(), stop.clone());
        tasks.spawn(async move {
            let attend = |address: &Address| {
                handovers.attend(&syncer, address, left.contains(address), &tracker, &stop)
            };
            let mut waits: Vec<CancellationToken> = left.iter().map(attend).collect();
            waits.extend(candidates(&syncer).await.iter().map(attend));
            let waits = join_all(waits.iter().map(CancellationToken::cancelled));
            let _ = timeout(LONGEST_HANDOVER, waits).await;
            drop(done);
        });
        all_done
    }

    fn attend(
        &self,
        syncer: &Arc<Syncer>,
        address: &Address,
        was_served: bool,
        tasks: &TaskTracker,
        stop: &CancellationToken,
    ) -> CancellationToken {
        let start = || {
            let handover = Handover {
                syncer: Arc::clone(syncer),
                node: syncer.shard(address),
                done: CancellationToken::new(),
                stop: stop.clone(),
            };
            let (done, handovers) = (handover.done.clone(), self.clone());
            tasks.spawn(async move {
                handover.run(was_served).await;
                handover.done.cancel();
                handovers.0.lock().remove(&handover.node.address);
            });
            done
        };
        self.0.lock().entry(address.clone()).or_insert_with(start).clone()
    }
}

/// The nodes that may be former primaries, as far as the sentinels or the cluster know them.
async fn candidates(syncer: &Syncer) -> Vec<Address> {
    let mut all = match syncer.router.sentinels() {
        Some(sentinels) => Vec::from_iter(sentinels.servers().await),
        None => syncer.router.layout().primaries.into_iter().map(|node| node.address).collect(),
    };
    let owners = slot_owners(syncer);
    all.retain(|address| !owners.contains(address));
    all
}

/// The former primaries that answer now, for a command that drains once.
pub(super) async fn former_primaries(syncer: &Syncer) -> Vec<Shard> {
    let look = async |address: Address| {
        let node = syncer.shard(&address);
        let is_former = matches!(standing(syncer, &node, false).await, Standing::Former(_));
        syncer.router.set_former(&address, is_former);
        is_former.then_some(node)
    };
    join_all(candidates(syncer).await.into_iter().map(look)).await.into_iter().flatten().collect()
}

fn slot_owners(syncer: &Syncer) -> Vec<Address> {
    let primaries = syncer.router.layout().primaries.into_iter();
    primaries.filter(|node| !node.slots.is_empty()).map(|node| node.address).collect()
}

/// The inner `None` is for a node that refuses, as one does while it loads its data.
async fn ask(node: &Shard) -> Option<Option<Backlog>> {
    match timeout(ANSWER_TIME, protocol::backlog(node, None)).await.ok()? {
        Err(Error::Redis(counter_client::Error::Unavailable(_))) => None,
        answer => Some(answer.ok()),
    }
}

/// Only a node that its successor descends from is drained. Any other may be a copy that was split
/// off, whose smaller amount of a delta would shut out the primary's.
async fn standing(syncer: &Syncer, node: &Shard, was_served: bool) -> Standing {
    let Some(answer) = ask(node).await else { return Standing::Unknown };
    let owners = slot_owners(syncer);
    let history = match answer {
        Some(backlog) if backlog.primary && !owners.contains(&node.address) => backlog.history,
        _ => return Standing::Other,
    };
    if history.is_none() {
        return if was_served { Standing::Former(None) } else { Standing::Other };
    }
    let answers = join_all(owners.iter().map(async |owner| ask(&syncer.shard(owner)).await)).await;
    let mut backlogs = answers.iter().flatten().flatten();
    if backlogs.any(|owner| owner.primary && owner.inherited_history == history) {
        Standing::Former(history)
    } else if answers.iter().any(Option::is_none) {
        Standing::Unknown
    } else {
        Standing::Other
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
    /// Cancelled once the successor need not wait any longer.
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

    /// Returns the history of [`Standing::Former`], if the node is found to be that.
    async fn find(&self, mut was_served: bool) -> Option<Option<String>> {
        let give_up = Instant::now() + SEARCH_TIME;
        while Instant::now() < give_up {
            match standing(&self.syncer, &self.node, was_served).await {
                Standing::Former(history) => return Some(history),
                Standing::Other => break,
                Standing::Unknown => self.done.cancel(),
            }
            // It may come back from an older state on disk, which only its history would show.
            was_served = false;
            sleep(ANSWER_TIME).await;
        }
        None
    }

    /// Returns whether the node now refuses writes. In a cluster, it is enough that another node has
    /// its slots. Sentinels must agree, so that no single one can stop a healthy primary.
    async fn retire(&self, history: Option<&str>) -> bool {
        let Some(history) = history else { return false };
        if let Some(sentinels) = self.syncer.router.sentinels()
            && !sentinels.have_replaced(&self.node.address).await
        {
            return false;
        }
        let retired = timeout(ANSWER_TIME, protocol::retire(&self.node, history, RETIREMENT)).await;
        matches!(retired, Ok(Ok(())))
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
                    drain.run_on(&self.node, DRAIN_PATIENCE, &self.stop).await;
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
