//! The connections to one server: a shared one, and spare ones for commands that block.

use std::sync::Mutex;
use std::time::Duration;

use redis::{Cmd, Pipeline, Value};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::endpoint::Login;
use super::{Address, Link, checked, lock};
use crate::Error;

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
}

/// A link for one call. Dropped before [`Node::give_back`], a spare closes, as it may be blocked.
pub(super) struct Borrowed<'a> {
    pub link: Link,
    permit: Option<SemaphorePermit<'a>>,
}

/// For a command that is safe to repeat, no reply is just a server being away.
pub fn without_doubt(error: Error) -> Error {
    match error {
        Error::OutcomeUnknown(reason) => Error::Unavailable(reason),
        other => other,
    }
}

impl Node {
    pub(super) fn new(address: Address, login: Login, timeout: Duration) -> Self {
        Self {
            address,
            login,
            timeout,
            shared: Mutex::default(),
            connecting: tokio::sync::Mutex::default(),
            spares: Mutex::default(),
            spare_permits: Semaphore::new(MAX_SPARES),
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

    pub(super) async fn borrow(&self, alone: bool) -> Result<Borrowed<'_>, Error> {
        if !alone {
            return Ok(Borrowed { link: self.shared().await?, permit: None });
        }
        let permit = self.in_time(self.spare_permits.acquire()).await?.ok();
        let spare = std::iter::from_fn(|| lock(&self.spares).pop()).find(Link::is_open);
        let link = match spare {
            Some(link) => link,
            None => self.open().await?,
        };
        Ok(Borrowed { link, permit })
    }

    pub(super) fn give_back(&self, borrowed: Borrowed) {
        if borrowed.permit.is_some() {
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
