//! This module sends each command to the Redis node that serves its key.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use counter_protocol::key::slot_of;
use futures_util::future::{join_all, select_ok, try_join_all};
use redis::{Cmd, Pipeline, Value, cmd};
use tokio::time::{Instant, sleep, timeout_at};

use crate::naming::Naming;
use crate::node::without_doubt;
use crate::{Address, Endpoint, Error, Layout, Node, Sentinels, checked, lock};

/// How long the router waits for one server to list the current primaries, before it sends the same
/// question to the next server as well.
const HEDGE: Duration = Duration::from_millis(150);
const MIN_REFRESH_GAP: Duration = Duration::from_millis(50);
/// How often the router checks which server is the primary, when Redis is not a cluster. The router
/// must poll, because a failover may cause no error: the former primary still answers reads, and
/// accepts writes until Sentinel makes it a replica.
const ROLE_REFRESH: Duration = Duration::from_secs(1);
/// The error codes which mean that a command was not executed and is worth another try.
const RETRYABLE: [&str; 8] =
    ["MOVED", "ASK", "TRYAGAIN", "CLUSTERDOWN", "LOADING", "MASTERDOWN", "READONLY", "UNBLOCKED"];

/// Whether a command may be sent again, and whether it needs a connection of its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sending {
    /// The command must not run twice, so the router resends it only if Redis has certainly not
    /// executed it.
    Once,
    Repeatable,
    /// The command is safe to repeat but may block, so it gets a connection of its own.
    Blocking,
}

/// A command, with the key that decides which node gets it.
pub struct Request<'a> {
    pub key: &'a [u8],
    pub command: Cmd,
}

/// The entry point to a Redis deployment, which sends each command to the node that serves its key.
pub struct Router {
    endpoint: Endpoint,
    timeout: Duration,
    sentinels: Option<Sentinels>,
    naming: Naming,
    routes: Mutex<Routes>,
    /// When the router last fetched the list of primaries. This mutex stays locked during a fetch,
    /// so that concurrent callers wait for that fetch instead of starting their own.
    refreshed: tokio::sync::Mutex<Option<Instant>>,
}

/// What a [`Router`] currently knows of the Redis servers: which are primaries, and which cluster
/// slots each one serves.
#[derive(Default)]
struct Routes {
    layout: Layout,
    nodes: HashMap<Address, Arc<Node>>,
    /// The node that serves each range of slots, keyed by the range's last slot.
    owners: BTreeMap<u16, Arc<Node>>,
    /// The addresses of primaries that a failover has replaced. Such a node may not have heard of
    /// the failover, and may still claim to be a primary.
    former: BTreeSet<Address>,
    rotation: usize,
    refresh_due: Option<Instant>,
}

impl Router {
    /// Creates a router without connecting to any server yet.
    pub fn new(endpoint: Endpoint, timeout: Duration) -> Arc<Self> {
        let sentinels = (endpoint.sentinel.as_ref())
            .map(|(name, login)| Sentinels::new(name, login, &endpoint.seeds, timeout));
        Arc::new(Self {
            naming: Naming::new(&endpoint),
            endpoint,
            timeout,
            sentinels,
            routes: Mutex::default(),
            refreshed: Default::default(),
        })
    }

    pub fn is_cluster(&self) -> bool {
        lock(&self.routes).layout.cluster
    }

    pub fn sentinels(&self) -> Option<&Sentinels> {
        self.sentinels.as_ref()
    }

    /// Returns the primaries and the cluster slots that each serves, as the router last fetched
    /// them.
    pub fn layout(&self) -> Layout {
        lock(&self.routes).layout.clone()
    }

    /// Records whether the node at `address` is a former primary, one that a failover has replaced.
    /// The router avoids asking such a node for the list of primaries, because the node may not
    /// have heard of the failover.
    pub fn set_former(&self, address: &Address, is_former: bool) {
        let former = &mut lock(&self.routes).former;
        if is_former {
            former.insert(address.clone());
        } else {
            former.remove(address);
        }
    }

    pub fn is_former(&self, address: &Address) -> bool {
        lock(&self.routes).former.contains(address)
    }

    pub fn node(&self, address: &Address) -> Arc<Node> {
        let new =
            || Arc::new(Node::new(address.clone(), self.endpoint.login.clone(), self.timeout));
        Arc::clone(lock(&self.routes).nodes.entry(address.clone()).or_insert_with(new))
    }

    /// Fetches the current list of primaries from Redis or its sentinels, and routes later commands
    /// by that list.
    pub async fn refresh(&self) -> Result<Layout, Error> {
        let mut refreshed = self.refreshed.lock().await;
        if refreshed.is_some_and(|time| time.elapsed() < MIN_REFRESH_GAP) {
            return Ok(lock(&self.routes).layout.clone());
        }
        // `unconfirmed` keeps the first address that any sentinel reports as the primary's. The
        // router falls back on that address if none of the reported servers confirms that it is a
        // primary.
        let unconfirmed = &Mutex::new(None);
        let asks = self.informants().into_iter().zip(0..).map(|(node, rank)| {
            Box::pin(async move {
                if rank > 0 {
                    sleep(HEDGE * u32::min(rank, 4)).await;
                }
                let Some(Sentinels { name, .. }) = &self.sentinels else {
                    return Layout::from_server(&node, &self.naming).await;
                };
                // A sentinel can be out of date, so the router asks the server that the sentinel
                // names whether it really is a primary.
                let address = Layout::ask_sentinel(&node, name).await?;
                lock(unconfirmed).get_or_insert_with(|| address.clone());
                if self.node(&address).hello().await?.is_replica {
                    return Err(Error::Unavailable(format!("{address} is a replica")));
                }
                Ok(Layout::single(address))
            })
        });
        let layout = match select_ok(asks).await {
            Ok((layout, _)) => layout,
            // In the middle of a failover, no server confirms that it is the primary. The router
            // then uses the first address that a sentinel reported, until the next refresh.
            Err(error) => Layout::single(lock(unconfirmed).take().ok_or(error)?),
        };
        if !layout.cluster && self.sentinels.is_none() && self.endpoint.seeds.len() > 1 {
            return Err(Error::InvalidUrl(
                "several hosts are listed, but they are not a cluster".into(),
            ));
        }
        let ranges = layout.primaries.iter().flat_map(|primary| {
            primary.slots.iter().map(|slots| (*slots.end(), self.node(&primary.address)))
        });
        let owners = ranges.collect();
        let mut routes = lock(&self.routes);
        routes.owners = owners;
        routes.nodes.retain(|address, node| {
            Arc::strong_count(node) > 1 || layout.members.contains(address)
        });
        routes.layout = layout.clone();
        *refreshed = Some(Instant::now());
        Ok(layout)
    }

    /// Returns the servers to ask for the list of primaries, in the order in which to ask them. In
    /// a cluster, each call puts a different node first. A node that is cut off from the others has
    /// an outdated list, and so cannot mislead the router for long.
    fn informants(&self) -> Vec<Arc<Node>> {
        if let Some(sentinels) = &self.sentinels {
            return sentinels.in_order();
        }
        let mut routes = lock(&self.routes);
        routes.rotation += 1;
        let members = &routes.layout.members;
        let first = routes.rotation % members.len().max(1);
        let some = members.iter().cycle().skip(first).take(members.len().min(4));
        let mut addresses: Vec<Address> = some.chain(&self.endpoint.seeds).cloned().collect();
        if addresses.iter().any(|address| !routes.former.contains(address)) {
            addresses.retain(|address| !routes.former.contains(address));
        }
        drop(routes);
        addresses.iter().map(|address| self.node(address)).collect()
    }

    fn refresh_in_background(self: &Arc<Self>, routes: &mut Routes, gap: Duration) {
        let now = Instant::now();
        if routes.refresh_due.is_none_or(|due| due <= now) {
            routes.refresh_due = Some(now + gap);
            let router = Arc::clone(self);
            tokio::spawn(async move { router.refresh().await });
        }
    }

    fn owner(self: &Arc<Self>, key: &[u8]) -> Option<Arc<Node>> {
        let mut routes = lock(&self.routes);
        if !routes.layout.cluster {
            self.refresh_in_background(&mut routes, ROLE_REFRESH);
        }
        let slot = if routes.layout.cluster { slot_of(key) } else { 0 };
        routes.owners.range(slot..).next().map(|(_, node)| Arc::clone(node))
    }

    pub fn refresh_soon(self: &Arc<Self>) {
        self.refresh_in_background(&mut lock(&self.routes), ROLE_REFRESH);
    }

    /// Returns the address of the node that is believed to serve the key.
    pub fn address_of(self: &Arc<Self>, key: &[u8]) -> Option<Address> {
        self.owner(key).map(|node| node.address.clone())
    }

    /// Sends a command to the node that serves `key`. The router follows cluster redirects, and
    /// keeps retrying during a failover, until its time-out has passed.
    pub async fn send(
        self: &Arc<Self>,
        key: &[u8],
        command: &Cmd,
        sending: Sending,
    ) -> Result<Value, Error> {
        self.send_watched(key, command, sending, &AtomicBool::new(false)).await
    }

    /// Sends a command as [`send`](Self::send) does, and keeps the flag `is_out` true while the
    /// command has been sent but not answered. A caller that cancels the call can read the flag to
    /// learn whether Redis may have run the command.
    pub async fn send_watched(
        self: &Arc<Self>,
        key: &[u8],
        command: &Cmd,
        sending: Sending,
        is_out: &AtomicBool,
    ) -> Result<Value, Error> {
        let give_up = Instant::now() + self.timeout;
        let (mut target, mut asking) = (self.owner(key), false);
        let mut tries: u32 = 0;
        loop {
            tries += 1;
            let outcome = match &target {
                Some(node) => self.attempt(node, command, asking, sending, is_out).await,
                None => Err(Error::Unavailable("no node is known to own the key's slot".into())),
            };
            let (redirect, reason) = match outcome {
                Ok(Value::ServerError(error)) if RETRYABLE.contains(&error.code()) => {
                    asking = error.code() == "ASK";
                    let details = error.details().unwrap_or_default();
                    let to = match (error.code(), details.split(' ').nth(1), &target) {
                        ("ASK" | "MOVED", Some(to), Some(by)) => {
                            Address::announced(to, &by.address)
                        }
                        _ => None,
                    };
                    (to, format!("{} {details}", error.code()))
                }
                Ok(reply) => return checked(reply),
                Err(Error::Unavailable(reason)) => (None, reason),
                Err(error) => {
                    self.refresh_in_background(&mut lock(&self.routes), MIN_REFRESH_GAP);
                    return Err(error);
                }
            };
            if Instant::now() >= give_up {
                self.refresh_in_background(&mut lock(&self.routes), MIN_REFRESH_GAP);
                return Err(Error::Unavailable(reason));
            }
            if redirect.is_none() || tries > 2 {
                sleep(Duration::from_millis(1 << tries.min(7))).await;
            }
            if let Some(address) = redirect {
                target = Some(self.node(&address));
                if !asking {
                    self.refresh_in_background(&mut lock(&self.routes), MIN_REFRESH_GAP);
                }
            } else {
                let _ = timeout_at(give_up, Box::pin(self.refresh())).await;
                (target, asking) = (self.owner(key), false);
            }
        }
    }

    async fn attempt(
        &self,
        node: &Node,
        command: &Cmd,
        asking: bool,
        sending: Sending,
        is_out: &AtomicBool,
    ) -> Result<Value, Error> {
        let borrowed = node.borrow(sending == Sending::Blocking).await?;
        let was_out = is_out.swap(true, Ordering::Relaxed);
        let reply = if asking {
            let mut both = Pipeline::new();
            both.add_command(cmd("ASKING")).add_command(command.clone());
            let replies = borrowed.link.send_all(&both, self.timeout).await;
            replies.map(|mut replies| replies.pop().unwrap_or_default())
        } else {
            borrowed.link.send(command, self.timeout).await
        };
        node.give_back(borrowed);
        is_out.store(was_out || reply.is_err(), Ordering::Relaxed);
        if sending == Sending::Once { reply } else { reply.map_err(without_doubt) }
    }

    /// Sends commands that are safe to repeat, in one round trip per node. A command that is
    /// redirected or gets no reply is sent again on its own.
    pub async fn send_all(
        self: &Arc<Self>,
        requests: &[Request<'_>],
        sending: Sending,
    ) -> Result<Vec<Value>, Error> {
        if let [request] = requests {
            return Ok(vec![self.send(request.key, &request.command, sending).await?]);
        }
        let mut groups: Vec<(Arc<Node>, Vec<usize>)> = Vec::new();
        for (at, request) in requests.iter().enumerate() {
            let Some(node) = self.owner(request.key) else { continue };
            match groups.iter_mut().find(|(known, _)| Arc::ptr_eq(known, &node)) {
                Some((_, positions)) => positions.push(at),
                None => groups.push((node, vec![at])),
            }
        }
        let trips = groups.iter().map(|(node, positions)| async move {
            let mut pipeline = Pipeline::with_capacity(positions.len());
            positions.iter().for_each(|at| _ = pipeline.add_command(requests[*at].command.clone()));
            let borrowed = node.borrow(sending == Sending::Blocking).await.ok()?;
            let replies = borrowed.link.send_all(&pipeline, self.timeout).await;
            node.give_back(borrowed);
            Some(positions.iter().copied().zip(replies.ok()?))
        });
        let mut replies: Vec<Option<Value>> = vec![None; requests.len()];
        for (at, reply) in join_all(trips).await.into_iter().flatten().flatten() {
            if !matches!(&reply, Value::ServerError(e) if RETRYABLE.contains(&e.code())) {
                replies[at] = Some(reply);
            }
        }
        let again = replies.iter_mut().zip(requests).filter(|(reply, _)| reply.is_none());
        let resends = again.map(|(reply, request)| async move {
            *reply = Some(self.send(request.key, &request.command, sending).await?);
            Ok::<(), Error>(())
        });
        try_join_all(resends.collect::<Vec<_>>()).await?;
        replies.into_iter().flatten().map(checked).collect()
    }
}
