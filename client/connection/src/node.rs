//! This module manages the connections to one Redis server. Most commands share one connection. A
//! command that may block borrows a spare connection, so that it delays no other command.

use std::collections::HashMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use redis::{Cmd, Pipeline, Value, cmd};
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::endpoint::Login;
use crate::link::parsed;
use crate::{Address, Error, Link, checked, lock};

/// The maximum number of reads that may wait on one Redis node at a time for cold counters to load.
/// Each such read blocks a connection of its own, and further reads queue in the client. Queueing
/// adds little delay: the client has already requested those loads with a non-blocking read, so
/// they go on in the meantime.
const MAX_SPARES: usize = 32;

/// One Redis server, with the connections that are open to it.
pub struct Node {
    pub address: Address,
    login: Login,
    timeout: Duration,
    shared: Mutex<Option<Link>>,
    connecting: tokio::sync::Mutex<()>,
    spares: Mutex<Vec<Link>>,
    spare_permits: Semaphore,
    /// How many times [`redial`](Self::redial) has dropped this node's connections, which it does
    /// after a failover. If this count rises while a connection is lent out, that connection may
    /// still lead to the former primary, so it is closed instead of reused.
    redials: AtomicU64,
}

/// A connection that a `Node` has lent out for one call. A blocking command gets a connection of
/// its own, which is reused only if the caller passes it to [`Node::give_back`]. Dropping such a
/// connection closes it, because its command may still be blocked in Redis.
pub(crate) struct Borrowed<'a> {
    pub link: Link,
    permit: Option<SemaphorePermit<'a>>,
    redials: u64,
}

/// What a server says of itself in its reply to HELLO.
pub(crate) struct Hello {
    /// The server's mode: `standalone`, `cluster` or `sentinel`.
    pub mode: String,
    pub is_replica: bool,
}

/// Turns [`Error::OutcomeUnknown`] (sent, but not answered) into [`Error::Unavailable`]. Use this
/// for a command that is safe to repeat, where it does not matter whether Redis ran it.
pub fn without_doubt(error: Error) -> Error {
    match error {
        Error::OutcomeUnknown(reason) => Error::Unavailable(reason),
        other => other,
    }
}

impl Node {
    pub(crate) fn new(address: Address, login: Login, timeout: Duration) -> Self {
        Self {
            address,
            login,
            timeout,
            shared: Mutex::default(),
            connecting: tokio::sync::Mutex::default(),
            spares: Mutex::default(),
            spare_permits: Semaphore::new(MAX_SPARES),
            redials: AtomicU64::new(0),
        }
    }

    /// Opens a new connection that only the caller uses.
    pub async fn open(&self) -> Result<Link, Error> {
        // The future that opens a connection is large. Boxing it keeps the futures of all callers
        // small.
        Box::pin(Link::open(&self.login, &self.address, self.timeout)).await
    }

    /// Sends a command to this node, and does not follow a cluster redirect to another node. The
    /// command must be safe to repeat and must not block.
    pub async fn call(&self, command: &Cmd) -> Result<Value, Error> {
        checked(self.shared().await?.send(command, self.timeout).await.map_err(without_doubt)?)
    }

    /// Sends several commands to this node in one round trip. They must be safe to repeat and must
    /// not block. Unlike [`call`](Self::call), this returns error replies as values.
    pub async fn call_all(&self, commands: &Pipeline) -> Result<Vec<Value>, Error> {
        self.shared().await?.send_all(commands, self.timeout).await.map_err(without_doubt)
    }

    /// Asks the server for its mode and role with HELLO, which needs no ACL permission.
    ///
    /// If the server is a replica outside a cluster, this also drops the connections to it. A
    /// failover may have moved its address (such as a DNS name) to the new primary, which only a
    /// new connection would reach.
    pub(crate) async fn hello(&self) -> Result<Hello, Error> {
        let mut fields: HashMap<String, Value> = parsed(self.call(&cmd("HELLO")).await?)?;
        let mut text =
            |name: &str| parsed::<Option<String>>(fields.remove(name).unwrap_or_default());
        let mode = text("mode")?.unwrap_or_default();
        let is_replica = text("role")?.is_some_and(|role| role == "replica");
        if is_replica && mode != "cluster" {
            self.redial();
        }
        Ok(Hello { mode, is_replica })
    }

    /// Drops the connections to this node, so that the next call looks its address up again. After
    /// a failover, a DNS name or a load balancer leads new connections to the new primary, but
    /// existing connections stay with the former primary.
    pub(crate) fn redial(&self) {
        self.redials.fetch_add(1, Ordering::Relaxed);
        *lock(&self.shared) = None;
        lock(&self.spares).clear();
    }

    async fn shared(&self) -> Result<Link, Error> {
        let open = || lock(&self.shared).clone().filter(Link::is_open);
        if let Some(link) = open() {
            return Ok(link);
        }
        let _one_at_a_time = self.in_time(self.connecting.lock()).await?;
        if let Some(link) = open() {
            return Ok(link);
        }
        let link = self.open().await?;
        *lock(&self.shared) = Some(link.clone());
        Ok(link)
    }

    pub(crate) async fn borrow(&self, alone: bool) -> Result<Borrowed<'_>, Error> {
        let redials = self.redials.load(Ordering::Relaxed);
        if !alone {
            return Ok(Borrowed { link: self.shared().await?, permit: None, redials });
        }
        let permit = self.in_time(self.spare_permits.acquire()).await?.ok();
        let spare = std::iter::from_fn(|| lock(&self.spares).pop()).find(Link::is_open);
        let link = match spare {
            Some(link) => link,
            None => self.open().await?,
        };
        Ok(Borrowed { link, permit, redials })
    }

    pub(crate) fn give_back(&self, borrowed: Borrowed) {
        if borrowed.permit.is_some() && borrowed.redials == self.redials.load(Ordering::Relaxed) {
            lock(&self.spares).push(borrowed.link);
        }
    }

    async fn in_time<T>(&self, wait: impl Future<Output = T>) -> Result<T, Error> {
        let late = |_| {
            Error::Unavailable(format!("{}: no connection in {:?}", self.address, self.timeout))
        };
        tokio::time::timeout(self.timeout, wait).await.map_err(late)
    }
}
