//! Connections and transactions. sqlx's pool is not used: it hides why connecting failed behind a
//! time-out, pings on every release, and would make a load wait for a flush's connection.

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::time::timeout;

use super::locking::Locking;
use crate::backend::{
    Ask, CONNECT_TIMEOUT, Catalog, Connection, Dialect, Reply, Row, Scope, Server,
};
use crate::error::{Error, Result};

const PING_AFTER: Duration = Duration::from_millis(500);
/// So that a name which has come to point at another server is followed.
const LIFETIME: Duration = Duration::from_secs(300);
/// How long a statement gets to end after it is interrupted. It is more than the wait for a lock.
const GRACE: Duration = Duration::from_secs(2);

struct Open {
    connection: Box<dyn Connection>,
    opened: Instant,
    used: Instant,
    /// The identity that its database was last seen to have, and when.
    confirmed: Option<(u64, Instant)>,
}

/// Keeps idle connections. Its callers bound how many are in use.
pub struct Database {
    pub server: Arc<dyn Server>,
    lease: Duration,
    idle: Mutex<Vec<Open>>,
    /// No connection that was opened before this is used again.
    renewed: Mutex<Instant>,
}

/// A connection in use. Dropped inside a statement or a transaction, it closes.
pub struct Session<'a> {
    database: &'a Database,
    open: Option<Open>,
    pub(super) sql: &'static dyn Dialect,
    pub catalog: &'static dyn Catalog,
    scope: Scope,
    /// The connection's id on the server. Only inside a transaction is it sure to stay ours, as a
    /// proxy may share the server's connections.
    thread: Option<u64>,
    /// How long a statement may take.
    patience: Duration,
    is_hurried: bool,
    /// As measured at the start of the transaction.
    round_trip: Duration,
    /// A write has been refused. Until then no savepoint is set, as each costs the server dearly.
    uses_savepoints: bool,
}

impl Database {
    pub fn new(server: Arc<dyn Server>, lease: Duration) -> Self {
        Self { server, lease, idle: Mutex::default(), renewed: Mutex::new(Instant::now()) }
    }

    /// Has each connection replaced before its next use. A connection keeps the server's limits as
    /// they were when it was opened, so only a new one sees that a limit has been raised.
    pub fn renew(&self) {
        *self.renewed.lock() = Instant::now();
    }

    pub async fn session(&self) -> Result<Session<'_>> {
        let open = self.take().await?;
        Ok(Session {
            database: self,
            sql: open.connection.dialect(),
            catalog: open.connection.catalog(),
            open: Some(open),
            scope: Scope::Alone,
            thread: None,
            patience: self.lease.max(Duration::from_secs(10)),
            is_hurried: false,
            round_trip: Duration::ZERO,
            uses_savepoints: false,
        })
    }

    fn idle_limit(&self) -> Duration {
        Duration::from_secs(self.lease.as_secs().max(1))
    }

    async fn take(&self) -> Result<Open> {
        while let Some(open) = self.take_idle() {
            match if_alive(open).await {
                Some(open) => return Ok(open),
                None => self.idle.lock().clear(),
            }
        }
        let connection = self.server.connect(self.idle_limit()).await?;
        Ok(Open { connection, opened: Instant::now(), used: Instant::now(), confirmed: None })
    }

    /// The connection used last. Those that are too old, or that the server would soon close, are
    /// closed.
    fn take_idle(&self) -> Option<Open> {
        let (mut idle, renewed) = (self.idle.lock(), *self.renewed.lock());
        let is_due = |open: &mut Open| {
            open.opened < renewed
                || open.opened.elapsed() > LIFETIME
                || open.connection.closes_when_idle() && open.used.elapsed() > self.idle_limit() / 2
        };
        for open in idle.extract_if(.., is_due) {
            tokio::spawn(timeout(CONNECT_TIMEOUT, open.connection.close()));
        }
        idle.pop()
    }

    /// Ends another connection's statement. If this fails, that statement just runs on.
    async fn interrupt(&self, thread: u64) {
        let Ok(mut open) = self.take().await else { return };
        let statement = open.connection.dialect().interrupt(thread);
        if let Ok(Ok(_)) =
            timeout(CONNECT_TIMEOUT, open.connection.send(statement, Scope::Alone)).await
        {
            self.idle.lock().push(Open { used: Instant::now(), ..open });
        }
    }

    /// Says goodbye, so that the server logs no aborted connections.
    pub async fn close(&self) {
        let idle = std::mem::take(&mut *self.idle.lock());
        let goodbyes = idle.into_iter().map(|open| timeout(GRACE / 2, open.connection.close()));
        futures_util::future::join_all(goodbyes).await;
    }
}

async fn if_alive(mut open: Open) -> Option<Open> {
    let is_recent = open.used.elapsed() < PING_AFTER;
    (is_recent || matches!(timeout(CONNECT_TIMEOUT, open.connection.ping()).await, Ok(Ok(()))))
        .then_some(open)
}

impl Session<'_> {
    pub fn address(&self) -> String {
        self.database.server.address()
    }

    pub(super) fn confirmed(&mut self) -> Option<&mut Option<(u64, Instant)>> {
        self.open.as_mut().map(|open| &mut open.confirmed)
    }

    /// Between transactions, replaces the connection if it has been lost.
    pub async fn revive(&mut self) -> Result<()> {
        if let Some(open) = self.open.take() {
            self.open = if_alive(open).await;
        }
        if self.open.is_none() {
            let open = self.database.take().await?;
            (self.sql, self.catalog) = (open.connection.dialect(), open.connection.catalog());
            self.open = Some(open);
        }
        Ok(())
    }

    /// For a batch: a statement that hangs must leave enough of the lease to find the row to blame.
    pub fn leave_time_to_search(&mut self) {
        self.patience = (self.database.lease / 3).max(Duration::from_secs(5));
    }

    /// Gives each further statement less time, for finding the row that made one time out.
    pub fn hurry(&mut self) {
        self.patience = (self.database.lease / 16).max(Duration::from_secs(1));
        self.is_hurried = true;
    }

    pub(super) fn is_hurried(&self) -> bool {
        self.is_hurried
    }

    pub async fn rows(&mut self, sql: impl Into<String>) -> Result<Vec<Row>> {
        Ok(self.run(sql.into(), self.patience).await?.rows)
    }

    /// Returns the number of rows matched.
    pub async fn execute(&mut self, sql: impl Into<String>) -> Result<u64> {
        Ok(self.run(sql.into(), self.patience).await?.matched)
    }

    /// Runs a write of that many rows in a transaction, which goes on if the error
    /// [belongs to a row](Error::belongs_to_row). With `Locking::Probe`, a lock makes it fail.
    pub(super) async fn write(
        &mut self,
        sql: String,
        rows: usize,
        locking: Locking,
    ) -> Result<Reply> {
        let sql = self.sql.with_constraints_checked(sql);
        let sql = match locking {
            Locking::Probe => match self.sql.without_waiting(&sql) {
                Some(sql) => sql,
                None => return self.run_or_interrupt(sql, rows).await,
            },
            _ => sql,
        };
        let Some((guarded, undo)) = self.sql.with_savepoint(&sql) else {
            return self.run(sql, self.patience).await;
        };
        let result =
            self.run(if self.uses_savepoints { guarded } else { sql }, self.patience).await;
        if result.as_ref().is_err_and(Error::belongs_to_row) {
            if !std::mem::replace(&mut self.uses_savepoints, true) {
                return Err(Error::Overtaken("a refused write has ended the transaction"));
            }
            self.execute(undo).await?;
        }
        result
    }

    /// For a server that cannot refuse to wait for a lock: a write that takes long for its size is
    /// interrupted instead.
    async fn run_or_interrupt(&mut self, sql: String, rows: usize) -> Result<Reply> {
        let patience = Duration::from_millis(25) + Duration::from_micros(200) * rows as u32;
        match self.run(sql, patience + self.round_trip * 2).await {
            Err(Error::Timeout) => Err(Error::Contended),
            result => result,
        }
    }

    fn lost() -> Error {
        Error::Unreachable("the connection was lost".into())
    }

    /// The running statement owns the connection, so cancelling it closes the connection.
    async fn run(&mut self, sql: String, patience: Duration) -> Result<Reply> {
        let mut open = self.open.take().ok_or_else(Self::lost)?;
        let result = {
            let mut work = open.connection.send(sql, self.scope);
            match (timeout(patience, &mut work).await, self.thread) {
                (Ok(result), _) => result,
                (Err(_), None) => return Err(Error::Timeout),
                // Left alone, the statement would keep the locks of its whole batch.
                (Err(_), Some(thread)) => {
                    self.database.interrupt(thread).await;
                    // Even a success is not trusted: a trigger may have been cut short.
                    match timeout(GRACE, work).await.map_err(|_| Error::Timeout)? {
                        Err(error) if error.is_outage() => Err(error),
                        _ => Err(Error::Timeout),
                    }
                }
            }
        };
        match &result {
            Err(error) if error.is_outage() => self.database.idle.lock().clear(),
            // A new connection also picks up privileges that were granted in the meantime.
            Err(error) if error.needs_operator() => {}
            _ => self.open = Some(Open { used: Instant::now(), ..open }),
        }
        result
    }

    pub async fn begin(&mut self) -> Result<()> {
        let statements = self.open.as_ref().ok_or_else(Self::lost)?.connection.begin();
        self.scope = Scope::Transaction;
        let begun = async {
            let mut rows = Vec::new();
            for statement in statements {
                let sent = Instant::now();
                rows = self.rows(statement).await?;
                self.round_trip = sent.elapsed();
            }
            rows.last().map(|row| row.number(0)).transpose()
        };
        match begun.await {
            Ok(thread) => self.thread = thread,
            Err(error) => return self.finish(Err(error)).await,
        }
        Ok(())
    }

    /// Commits if the work succeeded, and otherwise rolls back.
    pub async fn finish<T>(&mut self, work: Result<T>) -> Result<T> {
        self.thread = None;
        let result = match work {
            Ok(value) => self.execute(self.sql.commit()).await.map(|_| value),
            failed => failed,
        };
        // Never left open, as the next BEGIN would commit the part that did not fail.
        if result.is_err() && self.execute("ROLLBACK").await.is_err() {
            self.open = None;
        }
        self.scope = Scope::Alone;
        result
    }
}

#[async_trait]
impl Ask for Session<'_> {
    async fn ask(&mut self, query: String) -> Result<Vec<Row>> {
        self.rows(query).await
    }
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        if let Some(open) = self.open.take().filter(|_| self.scope == Scope::Alone) {
            self.database.idle.lock().push(open);
        }
    }
}
