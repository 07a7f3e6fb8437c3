//! This module defines the traits through which the syncer reaches a database: a URL names a
//! server, the server opens connections, and a connection runs transactions.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;

use crate::db::{Catalog, Dialect, Risk, Row};
use crate::error::Result;

/// A kind of database, such as MySQL.
pub struct Backend {
    /// The URL schemes that select this kind of database.
    pub schemes: &'static [&'static str],
    pub server_at: fn(&str) -> Result<Arc<dyn Server>, String>,
    /// The dialect to use for printing SQL offline, when the server's version is unknown.
    pub dialect: &'static dyn Dialect,
}

/// What a database URL says, apart from its secrets.
pub struct UrlFacts {
    /// The kind of database, `mysql` or `postgres`, as named in metrics, `/readyz` and `check`.
    pub label: &'static str,
    /// The hosts and the database, without the credentials.
    pub address: String,
    pub user: String,
    /// The database or schema in which an unqualified table name is looked up, as far as the URL
    /// tells.
    pub default_schema: String,
    /// Whether the URL names a certificate authority (CA). If so, the database server's certificate
    /// must come from that authority, and the system's root certificates are not trusted.
    pub names_its_ca: bool,
}

/// A database server that a URL names, with the credentials to connect to it.
#[async_trait]
pub trait Server: Send + Sync {
    fn facts(&self) -> &UrlFacts;
    /// Opens a connection whose transactions are READ COMMITTED, and wait at most a second for a
    /// lock. The server is told to end a transaction that has been inactive for `idle`, so that a
    /// frozen syncer does not keep rows locked.
    async fn connect(&self, idle: Duration) -> Result<Box<dyn Connection>>;
    /// Returns a problem with the URL's hosts as a group, such as two that both take writes, for
    /// `check` to report. It opens one connection at a time.
    async fn risk(&self) -> Option<Risk> {
        None
    }
}

/// The server's answer to a statement.
#[derive(Default)]
pub struct Reply {
    pub rows: Vec<Row>,
    /// The number of rows that a write matched, whether or not it changed them.
    pub matched: u64,
}

/// Whether a statement is part of a transaction that [`Connection::begin`] has started.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    Alone,
    Transaction,
}

/// One open connection to a database. This trait hides the driver from the rest of the syncer.
#[async_trait]
pub trait Connection: Send {
    fn dialect(&self) -> &'static dyn Dialect;
    fn transactions(&self) -> &'static dyn TransactionSql;
    fn catalog(&self) -> &'static dyn Catalog;
    /// Returns whether the server's time-out for idle transactions also closes a connection that is
    /// idle outside a transaction, as MySQL's does.
    fn closes_when_idle(&self) -> bool;
    /// Returns the statements that start a transaction. The last statement selects the connection's
    /// id, which [`TransactionSql::interrupt`] takes.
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
    /// Rewrites a statement so that it fails rather than wait for a lock. This works only if
    /// [`Keywords::can_refuse_to_wait`](crate::db::Keywords::can_refuse_to_wait) is set.
    fn without_waiting(&self, write: String) -> String;
    /// Rewrites a writing statement so that deferred constraints are checked as soon as it has run.
    /// Otherwise a violation would fail only the COMMIT, and the syncer could not tell which row is
    /// at fault.
    fn with_constraints_checked(&self, write: String) -> String {
        write
    }
    /// Returns two pieces of SQL: the write wrapped in a savepoint, and the statement that rolls
    /// back to that savepoint so that the transaction can go on after the write fails. Returns
    /// `None` if no savepoint is needed, because a failed statement does not end the transaction on
    /// this server.
    fn with_savepoint(&self, _write: &str) -> Option<(String, &'static str)> {
        None
    }
}
