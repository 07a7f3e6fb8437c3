//! This module asks the Redis Sentinel processes (sentinels) which server is the primary. It checks
//! that a majority of them agree, because a single sentinel can be out of date or wrong.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::stream::{FuturesUnordered, StreamExt};
use redis::{Pipeline, Value};

use crate::endpoint::Login;
use crate::link::parsed;
use crate::{Address, Layout, Node, checked, lock};

/// How long to wait for a sentinel's answer before going on without that sentinel.
const PATIENCE: Duration = Duration::from_millis(500);

/// The Redis Sentinel processes that a `redis+sentinel://` URL lists, with the connections to them.
pub struct Sentinels {
    /// The name under which the sentinels know the primary.
    pub(crate) name: String,
    login: Login,
    /// The sentinels from the URL, in the order in which they are asked.
    listed: Mutex<Vec<Arc<Node>>>,
    /// The sentinels that are not in the URL, but that the URL's sentinels have reported as their
    /// peers.
    peers: Mutex<HashMap<Address, Arc<Node>>>,
}

/// One sentinel's report of which server is the primary, and of the other servers and sentinels
/// that it knows.
struct Opinion {
    /// The sentinel's own id. It reveals when two addresses lead to the same sentinel, which must
    /// not vote twice.
    id: String,
    primary: Address,
    /// The primary's configuration epoch, which starts at 0 and rises with each failover.
    epoch: u64,
    /// The addresses of the primary and the replicas that the sentinel monitors. A primary that is
    /// being replaced by a failover stays in this list, both during the failover and after it.
    servers: Vec<Address>,
    /// The other sentinels, by their ids.
    peers: BTreeMap<String, Address>,
}

/// The fields that describe one server in a reply to SENTINEL MASTER, REPLICAS or SENTINELS.
type Fields = HashMap<String, String>;

fn address_in(fields: &Fields) -> Option<Address> {
    Some(Address { host: fields.get("ip")?.clone(), port: fields.get("port")?.parse().ok()? })
}

impl Opinion {
    async fn of(sentinel: &Node, name: &str) -> Option<Self> {
        let mut questions = Pipeline::new();
        questions.cmd("SENTINEL").arg("MYID");
        for question in ["GET-MASTER-ADDR-BY-NAME", "MASTER", "REPLICAS", "SENTINELS"] {
            questions.cmd("SENTINEL").arg(question).arg(name);
        }
        let replies =
            tokio::time::timeout(PATIENCE, sentinel.call_all(&questions)).await.ok()?.ok()?;
        let replies = replies.into_iter().map(checked).collect::<Result<_, _>>().ok()?;
        let (id, (host, port), watched, replicas, peers): (_, _, Fields, Vec<Fields>, Vec<Fields>) =
            parsed(Value::Array(replies)).ok()?;
        let peer = |fields: &Fields| Some((fields.get("runid")?.clone(), address_in(fields)?));
        Some(Self {
            id,
            primary: Address { host, port },
            epoch: watched.get("config-epoch")?.parse().ok()?,
            servers: replicas.iter().chain([&watched]).filter_map(address_in).collect(),
            peers: peers.iter().filter_map(peer).collect(),
        })
    }
}

impl Sentinels {
    pub(crate) fn new(name: &str, login: &Login, seeds: &[Address], timeout: Duration) -> Self {
        let node = |seed: &Address| Arc::new(Node::new(seed.clone(), login.clone(), timeout));
        Self {
            name: name.to_owned(),
            login: login.clone(),
            listed: Mutex::new(seeds.iter().map(node).collect()),
            peers: Mutex::default(),
        }
    }

    pub(crate) fn in_order(&self) -> Vec<Arc<Node>> {
        lock(&self.listed).clone()
    }

    /// Asks the sentinels which server is the primary, and moves those that agree with the majority
    /// to the front of the list, so that the router asks them first next time.
    pub async fn rank(&self) {
        let listed = self.in_order();
        if listed.len() < 3 {
            return;
        }
        let ask = |sentinel: &Arc<Node>| {
            let sentinel = Arc::clone(sentinel);
            async move { (Layout::ask_sentinel(&sentinel, &self.name).await, sentinel) }
        };
        let mut answers: FuturesUnordered<_> = listed.iter().map(ask).collect();
        let mut voters: HashMap<Address, Vec<Address>> = HashMap::new();
        let majority = async {
            loop {
                if let (Ok(primary), sentinel) = answers.next().await? {
                    let agreeing = voters.entry(primary).or_default();
                    agreeing.push(sentinel.address.clone());
                    if agreeing.len() * 2 > listed.len() {
                        return Some(std::mem::take(agreeing));
                    }
                }
            }
        };
        if let Ok(Some(majority)) = tokio::time::timeout(PATIENCE, majority).await {
            lock(&self.listed).sort_by_key(|sentinel| !majority.contains(&sentinel.address));
        }
    }

    async fn opinions(&self, sentinels: &[Arc<Node>]) -> Vec<Opinion> {
        let asks = sentinels.iter().map(|sentinel| Opinion::of(sentinel, &self.name));
        join_all(asks).await.into_iter().flatten().collect()
    }

    /// Returns the address of every Redis server, primary or replica, that any sentinel in the URL
    /// monitors.
    pub async fn servers(&self) -> BTreeSet<Address> {
        let opinions = self.opinions(&self.in_order()).await;
        opinions.into_iter().flat_map(|opinion| opinion.servers).collect()
    }

    /// Returns whether a failover has replaced the primary whose address is `former`. That is so if
    /// a majority of all sentinels, including those that the URL omits, name another primary. They
    /// must also report a later epoch (a number that rises with each failover) than any sentinel
    /// that still names the old primary.
    pub async fn have_replaced(&self, former: &Address) -> bool {
        let listed = self.in_order();
        let mut opinions = self.opinions(&listed).await;
        let mut unasked: BTreeMap<_, _> = opinions.iter().flat_map(|o| o.peers.clone()).collect();
        unasked.retain(|id, _| opinions.iter().all(|opinion| opinion.id != *id));
        let peers: Vec<Arc<Node>> = {
            let mut known = lock(&self.peers);
            known.retain(|address, _| unasked.values().any(|peer| peer == address));
            let new =
                |peer: &Address| Arc::new(Node::new(peer.clone(), self.login.clone(), PATIENCE));
            let node =
                |peer: &Address| known.entry(peer.clone()).or_insert_with(|| new(peer)).clone();
            unasked.values().map(node).collect()
        };
        opinions.extend(self.opinions(&peers).await);
        are_agreed_against(former, &opinions, listed.len())
    }
}

fn are_agreed_against(former: &Address, opinions: &[Opinion], listed: usize) -> bool {
    let known = opinions.iter().flat_map(|opinion| opinion.peers.keys().chain([&opinion.id]));
    let all = known.collect::<BTreeSet<_>>().len().max(listed);
    let for_former = opinions.iter().filter(|opinion| opinion.primary == *former);
    let its_epoch = for_former.map(|opinion| opinion.epoch).max().unwrap_or(0);
    let against = opinions.iter().filter(|opinion| {
        opinion.primary != *former && opinion.epoch > its_epoch && opinion.servers.contains(former)
    });
    against.map(|opinion| &opinion.id).collect::<BTreeSet<_>>().len() * 2 > all
}

#[cfg(test)]
mod tests {
    use super::*;

    fn server(port: u16) -> Address {
        Address { host: "127.0.0.1".into(), port }
    }

    /// Returns whether the sentinels agree that a failover has replaced the primary on port 1. Each
    /// item of `opinions` is one sentinel's report: its id, the port of the server that it names as
    /// primary, and its epoch (a number that rises with each failover). `group` has the ids of all
    /// sentinels, one character each.
    fn replaced(opinions: &[(char, u16, u64)], group: &str) -> bool {
        let opinion = |(id, primary, epoch): &(char, u16, u64)| Opinion {
            id: id.to_string(),
            primary: server(*primary),
            epoch: *epoch,
            servers: vec![server(1), server(2)],
            peers: group.chars().map(|peer| (peer.to_string(), server(9))).collect(),
        };
        are_agreed_against(&server(1), &opinions.iter().map(opinion).collect::<Vec<_>>(), 1)
    }

    #[test]
    fn only_a_majority_after_a_failover_replaces_a_primary() {
        assert!(replaced(&[('a', 2, 1)], "a"));
        assert!(replaced(&[('a', 2, 1), ('b', 2, 1), ('c', 1, 0)], "abc"));
        assert!(!replaced(&[('a', 2, 0)], "a"), "it was told to watch another server");
        assert!(!replaced(&[('a', 2, 1)], "abc"), "the others are silent");
        assert!(!replaced(&[('a', 2, 1), ('a', 2, 1)], "abc"), "one has two addresses");
        assert!(!replaced(&[('a', 2, 1), ('b', 2, 1), ('c', 1, 2)], "abc"), "two are stale");
    }
}
