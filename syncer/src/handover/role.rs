//! This module finds out whether a Redis node is a primary that a failover has replaced, rather
//! than a replica or an independent copy of a primary.

use std::time::Duration;

use counter_connection::Address;
use futures_util::future::join_all;
use tokio::time::timeout;

use crate::daemon::Syncer;
use crate::error::Error;
use crate::redis::{Backlog, Shard};

/// How long the syncer waits for an answer from a node that a failover may have replaced as
/// primary. The time is short, because flushes and loads on the new primary wait for the answer,
/// and the node may be dead.
pub const ANSWER_TIME: Duration = Duration::from_secs(1);

/// The answer to whether a Redis node is a former primary: one that a failover has replaced, but
/// that still acts as a primary.
pub enum NodeRole {
    /// The node still acts as a primary, but one of its replicas was promoted and now serves its
    /// keys. The value is the node's replication id, or `None` if its module is too old to report
    /// that.
    Former(Option<String>),
    /// The node is a replica, or a primary that is not known to have been replaced by a failover.
    /// The syncer must not flush it as a replaced primary, because its deltas may be outdated
    /// copies.
    Other,
    /// The node has not answered, or a current primary that may have replaced it has not answered.
    Unknown,
}

/// Returns the Redis nodes that may be primaries that a failover has replaced. These are the nodes
/// that the sentinels or the cluster know of, but that own no hash slots, and so serve no keys.
pub async fn candidates(syncer: &Syncer) -> Vec<Address> {
    let mut all = match syncer.router.sentinels() {
        Some(sentinels) => Vec::from_iter(sentinels.servers().await),
        None => syncer.router.layout().primaries.into_iter().map(|node| node.address).collect(),
    };
    let owners = slot_owners(syncer);
    all.retain(|address| !owners.contains(address));
    all
}

/// Returns the primaries that a failover has replaced and that answer now. It asks each node only
/// once, which suits a subcommand that deals with the pending deltas and then exits.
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

/// Asks a node for its backlog, which reports its role and its pending deltas. Returns `None` if
/// the node does not answer. Returns `Some(None)` if it refuses, as Redis does while it loads its
/// data at start-up.
pub async fn ask(node: &Shard) -> Option<Option<Backlog>> {
    match timeout(ANSWER_TIME, node.backlog(None)).await.ok()? {
        Err(Error::Redis(counter_client::Error::Unavailable(_))) => None,
        answer => Some(answer.ok()),
    }
}

/// Finds out whether a node is a former primary: one that a failover has replaced. That is so only
/// if a current primary was this node's replica before it was promoted.
///
/// A node without such a successor may be an outdated copy of a primary, in which a delta lacks
/// later increments. Flushing that copy would apply too small an amount, and enter the delta in the
/// ledger. The primary's full amount would then be skipped as a duplicate.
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
