//! This module manages the connections to one server: a shared one, and spare ones for commands
//! that block.

use std::collections::HashMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use redis::{Cmd, Pipeline, Value, cmd};
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::endpoint::Login;
use crate::link::parsed;
use crate::{Address, Error, Link, checked, lock};

/// The maximum number of blocking reads that may wait on one node at a time, each on a connection
/// of its own. Further reads queue in the client. That costs little, because Redis has already been
/// asked to load their counters.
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
    /// How many times [`redial`](Self::redial) has dropped this node's connections. A connection
    /// that was lent out before the last time may lead to the wrong server, so it is closed instead
    /// of reused.
    redials: AtomicU64,
}

/// A connection that is lent out for one call. One that was lent for a blocking command is reused
/// only if it is passed to [`Node::give_back`]. If it is just dropped it is closed, because its
/// command may still be blocked.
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

/// Turns [`Error::OutcomeUnknown`] into [`Error::Unavailable`], for a command that is safe to
/// repeat.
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
        // The handshake's future is large, and boxing keeps it out of the future of every call.
        Box::pin(Link::open(&self.login, &self.address, self.timeout)).await
    }

    /// Sends a command to this very node, following no redirect. The command must be safe to repeat
    /// and must not block.
    pub async fn call(&self, command: &Cmd) -> Result<Value, Error> {
        checked(self.shared().await?.send(command, self.timeout).await.map_err(without_doubt)?)
    }

    /// Sends several commands as [`call`](Self::call) does, but returns error replies as values.
    pub async fn call_all(&self, commands: &Pipeline) -> Result<Vec<Value>, Error> {
        self.shared().await?.send_all(commands, self.timeout).await.map_err(without_doubt)
    }

    /// Asks the server for its mode and role with HELLO, which needs no ACL permission. If the
    /// server is a replica outside a cluster, the connections to it are dropped, because new ones
    /// to the same address may reach the new primary.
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

    /// Drops the links, so that the address is looked up again. After a failover, a DNS name or a
    /// load balancer leads new connections to the new primary, but leaves old ones where they are.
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
