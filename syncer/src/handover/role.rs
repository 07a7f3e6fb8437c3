//! This module finds out whether a Redis node is a primary that a failover has replaced, rather
//! than a replica or an independent copy of a primary.

use std::time::Duration;

use counter_connection::Address;
use futures_util::future::join_all;
use tokio::time::timeout;

use crate::daemon::Syncer;
use crate::error::Error;
use crate::redis::{Backlog, Shard};

/// How long a possible former primary may take to answer. The time is short, because flushes and
/// loads on the new primary wait for the answer, and the node may be dead.
pub const ANSWER_TIME: Duration = Duration::from_secs(1);

/// What a node that may be a former primary turns out to be.
pub enum NodeRole {
    /// The node is still a primary, but a replica that was promoted from it now has its slots. The
    /// value is the node's replication id, unless its module is too old to tell.
    Former(Option<String>),
    /// The node is a replica, or a primary that is not known to have been replaced by a failover.
    /// Its deltas must not be flushed as those of a former primary.
    Other,
    /// The node, or a possible successor of it, has not answered.
    Unknown,
}

/// Returns the nodes that may be former primaries: those that the sentinels or the cluster know of,
/// but that have no slots.
pub async fn candidates(syncer: &Syncer) -> Vec<Address> {
    let mut all = match syncer.router.sentinels() {
        Some(sentinels) => Vec::from_iter(sentinels.servers().await),
        None => syncer.router.layout().primaries.into_iter().map(|node| node.address).collect(),
    };
    let owners = slot_owners(syncer);
    all.retain(|address| !owners.contains(address));
    all
}

/// Returns the primaries that a failover has replaced and that answer now. This is for a command
/// that flushes all pending deltas once and exits.
pub async fn former_primaries(syncer: &Syncer) -> Vec<Shard> {
    let look = async |address: Address| {
        let node = syncer.shard(&address);
        let is_former = matches!(role_of(syncer, &node, false).await, NodeRole::Former(_));
        syncer.router.set_former(&address, is_former);
        is_former.then_some(node)
    };
    join_all(candidates(syncer).await.into_iter().map(look)).await.into_iter().flatten().collect()
}

pub fn slot_owners(syncer: &Syncer) -> Vec<Address> {
    let primaries = syncer.router.layout().primaries.into_iter();
    primaries.filter(|node| !node.slots.is_empty()).map(|node| node.address).collect()
}

/// Asks a node for its backlog. Returns `None` if the node does not answer, and `Some(None)` if it
/// refuses, as it does while it loads its data.
pub async fn ask(node: &Shard) -> Option<Option<Backlog>> {
    match timeout(ANSWER_TIME, node.backlog(None)).await.ok()? {
        Err(Error::Redis(counter_client::Error::Unavailable(_))) => None,
        answer => Some(answer.ok()),
    }
}

/// Finds out whether a node is a former primary. It is one only if a current primary was its
/// replica before being promoted. Any other node may be an outdated copy of a primary, where a
/// delta lacks later increments. Flushing that copy would enter the delta in the ledger with too
/// small an amount, and the primary's full amount would then be skipped as a duplicate.
pub async fn role_of(syncer: &Syncer, node: &Shard, was_served: bool) -> NodeRole {
    let Some(answer) = ask(node).await else { return NodeRole::Unknown };
    let owners = slot_owners(syncer);
    let history = match answer {
        Some(backlog) if backlog.primary && !owners.contains(&node.address) => backlog.history,
        _ => return NodeRole::Other,
    };
    if history.is_none() {
        return if was_served { NodeRole::Former(None) } else { NodeRole::Other };
    }
    let answers = join_all(owners.iter().map(async |owner| ask(&syncer.shard(owner)).await)).await;
    let mut backlogs = answers.iter().flatten().flatten();
    if backlogs.any(|owner| owner.primary && owner.inherited_history == history) {
        NodeRole::Former(history)
    } else if answers.iter().any(Option::is_none) {
        NodeRole::Unknown
    } else {
        NodeRole::Other
    }
}
