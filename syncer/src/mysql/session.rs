//! Connections and transactions. sqlx's pool is not used: it hides why connecting failed behind a
//! time-out, pings on every release, and would make a load wait for a flush's connection.

use std::pin::pin;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use counter_client::connection::lock;
use futures_util::TryStreamExt;
use sqlx::mysql::MySqlConnectOptions;
use sqlx::{AssertSqlSafe, Connection, Either, raw_sql};
use tokio::time::timeout;

use super::connect::{self, CONNECT_TIMEOUT, Flavor, Open, within};
use super::row::Row;
use crate::error::{Error, Result};

const PING_AFTER: Duration = Duration::from_millis(500);
/// So that a name which has come to point at another server is followed.
const LIFETIME: Duration = Duration::from_secs(300);
/// How long a statement gets to end after KILL QUERY. It is more than the wait for a lock.
const GRACE: Duration = Duration::from_secs(2);

/// Keeps idle connections. Its callers bound how many are in use.
pub struct Database {
    options: MySqlConnectOptions,
    lease: Duration,
    idle: Mutex<Vec<Open>>,
}

/// A connection in use. Dropped inside a statement or a transaction, it closes.
pub struct Session<'a> {
    database: &'a Database,
    open: Option<Open>,
    flavor: Flavor,
    in_transaction: bool,
    /// The connection's id on the server. Only inside a transaction is it sure to stay ours, as a
    /// proxy may share the server's connections.
    thread: Option<u64>,
    /// How long a statement may take.
    patience: Duration,
    /// As measured at the start of the transaction.
    round_trip: Duration,
}

impl Database {
    pub fn new(options: MySqlConnectOptions, lease: Duration) -> Self {
        Self { options, lease, idle: Mutex::default() }
    }

    pub async fn session(&self) -> Result<Session<'_>> {
        let open = self.take().await?;
        Ok(Session {
            database: self,
            flavor: open.flavor,
            open: Some(open),
            in_transaction: false,
            thread: None,
            patience: self.lease.max(Duration::from_secs(10)),
            round_trip: Duration::ZERO,
        })
    }

    /// Where the URL leads, without its credentials.
    pub fn address(&self) -> String {
        let options = &self.options;
        let host = format!("{}:{}", options.get_host(), options.get_port());
        let server = options.get_socket().map_or(host, |socket| socket.display().to_string());
        format!("{server}/{}", options.get_database().unwrap_or_default())
    }

    fn idle_limit(&self) -> Duration {
        Duration::from_secs(self.lease.as_secs().max(1))
    }

    async fn take(&self) -> Result<Open> {
        while let Some(open) = self.take_idle() {
            match if_alive(open).await {
                Some(open) => return Ok(open),
                None => lock(&self.idle).clear(),
            }
        }
        connect::open(&self.options, self.idle_limit().as_secs()).await
    }

    /// The connection used last. Those that are too old, or that MySQL would soon close, are closed.
    fn take_idle(&self) -> Option<Open> {
        let mut idle = lock(&self.idle);
        let is_due = |open: &mut Open| {
            open.opened.elapsed() > LIFETIME
                || open.flavor == Flavor::Mysql && open.used.elapsed() > self.idle_limit() / 2
        };
        for open in idle.extract_if(.., is_due) {
            tokio::spawn(within(CONNECT_TIMEOUT, open.connection.close()));
        }
        idle.pop()
    }

    /// Ends another connection's statement. If this fails, that statement just runs on.
    async fn interrupt(&self, thread: u64) {
        let Ok(mut open) = self.take().await else { return };
        let kill = raw_sql(AssertSqlSafe(format!("KILL QUERY {thread}")));
        if within(CONNECT_TIMEOUT, kill.execute(&mut open.connection)).await.is_ok() {
            lock(&self.idle).push(Open { used: Instant::now(), ..open });
        }
    }

    /// Says goodbye, so that the server logs no aborted connections.
    pub async fn close(&self) {
        let idle = std::mem::take(&mut *lock(&self.idle));
        let goodbyes = idle.into_iter().map(|open| within(GRACE / 2, open.connection.close()));
        futures_util::future::join_all(goodbyes).await;
    }
}

async fn if_alive(mut open: Open) -> Option<Open> {
    let is_recent = open.used.elapsed() < PING_AFTER;
    (is_recent || within(CONNECT_TIMEOUT, open.connection.ping()).await.is_ok()).then_some(open)
}

impl Session<'_> {
    pub fn flavor(&self) -> Flavor {
        self.flavor
    }

    pub fn address(&self) -> String {
        self.database.address()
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
            (self.flavor, self.open) = (open.flavor, Some(open));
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
    }

    pub async fn rows(&mut self, sql: impl Into<String>) -> Result<Vec<Row>> {
        Ok(self.run(sql.into(), self.patience).await?.0)
    }

    /// Returns the number of rows matched.
    pub async fn execute(&mut self, sql: impl Into<String>) -> Result<u64> {
        Ok(self.run(sql.into(), self.patience).await?.1)
    }

    /// Runs a write of that many rows in a transaction, and fails it rather than wait for a lock.
    pub async fn execute_unless_locked(&mut self, sql: &str, rows: usize) -> Result<u64> {
        if self.flavor == Flavor::Mariadb {
            return self
                .execute(format!("SET STATEMENT innodb_lock_wait_timeout = 0 FOR {sql}"))
                .await;
        }
        // MySQL waits at least a second, so a write that takes long for its size is interrupted.
        let patience = Duration::from_millis(25) + Duration::from_micros(200) * rows as u32;
        match self.run(sql.to_owned(), patience + self.round_trip * 2).await {
            Err(Error::Timeout) => Err(Error::Contended),
            result => Ok(result?.1),
        }
    }

    /// The running statement owns the connection, so cancelling it closes the connection.
    async fn run(&mut self, sql: String, patience: Duration) -> Result<(Vec<Row>, u64)> {
        let mut open =
            self.open.take().ok_or_else(|| Error::Unreachable("the connection was lost".into()))?;
        let result = {
            let mut work = pin!(async {
                let (mut rows, mut matched) = (Vec::new(), 0);
                let mut results = raw_sql(AssertSqlSafe(sql)).fetch_many(&mut open.connection);
                while let Some(result) = results.try_next().await? {
                    match result {
                        Either::Left(done) => matched += done.rows_affected(),
                        Either::Right(row) => rows.push(Row(row)),
                    }
                }
                Ok::<_, Error>((rows, matched))
            });
            match (timeout(patience, &mut work).await, self.thread) {
                (Ok(result), _) => result,
                (Err(_), None) => return Err(Error::Timeout),
                // Left alone, the statement would keep the locks of its whole batch.
                (Err(_), Some(thread)) => {
                    self.database.interrupt(thread).await;
                    // Even a success is not trusted: the KILL may have cut a trigger short.
                    match timeout(GRACE, work).await.map_err(|_| Error::Timeout)? {
                        Err(error) if error.is_mysql_outage() => Err(error),
                        _ => Err(Error::Timeout),
                    }
                }
            }
        };
        match &result {
            Err(error) if error.is_mysql_outage() => lock(&self.database.idle).clear(),
            // A new connection also picks up privileges that were granted in the meantime.
            Err(error) if error.needs_operator() => {}
            _ => self.open = Some(Open { used: Instant::now(), ..open }),
        }
        result
    }

    pub async fn begin(&mut self) -> Result<()> {
        self.in_transaction = true;
        let begun = async {
            let sent = Instant::now();
            self.execute("BEGIN").await?;
            self.round_trip = sent.elapsed();
            self.rows("SELECT CONNECTION_ID()").await?.first().map(|row| row.number(0)).transpose()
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
            Ok(value) => self.execute("COMMIT").await.map(|_| value),
            failed => failed,
        };
        // Never left open, as the next BEGIN would commit the part that did not fail.
        if result.is_err() && self.execute("ROLLBACK").await.is_err() {
            self.open = None;
        }
        self.in_transaction = false;
        result
    }
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        if let Some(open) = self.open.take().filter(|_| !self.in_transaction) {
            lock(&self.database.idle).push(open);
        }
    }
}
