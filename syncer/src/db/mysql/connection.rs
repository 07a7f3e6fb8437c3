//! This module opens and sets up a MySQL connection. It never sends several statements in one
//! message, because proxies in front of MySQL need them one at a time.

use std::time::Duration;

use async_trait::async_trait;
use futures_util::TryStreamExt;
use sqlx::mysql::{MySqlConnectOptions, MySqlConnection, MySqlRow};
use sqlx::{AssertSqlSafe, ConnectOptions, Connection as _, Either, Row as _, raw_sql};

use super::dialect::Flavor;
use super::errors::translate;
use super::version::Version;
use crate::db::{
    Catalog, Connection, Dialect, Fields, Reply, Row, Scope, Server, TransactionSql, UrlFacts, dial,
};
use crate::error::Result;

/// The statement that sets the `sql_mode` in which the syncer's SQL runs. The mode is strict, so
/// that no value is silently truncated.
const OWN_MODE: &str =
    "SET SESSION sql_mode = 'STRICT_ALL_TABLES,NO_AUTO_VALUE_ON_ZERO,NO_ENGINE_SUBSTITUTION'";
/// The statement that switches to the server's default `sql_mode`. It is sent before SQL that the
/// user wrote in the config, so that this SQL means the same as in the user's own client. The mode
/// decides, for example, whether `"a"` is a name and what `||` does. MySQL cannot set the mode for
/// just one transaction, so the connection restores the syncer's mode, [`OWN_MODE`], when the
/// transaction ends.
pub const SERVERS_MODE: &str = "SET SESSION sql_mode = DEFAULT";
/// The session settings of every connection. They ensure that results have no row limit, that a
/// statement waits at most a second for a lock, and that COMMIT neither starts a new transaction
/// nor disconnects.
const SETUP: &str = "\
    autocommit = 1, completion_type = 0, sql_select_limit = 18446744073709551615, \
    sql_safe_updates = 0, innodb_lock_wait_timeout = 1, lock_wait_timeout = 1";
/// The statement that sets the isolation level to READ COMMITTED. That level takes no gap locks,
/// and each read of the ledger sees what other transactions have committed up to that moment.
const ISOLATION: &str = "SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED";
const CERTIFICATE_HINT: &str = "ssl-ca must hold its issuer. If it does not name the host, as one \
    that the server made itself, add ssl-mode=verify_ca";

/// The MySQL or MariaDB server that a URL names, with the options to connect to it.
pub struct MysqlServer {
    pub options: MySqlConnectOptions,
    pub facts: UrlFacts,
}

/// An open connection to a MySQL or MariaDB server.
struct Open {
    connection: MySqlConnection,
    version: &'static Version,
    /// Whether the running transaction has switched to the server's default `sql_mode`, by sending
    /// [`SERVERS_MODE`]. If so, the syncer's own mode must be restored when the transaction ends.
    has_servers_mode: bool,
}

impl MysqlServer {
    async fn open(&self, idle_seconds: u64) -> Result<Box<dyn Connection>> {
        let connection = self.options.connect().await.map_err(translate)?;
        let mut open = Open { connection, version: &Version::Mysql, has_servers_mode: false };
        let version = open.send("SELECT VERSION()".into(), Scope::Alone).await?;
        open.version = Version::parse(&Row::only(version.rows)?.text(0)?)?;
        // MySQL and MariaDB each scan the whole table if a query's list of ids exceeds a certain
        // limit. The first setting in each match arm below turns that limit off.
        let own = match open.version.flavor() {
            // `information_schema_stats_expiry = 0` turns off MySQL's statistics cache. With the
            // cache, a table's reported AUTO_INCREMENT value could be a day old.
            Flavor::Mysql => {
                "range_optimizer_max_mem_size = 0, information_schema_stats_expiry = 0, wait_timeout"
            }
            Flavor::Mariadb => "in_predicate_conversion_threshold = 0, idle_transaction_timeout",
        };
        open.send(format!("{OWN_MODE}, {SETUP}, {own} = {idle_seconds}"), Scope::Alone).await?;
        open.send(ISOLATION.into(), Scope::Alone).await?;
        Ok(Box::new(open))
    }
}

#[async_trait]
impl Server for MysqlServer {
    fn facts(&self) -> &UrlFacts {
        &self.facts
    }

    async fn connect(&self, idle: Duration) -> Result<Box<dyn Connection>> {
        let address = format!("{}:{}", self.options.get_host(), self.options.get_port());
        dial(&address, CERTIFICATE_HINT, self.open(idle.as_secs())).await
    }
}

impl Fields for MySqlRow {
    fn field(&self, at: usize) -> Option<Option<&[u8]>> {
        self.try_get_unchecked(at).ok()
    }
}

#[async_trait]
impl Connection for Open {
    fn dialect(&self) -> &'static dyn Dialect {
        self.version.flavor()
    }

    fn transactions(&self) -> &'static dyn TransactionSql {
        self.version.flavor()
    }

    fn catalog(&self) -> &'static dyn Catalog {
        self.version
    }

    /// Returns whether the server closes this connection when it stays idle, which is true for
    /// MySQL and false for MariaDB. The syncer asks the server to end transactions that stay idle.
    /// MySQL's only setting for that is `wait_timeout`, which also closes a connection that is idle
    /// outside a transaction.
    fn closes_when_idle(&self) -> bool {
        *self.version == Version::Mysql
    }

    fn begin(&self) -> Vec<String> {
        vec!["BEGIN".into(), "SELECT CONNECTION_ID()".into()]
    }

    async fn send(&mut self, sql: String, _: Scope) -> Result<Reply> {
        // A transaction may have switched to the server's default `sql_mode`. The syncer's own mode
        // is then restored before the transaction ends. If restoring fails, this COMMIT or ROLLBACK
        // returns the error. The caller closes the connection after a failed ROLLBACK, so a
        // connection in the wrong mode is never reused.
        if self.has_servers_mode && ["COMMIT", "ROLLBACK"].contains(&sql.as_str()) {
            raw_sql(OWN_MODE).execute(&mut self.connection).await.map_err(translate)?;
            self.has_servers_mode = false;
        }
        self.has_servers_mode |= sql == SERVERS_MODE;
        let mut reply = Reply::default();
        let mut results = raw_sql(AssertSqlSafe(sql)).fetch_many(&mut self.connection);
        while let Some(result) = results.try_next().await.map_err(translate)? {
            match result {
                Either::Left(done) => reply.matched += done.rows_affected(),
                Either::Right(row) => reply.rows.push(Row::new(row)),
            }
        }
        Ok(reply)
    }

    async fn ping(&mut self) -> Result<()> {
        self.connection.ping().await.map_err(translate)
    }

    async fn close(self: Box<Self>) {
        let _ = self.connection.close().await;
    }
}
