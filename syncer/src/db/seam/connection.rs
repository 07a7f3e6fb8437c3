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
    /// The SQL dialect for commands that print SQL without connecting to the database, and so do
    /// not know the server's version.
    pub dialect: &'static dyn Dialect,
}

/// The information in a database URL, without secrets such as the password.
pub struct UrlFacts {
    /// The kind of database, `mysql` or `postgres`. This name appears in the metrics, in the
    /// `/readyz` endpoint and in the output of `counter-syncer check`.
    pub label: &'static str,
    /// The hosts and the database, without the credentials.
    pub address: String,
    pub user: String,
    /// The schema (in MySQL, the database) in which the server looks for a table whose name has no
    /// schema prefix. This is worked out from the URL alone, without asking the server.
    pub default_schema: String,
    /// Whether the URL names a certificate authority (CA). If so, the database server's certificate
    /// must come from that authority, and the system's root certificates are not trusted.
    pub names_its_ca: bool,
}

/// A database server that a URL names, with the credentials to connect to it.
#[async_trait]
pub trait Server: Send + Sync {
    fn facts(&self) -> &UrlFacts;
    /// Opens a connection. Its transactions are READ COMMITTED, and wait at most a second for a
    /// lock. `idle` is how long a transaction may be inactive before the server ends it, so that a
    /// frozen syncer does not keep rows locked.
    async fn connect(&self, idle: Duration) -> Result<Box<dyn Connection>>;
    /// Checks the hosts that the URL lists, and returns any problem for `counter-syncer check` to
    /// report. An example is that two of the hosts both accept writes. The check opens only one
    /// connection at a time.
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
    /// Returns the statements that start a transaction. The last one is a SELECT of the server's id
    /// for this connection. [`TransactionSql::interrupt`] needs that id to cancel a statement.
    fn begin(&self) -> Vec<String>;
    async fn send(&mut self, sql: String, scope: Scope) -> Result<Reply>;
    async fn ping(&mut self) -> Result<()>;
    async fn close(self: Box<Self>);
}

/// The SQL with which a `Session` (one task's use of a database connection) controls its
/// transactions. Only `Session` uses this trait.
pub trait TransactionSql: Sync {
    /// Returns the SQL that commits a transaction. The SQL gives an error if the server rolls the
    /// transaction back instead.
    fn commit(&self) -> &'static str;
    /// Returns SQL that cancels the statement which is running on another connection. `connection`
    /// is the server's id for that connection.
    fn interrupt(&self, connection: u64) -> String;
    /// Rewrites a statement so that it fails at once instead of waiting for a lock. Not every
    /// server can do this:
    /// [`Keywords::can_refuse_to_wait`](crate::db::Keywords::can_refuse_to_wait) says whether this
    /// one can.
    fn without_waiting(&self, write: String) -> String;
    /// Rewrites a writing statement so that the server checks all constraints right after it, even
    /// those declared DEFERRED, which normally wait for the COMMIT. If a violation were reported
    /// only by the COMMIT, the syncer could not tell which row had caused it.
    fn with_constraints_checked(&self, write: String) -> String {
        write
    }
    /// Wraps a write in a savepoint, so that the transaction can go on if the write fails. Returns
    /// the wrapped write, and the statement that rolls back to the savepoint. Returns `None` if
    /// this server needs no savepoint, because a failed statement does not end its transaction.
    fn with_savepoint(&self, _write: &str) -> Option<(String, &'static str)> {
        None
    }
}
