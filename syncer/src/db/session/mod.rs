//! A session runs statements and transactions on one database connection, which it takes from a
//! pool.

mod locking;
mod pool;
mod quota;

pub use locking::Locking;
pub use pool::Database;
pub use quota::Quota;

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;

use super::{Catalog, Dialect, Reply, Row, Scope, TransactionSql};
use crate::error::{Cause, Error, Result};
use pool::Pooled;
use quota::Place;

/// How long to wait for a statement to end after the server has been told to interrupt it. This is
/// longer than the one second for which a statement may wait for a lock.
const GRACE: Duration = Duration::from_secs(2);

/// One task's use of a pooled database connection. If the connection is lost or released, the
/// session gets another for its next transaction, or its next statement outside a transaction. A
/// session that is dropped in the middle of a statement or a transaction closes its connection.
pub struct Session {
    database: Arc<Database>,
    open: Option<Pooled>,
    /// The permit by which the pool limits the number of sessions. It is `None` after
    /// [`step_aside`](Self::step_aside) has released the session's connection.
    admission: Option<OwnedSemaphorePermit>,
    /// The session's right to use one of the connections that a [`Quota`] allows for its kind of
    /// work. It is `None` if the session has no quota, or has released its connection.
    place: Option<Place>,
    /// The arguments with which to ask for `place` again after the session has released it: the
    /// quota, and whether the work counts as stuck. It is `None` if the session has no quota.
    terms: Option<(Quota, bool)>,
    pub sql: &'static dyn Dialect,
    pub catalog: &'static dyn Catalog,
    transactions: &'static dyn TransactionSql,
    scope: Scope,
    /// The connection's id on the server, for interrupting a statement. It is set only inside a
    /// transaction, because between transactions a proxy may lend the connection to another client.
    thread: Option<u64>,
    /// The time limit for one statement.
    patience: Duration,
    is_hurried: bool,
    /// The round-trip time to the server, measured at the start of the transaction.
    round_trip: Duration,
    /// Whether writes are wrapped in savepoints, which let a transaction go on after a write fails.
    /// Savepoints are expensive for the server, so they are used only once the server has refused a
    /// write of this session.
    uses_savepoints: bool,
}

impl Database {
    /// Starts a session outside the quotas that limit the connections of each kind of work. Use it
    /// only for work that needs no more connections when there are more models or Redis nodes.
    pub async fn session(self: &Arc<Self>) -> Result<Session> {
        self.start_session(None).await
    }

    /// Waits until `quota` allows one more connection, and returns a session that keeps this right
    /// (its "place"). While it has the session, the caller must not wait for a second place, or
    /// tasks could wait for each other forever. `is_stuck` says that the work is likely to hang or
    /// to fail.
    pub async fn session_in(self: &Arc<Self>, quota: &Quota, is_stuck: bool) -> Result<Session> {
        self.start_session(Some(quota.take(is_stuck).await)).await
    }

    /// Starts a session. `place` is the right to use one connection of a quota, if the caller has
    /// already obtained one. The session takes it over.
    pub async fn start_session(self: &Arc<Self>, place: Option<Place>) -> Result<Session> {
        let admission = self.admit().await;
        let open = self.take().await?;
        Ok(Session {
            database: Arc::clone(self),
            sql: open.connection.dialect(),
            catalog: open.connection.catalog(),
            transactions: open.connection.transactions(),
            open: Some(open),
            admission,
            terms: place.as_ref().map(Place::terms),
            place,
            scope: Scope::Alone,
            thread: None,
            patience: self.lease.max(Duration::from_secs(10)),
            is_hurried: false,
            round_trip: Duration::ZERO,
            uses_savepoints: false,
        })
    }
}

impl Session {
    pub fn address(&self) -> String {
        self.database.server.facts().address.clone()
    }

    pub fn confirmed(&mut self) -> Option<&mut Option<(u64, Instant)>> {
        self.open.as_mut().map(|open| &mut open.confirmed)
    }

    /// Lets other tasks use this session's connection, and its share of a quota (`place`). The
    /// session's next statement waits to get both again.
    pub fn step_aside(&mut self) {
        // Outside a transaction, return the connection to the pool. Inside one, drop it instead:
        // that closes it, so the server rolls the transaction back.
        if let Some(open) = self.open.take()
            && self.scope == Scope::Alone
        {
            self.database.give_back(open);
        }
        (self.admission, self.place) = (None, None);
    }

    /// Classes this session's work as stuck, and releases its connection. Its next statement then
    /// waits with the other stuck work, which together may use only half of the connections that
    /// the session's quota allows. This does nothing if the session has no quota.
    pub fn queue_as_stuck(&mut self) {
        if let Some((_, is_stuck)) = &mut self.terms {
            *is_stuck = true;
            self.step_aside();
        }
    }

    /// Has the pool replace every connection that is more than a few seconds old. A connection
    /// keeps the settings and privileges that it had when it was opened, so an operator's
    /// correction takes effect only on a new one.
    pub fn doubt_settings(&self) {
        self.database.doubt_settings();
    }

    /// Makes sure that the session has a live connection. Otherwise, if the server has gone away,
    /// the next statement would fail, and the rows in that statement would be blamed for it.
    pub async fn require_connection(&mut self) -> Result<()> {
        if let Some(open) = self.open.take() {
            self.open = open.if_alive().await;
        }
        self.open = Some(self.connection().await?);
        Ok(())
    }

    /// Takes the session's connection, or a new one if it has none and is between transactions.
    async fn connection(&mut self) -> Result<Pooled> {
        if let Some(open) = self.open.take() {
            return Ok(open);
        }
        if self.scope == Scope::Transaction {
            return Err(Error::Unreachable("the connection was lost".into()));
        }
        if self.admission.is_none() {
            if let Some((quota, is_stuck)) = &self.terms {
                self.place = Some(quota.take(*is_stuck).await);
            }
            self.admission = self.database.admit().await;
        }
        let open = self.database.take().await?;
        let new = &open.connection;
        (self.sql, self.catalog) = (new.dialect(), new.catalog());
        self.transactions = new.transactions();
        Ok(open)
    }

    /// Limits each statement to a third of the duration of a lease, but at least 5 seconds. If the
    /// statement for a batch hangs, the rest of the lease is then left for trying parts of the
    /// batch, to find the row that causes the hang.
    pub fn leave_time_to_search(&mut self) {
        self.patience = (self.database.lease / 3).max(Duration::from_secs(5));
    }

    /// Shortens the time limit of further statements, to speed up the search for a row that made a
    /// statement time out.
    pub fn hurry(&mut self) {
        self.patience = (self.database.lease / 16).max(Duration::from_secs(1));
        self.is_hurried = true;
    }

    pub fn is_hurried(&self) -> bool {
        self.is_hurried
    }

    pub async fn rows(&mut self, sql: impl Into<String>) -> Result<Vec<Row>> {
        Ok(self.run(sql.into(), self.patience).await?.rows)
    }

    /// Runs a query that has exactly one row.
    pub async fn row(&mut self, sql: impl Into<String>) -> Result<Row> {
        Row::only(self.rows(sql).await?)
    }

    /// Runs a query that fails rather than wait for a lock, if the server supports that.
    pub async fn rows_without_waiting(&mut self, sql: String) -> Result<Vec<Row>> {
        self.rows(self.transactions.without_waiting(sql)).await
    }

    /// Runs a statement, and returns the number of rows that it matched.
    pub async fn execute(&mut self, sql: impl Into<String>) -> Result<u64> {
        Ok(self.run(sql.into(), self.patience).await?.matched)
    }

    /// Runs a statement that writes `rows` rows, inside a transaction. If the returned error
    /// [belongs to a row](Error::belongs_to_row), which means that the server refused a row's data
    /// or has no partition for it, the transaction is still usable. With `Locking::Probe`, the
    /// write fails as soon as it meets a lock.
    pub async fn write(&mut self, sql: String, rows: usize, locking: Locking) -> Result<Reply> {
        let mut sql = self.transactions.with_constraints_checked(sql);
        if locking == Locking::Probe {
            if !self.sql.keywords().can_refuse_to_wait {
                return self.run_or_interrupt(sql, rows).await;
            }
            sql = self.transactions.without_waiting(sql);
        }
        let Some((guarded, undo)) = self.transactions.with_savepoint(&sql) else {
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

    /// Runs a write on a server that cannot be told to fail at once on a lock. If the write takes
    /// longer than its number of rows should need, it is assumed to be waiting for a lock, and is
    /// interrupted.
    async fn run_or_interrupt(&mut self, sql: String, rows: usize) -> Result<Reply> {
        let patience = Duration::from_millis(25) + Duration::from_micros(200) * rows as u32;
        match self.run(sql, patience + self.round_trip * 2).await {
            Err(Error::Timeout) => Err(Error::Contended),
            result => result,
        }
    }

    /// Sends a statement, with `patience` as its time limit. The future owns the connection while
    /// the statement runs, so dropping the future closes the connection.
    async fn run(&mut self, sql: String, patience: Duration) -> Result<Reply> {
        let mut open = self.connection().await?;
        let result = {
            let mut work = open.connection.send(sql, self.scope);
            match (timeout(patience, &mut work).await, self.thread) {
                (Ok(result), _) => result,
                (Err(_), None) => return Err(Error::Timeout),
                // The statement has timed out, but is still running on the server. Interrupt it, or
                // it would keep all the rows of its batch locked.
                (Err(_), Some(thread)) => {
                    self.database.interrupt(thread).await;
                    // An interrupted statement counts as failed even if it reports success, because
                    // a trigger may have been cut short.
                    match timeout(GRACE, work).await.map_err(|_| Error::Timeout)? {
                        Err(error) if error.is_outage() => Err(error),
                        _ => Err(Error::Timeout),
                    }
                }
            }
        };
        if let Err(Error::Sql { cause, .. }) = &result
            && !matches!(cause, Cause::LockTimeout | Cause::Deadlock)
        {
            self.doubt_settings();
        }
        open.used = Instant::now();
        match &result {
            Err(error) if error.is_outage() => self.database.drop_idle(),
            // An error that an operator must fix, such as a missing privilege: close the connection
            // by not keeping it, because only a new connection may see the fix.
            Err(error) if error.needs_operator() => {}
            _ => self.open = Some(open),
        }
        result
    }

    /// Runs `work` in a transaction, which commits if the work succeeds and otherwise rolls back.
    pub async fn transaction<T>(
        &mut self,
        work: impl AsyncFnOnce(&mut Session) -> Result<T>,
    ) -> Result<T> {
        let open = self.connection().await?;
        let begin = self.open.insert(open).connection.begin();
        self.scope = Scope::Transaction;
        let result = async {
            self.begin(begin).await?;
            let value = work(self).await;
            self.thread = None;
            let value = value?;
            self.execute(self.transactions.commit()).await.map(|_| value)
        };
        let result = result.await;
        // Roll back after a failure, and close the connection if the ROLLBACK fails too. The
        // transaction must not stay open, because in MySQL the next BEGIN would commit those of its
        // statements that had succeeded.
        if result.is_err() && self.execute("ROLLBACK").await.is_err() {
            self.open = None;
        }
        self.scope = Scope::Alone;
        result
    }

    /// Sends the statements that start a transaction. The last one returns the connection's id.
    async fn begin(&mut self, statements: Vec<String>) -> Result<()> {
        let mut rows = Vec::new();
        for statement in statements {
            let sent = Instant::now();
            rows = self.rows(statement).await?;
            self.round_trip = sent.elapsed();
        }
        self.thread = rows.last().map(|row| row.number(0)).transpose()?;
        Ok(())
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.step_aside();
    }
}
