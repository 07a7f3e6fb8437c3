//! How the syncer reaches a database: from a URL to a server, a connection and its transactions.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;

use crate::db::{Catalog, Dialect, Risk, Row};
use crate::error::Result;

/// A kind of database, such as MySQL.
pub struct Backend {
    /// The schemes that its URLs may have.
    pub schemes: &'static [&'static str],
    pub server_at: fn(&str) -> Result<Arc<dyn Server>, String>,
    /// The dialect for printing SQL without a connection, which would tell the server's version.
    pub dialect: &'static dyn Dialect,
}

/// What a database URL says, apart from its secrets.
pub struct UrlFacts {
    /// `mysql` or `postgres`: the database's name in metrics, in `/readyz` and in `check`.
    pub label: &'static str,
    /// The hosts and the database, without the credentials.
    pub address: String,
    pub user: String,
    /// The database or schema of a table that is named without one, as far as the URL tells.
    pub default_schema: String,
    /// Whether the URL names the only authority that the server's certificate may come from.
    pub names_its_ca: bool,
}

/// Where a URL leads. It holds secrets.
#[async_trait]
pub trait Server: Send + Sync {
    fn facts(&self) -> &UrlFacts;
    /// On the connection, transactions are READ COMMITTED, and no lock is waited for longer than a
    /// second. The server ends a transaction that is `idle`, so a frozen syncer frees its locks.
    async fn connect(&self, idle: Duration) -> Result<Box<dyn Connection>>;
    /// What `check` finds wrong with the URL's hosts together. It opens one connection at a time.
    async fn risk(&self) -> Option<Risk> {
        None
    }
}

/// The server's answer to a statement.
#[derive(Default)]
pub struct Reply {
    pub rows: Vec<Row>,
    /// The rows that a write matched, changed or not.
    pub matched: u64,
}

/// Whether a statement is part of a transaction that [`Connection::begin`] has started.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    Alone,
    Transaction,
}

/// One open connection, behind which a driver hides.
#[async_trait]
pub trait Connection: Send {
    fn dialect(&self) -> &'static dyn Dialect;
    fn transactions(&self) -> &'static dyn TransactionSql;
    fn catalog(&self) -> &'static dyn Catalog;
    /// Whether the server also closes a connection that is idle between transactions.
    fn closes_when_idle(&self) -> bool;
    /// The statements that start a transaction. The last returns the id for [`TransactionSql::interrupt`].
    fn begin(&self) -> Vec<String>;
    async fn send(&mut self, sql: String, scope: Scope) -> Result<Reply>;
    async fn ping(&mut self) -> Result<()>;
    async fn close(self: Box<Self>);
}

/// The SQL with which a session controls its transactions. No other code needs it.
pub trait TransactionSql: Sync {
    /// Returns a COMMIT that fails if the transaction is not committed.
    fn commit(&self) -> &'static str;
    /// Returns the statement that ends the running statement of another connection.
    fn interrupt(&self, connection: u64) -> String;
    /// Makes a statement fail rather than wait for a lock, if [`Keywords::can_refuse_to_wait`].
    fn without_waiting(&self, write: String) -> String;
    /// Makes a write check deferred constraints too, because a failed COMMIT names no row.
    fn with_constraints_checked(&self, write: String) -> String {
        write
    }
    /// Wraps a write in a savepoint, and also returns the statement that goes back to it. The result
    /// is `None` for a server on which a failed statement does not end its transaction.
    fn with_savepoint(&self, _write: &str) -> Option<(String, &'static str)> {
        None
    }
}
