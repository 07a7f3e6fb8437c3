//! Connections and transactions. sqlx's pool is not used: it hides why connecting failed behind a
//! time-out, pings on every release, and would make a load wait for a flush's connection.

use std::str::FromStr;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use counter_client::connection::lock;
use sqlx::mysql::{MySqlConnectOptions, MySqlConnection, MySqlRow};
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, RawSql, Row as _};

use crate::error::{Error, Result};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const PING_AFTER: Duration = Duration::from_secs(1);
/// So that a name which has come to point at another server is followed.
const LIFETIME: Duration = Duration::from_secs(300);

/// Strict, and with no row limit, so that nothing is cut short silently. READ COMMITTED takes no
/// gap locks, and lets the ledger be read afresh inside a transaction. No lock is waited for longer
/// than a second. MariaDB would turn a long IN list into a subquery that may scan the table.
const SETUP: &str = "\
    SET SESSION sql_mode = 'STRICT_ALL_TABLES,NO_AUTO_VALUE_ON_ZERO,NO_ENGINE_SUBSTITUTION', \
    autocommit = 1, sql_select_limit = 18446744073709551615, sql_safe_updates = 0, \
    innodb_lock_wait_timeout = 1, lock_wait_timeout = 1 \
    /*M! , in_predicate_conversion_threshold = 0 */; \
    SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED";

/// Keeps idle connections. Its callers bound how many are in use.
pub struct Database {
    options: MySqlConnectOptions,
    lease: Duration,
    idle: Mutex<Vec<Open>>,
}

struct Open {
    connection: MySqlConnection,
    opened: Instant,
    used: Instant,
}

/// A connection in use. Dropped inside a statement or a transaction, it closes.
pub struct Session<'a> {
    database: &'a Database,
    open: Option<Open>,
    in_transaction: bool,
    /// Statements that go out ahead of the next one.
    deferred: String,
}

pub struct Row(MySqlRow);

impl Row {
    /// By position and as bytes: column types and labels differ between the servers.
    pub fn bytes(&self, at: usize) -> Option<&[u8]> {
        self.0.try_get_unchecked::<Option<&[u8]>, usize>(at).ok().flatten()
    }

    /// Empty for NULL.
    pub fn text(&self, at: usize) -> String {
        String::from_utf8_lossy(self.bytes(at).unwrap_or_default()).into_owned()
    }

    /// NULL is 0.
    pub fn number<T: FromStr>(&self, at: usize) -> Result<T> {
        let number =
            str::from_utf8(self.bytes(at).unwrap_or(b"0")).ok().and_then(|text| text.parse().ok());
        number.ok_or(Error::Overtaken("a column no longer holds integers"))
    }
}

async fn within<T>(time: Duration, work: impl Future<Output = sqlx::Result<T>>) -> Result<T> {
    Ok(tokio::time::timeout(time, work).await.map_err(|_| Error::Timeout)??)
}

impl Database {
    pub fn new(options: MySqlConnectOptions, lease: Duration) -> Self {
        Self { options, lease, idle: Mutex::default() }
    }

    pub async fn session(&self) -> Result<Session<'_>> {
        let session = |open| Session {
            database: self,
            open: Some(open),
            in_transaction: false,
            deferred: String::new(),
        };
        while let Some(mut open) = self.take_idle() {
            if open.opened.elapsed() > LIFETIME {
                tokio::spawn(within(CONNECT_TIMEOUT, open.connection.close()));
            } else if open.used.elapsed() < PING_AFTER
                || within(CONNECT_TIMEOUT, open.connection.ping()).await.is_ok()
            {
                return Ok(session(open));
            } else {
                lock(&self.idle).clear();
            }
        }
        let address = format!("{}:{}", self.options.get_host(), self.options.get_port());
        let connection =
            within(CONNECT_TIMEOUT, self.options.connect()).await.map_err(|error| match error {
                Error::Timeout => {
                    Error::Unreachable(format!("{address}: no answer in {CONNECT_TIMEOUT:?}"))
                }
                Error::Unreachable(reason) => Error::Unreachable(format!("{address}: {reason}")),
                other => other,
            })?;
        let mut session =
            session(Open { connection, opened: Instant::now(), used: Instant::now() });
        if let Err(error) = session.execute(SETUP).await {
            session.open = None;
            return Err(error);
        }
        Ok(session)
    }

    /// The connection used last, unless the one used longest ago is due to be closed.
    fn take_idle(&self) -> Option<Open> {
        let mut idle = lock(&self.idle);
        if idle.first()?.opened.elapsed() > LIFETIME { Some(idle.remove(0)) } else { idle.pop() }
    }

    /// Says goodbye, so that the server logs no aborted connections.
    pub async fn close(&self) {
        let idle = std::mem::take(&mut *lock(&self.idle));
        let goodbyes = idle.into_iter().map(|open| within(PING_AFTER, open.connection.close()));
        futures_util::future::join_all(goodbyes).await;
    }
}

impl Session<'_> {
    pub async fn rows(&mut self, sql: impl Into<String>) -> Result<Vec<Row>> {
        let (mut open, request, time) = self.start(sql.into())?;
        let result = within(time, request.fetch_all(&mut open.connection)).await;
        Ok(self.end(open, result)?.into_iter().map(Row).collect())
    }

    /// Returns the number of rows matched.
    pub async fn execute(&mut self, sql: impl Into<String>) -> Result<u64> {
        let (mut open, request, time) = self.start(sql.into())?;
        let result = within(time, request.execute(&mut open.connection)).await;
        Ok(self.end(open, result)?.rows_affected())
    }

    /// Sends a write together with the next statement, which saves a round trip. If the write
    /// fails, that statement is not run, and gets its error.
    pub fn defer(&mut self, sql: &str) {
        self.deferred.extend([sql, "; "]);
    }

    /// The running statement owns the connection, so cancelling it closes the connection.
    fn start(&mut self, mut sql: String) -> Result<(Open, RawSql, Duration)> {
        sql.insert_str(0, &std::mem::take(&mut self.deferred));
        let open =
            self.open.take().ok_or_else(|| Error::Unreachable("the connection was lost".into()))?;
        let time = self.database.lease.max(Duration::from_secs(10));
        Ok((open, sqlx::raw_sql(AssertSqlSafe(sql)), time))
    }

    fn end<T>(&mut self, open: Open, result: Result<T>) -> Result<T> {
        match &result {
            Err(error) if error.is_mysql_outage() => lock(&self.database.idle).clear(),
            // A new connection also picks up privileges that were granted in the meantime.
            Err(error) if matches!(error, Error::Timeout) || error.needs_operator() => {}
            _ => self.open = Some(open),
        }
        result
    }

    pub async fn begin(&mut self) -> Result<()> {
        self.begin_with("BEGIN").await
    }

    /// A transaction in which every read sees one moment, and that locks no row.
    pub async fn begin_snapshot(&mut self) -> Result<()> {
        self.begin_with(
            "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; \
             START TRANSACTION WITH CONSISTENT SNAPSHOT, READ ONLY",
        )
        .await
    }

    /// The server ends a transaction that idles for a whole lease, so a frozen syncer frees its
    /// locks.
    async fn begin_with(&mut self, begin: &str) -> Result<()> {
        self.in_transaction = true;
        let seconds = self.database.lease.as_secs().max(1);
        self.execute(format!("SET SESSION wait_timeout = {seconds}; {begin}")).await.map(drop)
    }

    /// Commits if the work succeeded, and otherwise rolls back.
    pub async fn finish<T>(&mut self, work: Result<T>) -> Result<T> {
        let result = match work {
            Ok(value) => self.end_with("COMMIT").await.map(|()| value),
            failed => failed,
        };
        // Never left open, as the next BEGIN would commit the part that did not fail.
        if result.is_err() {
            self.deferred.clear();
            if self.end_with("ROLLBACK").await.is_err() {
                self.open = None;
            }
        }
        self.in_transaction = false;
        result
    }

    async fn end_with(&mut self, end: &str) -> Result<()> {
        let end = format!("{end} AND NO CHAIN NO RELEASE; SET SESSION wait_timeout = DEFAULT");
        self.execute(end).await.map(drop)
    }
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        if let Some(open) = self.open.take().filter(|_| !self.in_transaction) {
            lock(&self.database.idle).push(Open { used: Instant::now(), ..open });
        }
    }
}
