//! The connections to one server: a shared one, and spare ones for commands that block.

use std::collections::HashMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use redis::{Cmd, Pipeline, Value, cmd};
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::endpoint::Login;
use crate::link::parsed;
use crate::{Address, Error, Link, checked, lock};

/// Cold reads that wait at once. Further ones queue here while their loads are already under way.
const MAX_SPARES: usize = 32;

pub struct Node {
    pub address: Address,
    login: Login,
    timeout: Duration,
    shared: Mutex<Option<Link>>,
    connecting: tokio::sync::Mutex<()>,
    spares: Mutex<Vec<Link>>,
    spare_permits: Semaphore,
    /// How often the links were dropped. A spare from before the last time is not kept.
    redials: AtomicU64,
}

/// A link for one call. Dropped before [`Node::give_back`], a spare closes, as it may be blocked.
pub(crate) struct Borrowed<'a> {
    pub link: Link,
    permit: Option<SemaphorePermit<'a>>,
    redials: u64,
}

/// What a server says of itself.
pub(crate) struct Hello {
    /// `standalone`, `cluster` or `sentinel`.
    pub mode: String,
    pub is_replica: bool,
}

/// For a command that is safe to repeat, no reply is just a server being away.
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

    /// A new connection that is the caller's alone.
    pub async fn open(&self) -> Result<Link, Error> {
        // Boxed, or the handshake's large future would be part of every call's.
        Box::pin(Link::open(&self.login, &self.address, self.timeout)).await
    }

    /// Sends a command that is safe to repeat, and does not block, to this very node.
    pub async fn call(&self, command: &Cmd) -> Result<Value, Error> {
        checked(self.shared().await?.send(command, self.timeout).await.map_err(without_doubt)?)
    }

    /// [`call`](Self::call) for several commands. Error replies are left as values.
    pub async fn call_all(&self, commands: &Pipeline) -> Result<Vec<Value>, Error> {
        self.shared().await?.send_all(commands, self.timeout).await.map_err(without_doubt)
    }

    /// HELLO needs no ACL permission. Outside a cluster, links that lead to a replica are dropped.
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
