//! Statements and transactions on one connection.

use std::time::{Duration, Instant};

use async_trait::async_trait;
use tokio::sync::SemaphorePermit;
use tokio::time::timeout;

use super::locking::Locking;
use super::pool::{Database, Open};
use super::quota::{Place, Quota};
use crate::backend::{Ask, Catalog, Dialect, Reply, Row, Scope};
use crate::error::{Cause, Error, Result};

/// How long a statement gets to end after it is interrupted. It is more than the wait for a lock.
const GRACE: Duration = Duration::from_secs(2);

/// A connection in use. Dropped inside a statement or a transaction, it closes.
pub struct Session<'a> {
    database: &'a Database,
    open: Option<Open>,
    /// This and the next are `None` after [`step_aside`](Self::step_aside).
    admission: Option<SemaphorePermit<'a>>,
    place: Option<Place<'a>>,
    /// How to take its place again, if it belongs to a quota.
    terms: Option<(&'a Quota, bool)>,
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
    /// A session outside every quota, for work that does not grow with the number of models or nodes.
    pub async fn session(&self) -> Result<Session<'_>> {
        self.start_session(None).await
    }

    /// A session that keeps this place of a quota. Its holder must not wait for another such place.
    pub async fn session_in<'a>(&'a self, place: Place<'a>) -> Result<Session<'a>> {
        self.start_session(Some(place)).await
    }

    async fn start_session<'a>(&'a self, place: Option<Place<'a>>) -> Result<Session<'a>> {
        let admission = self.admit().await;
        let open = self.take().await?;
        Ok(Session {
            database: self,
            sql: open.connection.dialect(),
            catalog: open.connection.catalog(),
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

impl Session<'_> {
    pub fn address(&self) -> String {
        self.database.server.address()
    }

    pub(super) fn confirmed(&mut self) -> Option<&mut Option<(u64, Instant)>> {
        self.open.as_mut().map(|open| &mut open.confirmed)
    }

    /// Lets others have its connection and its place, until [`revive`](Self::revive).
    pub fn step_aside(&mut self) {
        // Inside a transaction the connection is closed instead, which rolls back.
        if let Some(open) = self.open.take()
            && self.scope == Scope::Alone
        {
            self.database.give_back(open);
        }
        (self.admission, self.place) = (None, None);
    }

    /// Steps aside, and will come back as work that is in trouble. See [`Quota::take`].
    pub fn queue_as_troubled(&mut self) {
        if let Some((quota, _)) = self.terms {
            self.terms = Some((quota, true));
            self.step_aside();
        }
    }

    /// For a problem that a corrected setting or privilege would end. See
    /// [`Database::doubt_settings`].
    pub fn doubt_settings(&self) {
        self.database.doubt_settings();
    }

    /// Between transactions, replaces the connection if it has been lost or given up.
    pub async fn revive(&mut self) -> Result<()> {
        if self.admission.is_none() {
            if let Some((quota, is_troubled)) = self.terms {
                self.place = Some(quota.take(is_troubled).await);
            }
            self.admission = self.database.admit().await;
        }
        if let Some(open) = self.open.take() {
            self.open = open.if_alive().await;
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
        if let Err(Error::Sql { cause, .. }) = &result
            && !matches!(cause, Cause::LockTimeout | Cause::Deadlock)
        {
            self.doubt_settings();
        }
        open.used = Instant::now();
        match &result {
            Err(error) if error.is_outage() => self.database.drop_idle(),
            // A new connection also picks up privileges that were granted in the meantime.
            Err(error) if error.needs_operator() => {}
            _ => self.open = Some(open),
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
        self.step_aside();
    }
}
