//! The connection pool, which opens, keeps and closes connections within one limit.
//!
//! sqlx's pool is not used: it hides why connecting failed behind a time-out, pings on every
//! release, and would make a load wait for a flush's connection.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use crate::db::{CONNECT_TIMEOUT, Connection, Scope, Server};
use crate::error::Result;

const PING_AFTER: Duration = Duration::from_millis(500);
/// A connection is replaced at this age, so that the syncer follows a host name which has come to
/// point at another server.
const LIFETIME: Duration = Duration::from_secs(300);
/// A connection that has been idle for this long is closed.
const IDLE_LIFETIME: Duration = Duration::from_secs(15);
/// While errors go on, connections are replaced at this age. See [`Database::doubt_settings`].
const LIFETIME_AFTER_ERROR: Duration = Duration::from_secs(5);
const GOODBYE_TIMEOUT: Duration = Duration::from_secs(1);

/// An open connection. It counts against the pool's limit until it is dropped.
pub struct Pooled {
    pub connection: Box<dyn Connection>,
    opened: Instant,
    pub used: Instant,
    /// The identity of the database that this connection was last seen to lead to, and the time of
    /// that check.
    pub confirmed: Option<(u64, Instant)>,
    _counted: OwnedSemaphorePermit,
}

/// A database server, and the pool of all connections to it.
pub struct Database {
    pub server: Arc<dyn Server>,
    pub lease: Duration,
    /// One permit for each connection: being opened, in use, idle, or being closed.
    connections: Arc<Semaphore>,
    /// One permit for each session. There is one permit fewer than there are connections, so that a
    /// spare connection can interrupt a statement while every session is in use.
    sessions: Arc<Semaphore>,
    /// A lock that lets only one task at a time use the spare connection to interrupt a statement.
    interrupting: tokio::sync::Mutex<()>,
    idle: Mutex<Vec<Pooled>>,
    /// A cut-off time: connections that were opened before it are not used again.
    renewed: Mutex<Instant>,
}

impl Database {
    /// Makes a pool that never has more than `connections` open.
    pub fn new(server: Arc<dyn Server>, lease: Duration, connections: usize) -> Arc<Self> {
        Arc::new(Self {
            server,
            lease,
            connections: Arc::new(Semaphore::new(connections)),
            sessions: Arc::new(Semaphore::new(connections - 1)),
            interrupting: tokio::sync::Mutex::default(),
            idle: Mutex::default(),
            renewed: Mutex::new(Instant::now()),
        })
    }

    /// Makes the pool replace each connection before its next use. A connection keeps the server's
    /// limits as they were when it was opened, so only a new one sees that a limit has been raised.
    pub fn renew(&self) {
        *self.renewed.lock() = Instant::now();
    }

    /// Makes the pool replace all but its newest connections, after an error. The error may come
    /// from a setting or a privilege that an operator has since corrected, but that an old
    /// connection keeps.
    pub fn doubt_settings(&self) {
        if let Some(time) = Instant::now().checked_sub(LIFETIME_AFTER_ERROR) {
            let mut renewed = self.renewed.lock();
            *renewed = time.max(*renewed);
        }
    }

    fn idle_limit(&self) -> Duration {
        Duration::from_secs(self.lease.as_secs().max(1))
    }

    /// Waits for a session permit, which lets its owner [`take`](Self::take) one connection at a
    /// time.
    pub async fn admit(&self) -> Option<OwnedSemaphorePermit> {
        Arc::clone(&self.sessions).acquire_owned().await.ok()
    }

    pub async fn take(&self) -> Result<Pooled> {
        while let Some(open) = self.take_idle() {
            match open.if_alive().await {
                Some(open) => return Ok(open),
                None => self.drop_idle(),
            }
        }
        // No connection is idle, so open a new one. There are too few callers to use up the
        // permits, so this waits only for a connection that is being closed.
        let counted = Arc::clone(&self.connections).acquire_owned().await;
        let _counted = counted.expect("the semaphore is never closed");
        let connection = self.server.connect(self.idle_limit()).await?;
        let now = Instant::now();
        Ok(Pooled { connection, opened: now, used: now, confirmed: None, _counted })
    }

    /// Takes the most recently used idle connection. First it closes the connections that are too
    /// old, have been idle too long, or would soon be closed by the server.
    fn take_idle(&self) -> Option<Pooled> {
        let (mut idle, renewed) = (self.idle.lock(), *self.renewed.lock());
        let is_due = |open: &mut Pooled| {
            open.opened < renewed
                || open.opened.elapsed() > LIFETIME
                || open.used.elapsed() > IDLE_LIFETIME
                || open.connection.closes_when_idle() && open.used.elapsed() > self.idle_limit() / 2
        };
        for open in idle.extract_if(.., is_due) {
            tokio::spawn(open.close());
        }
        idle.pop()
    }

    pub fn give_back(&self, open: Pooled) {
        self.idle.lock().push(open);
    }

    /// Drops all idle connections. Callers do this when the server has gone away, as none of them
    /// is then worth a try.
    pub fn drop_idle(&self) {
        self.idle.lock().clear();
    }

    /// Interrupts the statement that runs on the connection with the server-side id `thread`. If
    /// that fails, the statement just runs on.
    pub async fn interrupt(&self, thread: u64) {
        let Ok(_alone) = timeout(CONNECT_TIMEOUT, self.interrupting.lock()).await else { return };
        let Ok(mut open) = self.take().await else { return };
        let statement = open.connection.transactions().interrupt(thread);
        if let Ok(Ok(_)) =
            timeout(CONNECT_TIMEOUT, open.connection.send(statement, Scope::Alone)).await
        {
            open.used = Instant::now();
            self.give_back(open);
        }
    }

    /// Closes the idle connections gracefully, so that the server logs no aborted connections.
    pub async fn close(&self) {
        let idle = std::mem::take(&mut *self.idle.lock());
        futures_util::future::join_all(idle.into_iter().map(Pooled::close)).await;
    }
}

impl Pooled {
    pub async fn if_alive(mut self) -> Option<Self> {
        let is_alive = self.used.elapsed() < PING_AFTER
            || matches!(timeout(CONNECT_TIMEOUT, self.connection.ping()).await, Ok(Ok(())));
        is_alive.then_some(self)
    }

    async fn close(self) {
        let _ = timeout(GOODBYE_TIMEOUT, self.connection.close()).await;
    }
}
