//! Telling a former primary from a replica, and from a copy that was split off.

use std::time::Duration;

use counter_connection::Address;
use futures_util::future::join_all;
use tokio::time::timeout;

use crate::daemon::Syncer;
use crate::error::Error;
use crate::redis::{Backlog, Shard};

/// How long a node gets to answer. One that has failed must not keep its successor waiting.
pub const ANSWER_TIME: Duration = Duration::from_secs(1);

/// What a look at a node finds.
pub enum NodeRole {
    /// It is a primary, and a node that now has its slots was promoted from it. This has its
    /// replication id, unless its module is too old to tell.
    Former(Option<String>),
    /// It is a replica, or a primary that must be left to itself.
    Other,
    /// It, or a possible successor, has not answered.
    Unknown,
}

/// The nodes that may be former primaries, as far as the sentinels or the cluster know them.
pub async fn candidates(syncer: &Syncer) -> Vec<Address> {
    let mut all = match syncer.router.sentinels() {
        Some(sentinels) => Vec::from_iter(sentinels.servers().await),
        None => syncer.router.layout().primaries.into_iter().map(|node| node.address).collect(),
    };
    let owners = slot_owners(syncer);
    all.retain(|address| !owners.contains(address));
    all
}

/// The former primaries that answer now, for a command that drains once.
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

/// The inner `None` is for a node that refuses, as one does while it loads its data.
pub async fn ask(node: &Shard) -> Option<Option<Backlog>> {
    match timeout(ANSWER_TIME, node.backlog(None)).await.ok()? {
        Err(Error::Redis(counter_client::Error::Unavailable(_))) => None,
        answer => Some(answer.ok()),
    }
}

/// Only a node that its successor descends from is drained. Any other may be a copy that was split
/// off, whose smaller amount of a delta would shut out the primary's.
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
