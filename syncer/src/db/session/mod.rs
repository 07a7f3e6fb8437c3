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
    /// The permit that counts this session against the pool's limit on sessions. It is `None` after
    /// [`step_aside`](Self::step_aside) has given the session's connection back to the pool.
    admission: Option<OwnedSemaphorePermit>,
    /// The session's right to use one connection of a [`Quota`]. A quota limits the connections for
    /// one kind of work, such as flushing. This is `None` if the session has no quota, or has
    /// released its connection.
    place: Option<Place>,
    /// What the session needs to get a new `place` after it has released its connection: the quota
    /// (connection limit) to ask, and whether the work is stuck (has recently failed or hung). It
    /// is `None` if the session has no quota.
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
    /// Starts a session that does not count against any quota (a limit on the connections for one
    /// kind of work, such as flushing). Use it only for work that needs a fixed number of
    /// connections, however many models and Redis nodes there are.
    pub async fn session(self: &Arc<Self>) -> Result<Session> {
        self.start_session(None).await
    }

    /// Starts a session that counts against `quota`, the limit on connections for one kind of work.
    /// It waits until the quota has a connection to spare. `is_stuck` says that the work is likely
    /// to hang or to fail.
    ///
    /// While the caller has this session, it must not wait for a second connection from a quota.
    /// Otherwise tasks could each keep one connection and wait forever for another.
    pub async fn session_in(self: &Arc<Self>, quota: &Quota, is_stuck: bool) -> Result<Session> {
        self.start_session(Some(quota.take(is_stuck).await)).await
    }

    /// Starts a session. If the work counts against a quota (a limit on the connections for one
    /// kind of work), the caller passes its permit from that quota as `place`. The session then
    /// owns the permit.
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

    /// Releases this session's connection and its permits to use one, so that other tasks can have
    /// them. The session's next statement waits until it gets them again.
    pub fn step_aside(&mut self) {
        // Outside a transaction, the connection goes back to the pool. Inside a transaction, the
        // connection is dropped instead. Dropping closes it, so the server rolls the transaction
        // back.
        if let Some(open) = self.open.take()
            && self.scope == Scope::Alone
        {
            self.database.give_back(open);
        }
        (self.admission, self.place) = (None, None);
    }

    /// Releases this session's connection, and records that its work is stuck (likely to hang or to
    /// fail). The session's next statement must then queue with other stuck work for a connection.
    /// Stuck work may use only half of a quota, which is the connection limit for one kind of work.
    /// This does nothing if the session has no quota.
    pub fn queue_as_stuck(&mut self) {
        if let Some((_, is_stuck)) = &mut self.terms {
            *is_stuck = true;
            self.step_aside();
        }
    }

    /// Tells the pool to replace every connection that is more than a few seconds old. A connection
    /// keeps the settings and privileges that it had when it was opened. So if an operator has
    /// corrected one of them, only a new connection sees the correction.
    pub fn doubt_settings(&self) {
        self.database.doubt_settings();
    }

    /// Makes sure that the session has a live connection. Without this check, a dead connection
    /// would make the next statement fail, and the syncer would wrongly blame the rows in that
    /// statement.
    pub async fn require_connection(&mut self) -> Result<()> {
        if let Some(open) = self.open.take() {
            self.open = open.if_alive().await;
        }
        self.open = Some(self.connection().await?);
        Ok(())
    }

    /// Takes the connection out of the session, for the caller to use. If the session has none,
    /// this gets one from the pool, or fails if a transaction was in progress.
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

    /// Limits each statement to a third of a lease, but allows it at least 5 seconds. A lease is
    /// the time for which Redis reserves a batch of counters for this syncer. If the statement for
    /// a whole batch hangs, the syncer can use the remaining time to retry smaller parts of the
    /// batch, and so find the row that causes the hang.
    pub fn leave_time_to_search(&mut self) {
        self.patience = (self.database.lease / 3).max(Duration::from_secs(5));
    }

    /// Shortens the time limit for this session's later statements. After a batch has timed out,
    /// the syncer retries smaller parts of it to find the row that hangs. The shorter limit makes
    /// those retries faster.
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

    /// Runs a query that is expected to return exactly one row, and returns that row.
    pub async fn row(&mut self, sql: impl Into<String>) -> Result<Row> {
        Row::only(self.rows(sql).await?)
    }

    /// Runs a query and returns its rows. If the server supports it, the query fails at once
    /// instead of waiting for a lock.
    pub async fn rows_without_waiting(&mut self, sql: String) -> Result<Vec<Row>> {
        self.rows(self.transactions.without_waiting(sql)).await
    }

    /// Runs a statement, and returns the number of rows that it matched.
    pub async fn execute(&mut self, sql: impl Into<String>) -> Result<u64> {
        Ok(self.run(sql.into(), self.patience).await?.matched)
    }

    /// Runs a writing statement inside a transaction. `rows` is the number of rows that it writes.
    /// With `Locking::Probe`, the write fails at once instead of waiting for a lock.
    ///
    /// The transaction is still usable after an error that
    /// [belongs to a row](Error::belongs_to_row). Such an error means that the server refused a
    /// row's data, or has no partition for the row.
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

    /// Runs a write that must not wait for a lock, on a server that has no option for that. The
    /// write gets a short time limit, which grows with its number of rows. If it takes longer, the
    /// syncer assumes that it is waiting for a lock, and interrupts it.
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
                // The statement has timed out, but is still running on the server. It must be
                // interrupted, or it would keep all the rows of its batch locked.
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
            // An operator must fix this error, as when a privilege is missing. The connection is
            // dropped here, which closes it, because the fix may take effect only on a new
            // connection.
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
        // A failed transaction is rolled back. If the ROLLBACK fails too, the connection is closed.
        // The transaction must not stay open, because in MySQL the next BEGIN would commit the
        // statements that ran before the failure.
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
