//! The connection pool opens, keeps and closes database connections, and limits their total number.
//!
//! The syncer does not use the pool of the sqlx library, for three reasons. When connecting fails,
//! that pool reports only a time-out, which hides the cause. It pings every connection that is
//! returned to it. And it would make a load wait for a connection that a flush is using.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use crate::db::{CONNECT_TIMEOUT, Connection, Scope, Server};
use crate::error::Result;

const PING_AFTER: Duration = Duration::from_millis(500);
/// The age at which the pool replaces a connection. If the database's host name has meanwhile been
/// pointed at another server, the new connection reaches that server.
const LIFETIME: Duration = Duration::from_secs(300);
/// A connection that has been idle for this long is closed.
const IDLE_LIFETIME: Duration = Duration::from_secs(15);
/// The age above which the pool replaces connections after a statement has failed. The failure may
/// come from a setting or a privilege that an operator has since corrected, and only a new
/// connection sees the correction. See [`Database::doubt_settings`].
const LIFETIME_AFTER_ERROR: Duration = Duration::from_secs(5);
const GOODBYE_TIMEOUT: Duration = Duration::from_secs(1);

/// An open connection. It counts against the pool's limit until it is dropped.
pub struct Pooled {
    pub connection: Box<dyn Connection>,
    opened: Instant,
    pub used: Instant,
    /// The database identity that was last read through this connection, and when it was read. The
    /// identity is a random number in the ledger that tells one database from another.
    pub confirmed: Option<(u64, Instant)>,
    _counted: OwnedSemaphorePermit,
}

/// A database server, and the pool of all connections to it.
pub struct Database {
    pub server: Arc<dyn Server>,
    pub lease: Duration,
    /// The limit on the number of connections. Each connection has one permit, whether it is being
    /// opened, in use, idle, or being closed.
    connections: Arc<Semaphore>,
    /// The limit on the number of sessions (tasks that are using a connection). Each session has
    /// one permit. The limit is one less than the limit on connections. So even when all sessions
    /// are busy, one connection is left for telling the server to interrupt a statement.
    sessions: Arc<Semaphore>,
    /// A lock that a task takes to interrupt a statement. The pool reserves only one connection for
    /// interrupting, so tasks must take turns.
    interrupting: tokio::sync::Mutex<()>,
    idle: Mutex<Vec<Pooled>>,
    /// A cut-off time: connections that were opened before it are not used again.
    renewed: Mutex<Instant>,
}

impl Database {
    /// Makes a connection pool for `server`. `connections` is the maximum number of connections
    /// that the pool may have open at once.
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

    /// Makes the pool replace each existing connection before its next use. A connection keeps the
    /// server's limits, such as the maximum size of a statement, as they were when it was opened.
    /// So only a new connection sees that an operator has raised a limit.
    pub fn renew(&self) {
        *self.renewed.lock() = Instant::now();
    }

    /// Makes the pool replace every connection older than `LIFETIME_AFTER_ERROR`. This is called
    /// after an error, which may come from a wrong setting or a missing privilege. An operator may
    /// have fixed that since, but a connection that was opened before the fix would not see it.
    pub fn doubt_settings(&self) {
        if let Some(time) = Instant::now().checked_sub(LIFETIME_AFTER_ERROR) {
            let mut renewed = self.renewed.lock();
            *renewed = time.max(*renewed);
        }
    }

    fn idle_limit(&self) -> Duration {
        Duration::from_secs(self.lease.as_secs().max(1))
    }

    /// Waits until the pool can admit one more session (a task that uses the database), and returns
    /// a permit for that session. The permit's owner may [`take`](Self::take) one connection at a
    /// time from the pool.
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
        // No connection is idle, so a new one is opened, which needs a permit. There are enough
        // permits for every session, plus one for the task that interrupts statements. So this
        // waits only if a connection that is being closed has not yet released its permit.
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

    /// Drops all idle connections. Callers do this when the server has gone away, because the idle
    /// connections are then probably dead too.
    pub fn drop_idle(&self) {
        self.idle.lock().clear();
    }

    /// Asks the server to cancel the statement that is running on another connection. `thread` is
    /// the server's id for that connection. If the request fails, no error is reported, and the
    /// statement keeps running.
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
