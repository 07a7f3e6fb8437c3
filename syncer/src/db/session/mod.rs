//! Statements and transactions on one connection, which is taken from a pool.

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

/// The time that a statement gets to end after it is interrupted. It exceeds the one-second lock
/// wait.
const GRACE: Duration = Duration::from_secs(2);

/// A pooled connection that one task is using. If the connection is lost or given up, the next
/// transaction or lone statement gets another. A session that is dropped in the middle of a
/// statement or a transaction closes its connection.
pub struct Session {
    database: Arc<Database>,
    open: Option<Pooled>,
    /// The pool's permit for this session. It is `None` after [`step_aside`](Self::step_aside).
    admission: Option<OwnedSemaphorePermit>,
    /// The session's place in its [`Quota`], if any. Stepping aside gives this up too.
    place: Option<Place>,
    /// The quota, if any, and the `is_stuck` flag with which to take a place again after stepping
    /// aside.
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
    /// Whether writes are wrapped in savepoints. That starts only after a write has been refused,
    /// because savepoints are expensive for the server.
    uses_savepoints: bool,
}

impl Database {
    /// Starts a session that counts against no quota. It suits work whose amount does not grow with
    /// the number of models or nodes.
    pub async fn session(self: &Arc<Self>) -> Result<Session> {
        self.start_session(None).await
    }

    /// Waits for a place in `quota`, and returns a session that keeps it. The caller must not wait
    /// for a second place meanwhile. `is_stuck` says that the work is likely to hang or to fail.
    pub async fn session_in(self: &Arc<Self>, quota: &Quota, is_stuck: bool) -> Result<Session> {
        self.start_session(Some(quota.take(is_stuck).await)).await
    }

    /// Starts a session. If the caller has already taken a `place` in a quota, the session keeps
    /// it.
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

    /// Releases the session's connection and its place in the quota. The next statement takes new
    /// ones.
    pub fn step_aside(&mut self) {
        // Inside a transaction the connection is not given back but closed, which rolls back.
        if let Some(open) = self.open.take()
            && self.scope == Scope::Alone
        {
            self.database.give_back(open);
        }
        (self.admission, self.place) = (None, None);
    }

    /// Releases the connection and the place of a session that has a quota. Its next statement
    /// queues as stuck work, which may use only half of the quota's places.
    pub fn queue_as_stuck(&mut self) {
        if let Some((_, is_stuck)) = &mut self.terms {
            *is_stuck = true;
            self.step_aside();
        }
    }

    /// Has the pool replace all but its newest connections, so that a setting or a privilege which
    /// an operator has corrected takes effect.
    pub fn doubt_settings(&self) {
        self.database.doubt_settings();
    }

    /// Makes sure that the session has a live connection, so that a server which has gone away is
    /// not blamed on the rows of the next statement.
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

    /// Limits each statement to a third of the lease, but at least 5 seconds. If a batch hangs,
    /// that leaves time to search for the row to blame.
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

    /// Runs a write of `rows` rows inside a transaction. If the returned error [belongs to a
    /// row](Error::belongs_to_row), the transaction is still usable. With `Locking::Probe`, the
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

    /// Runs a write, and interrupts it if it takes long for its number of rows. This stands in for
    /// failing at once on a lock, on a server that cannot do so.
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
                // Interrupt the statement that timed out, or it would keep the locks of its whole
                // batch.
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
            // Drop the connection, because a new one picks up privileges that an operator grants
            // later.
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
        // Roll back after a failure, or else close the connection. If the transaction stayed open,
        // the next BEGIN would commit the statements that had passed.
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
