//! Opening a connection, and setting it up. Each statement goes alone, as proxies demand.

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

/// Strict, so that no value is cut short silently.
const OWN_MODE: &str =
    "SET SESSION sql_mode = 'STRICT_ALL_TABLES,NO_AUTO_VALUE_ON_ZERO,NO_ENGINE_SUBSTITUTION'";
/// The mode decides, among other things, whether `"a"` is a name and what `||` does. MySQL has no
/// setting for one transaction, so the connection itself goes back to [`OWN_MODE`] at its end.
pub const SERVERS_MODE: &str = "SET SESSION sql_mode = DEFAULT";
/// No result has a row limit, and no lock is waited for longer than a second. A bare COMMIT neither
/// starts another transaction nor disconnects.
const SETUP: &str = "\
    autocommit = 1, completion_type = 0, sql_select_limit = 18446744073709551615, \
    sql_safe_updates = 0, innodb_lock_wait_timeout = 1, lock_wait_timeout = 1";
/// It takes no gap locks, and lets the ledger be read afresh inside a transaction.
const ISOLATION: &str = "SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED";
const CERTIFICATE_HINT: &str = "ssl-ca must hold its issuer. If it does not name the host, as one \
    that the server made itself, add ssl-mode=verify_ca";

pub struct MysqlServer {
    pub options: MySqlConnectOptions,
    pub facts: UrlFacts,
}

struct Open {
    connection: MySqlConnection,
    version: &'static Version,
    /// The running transaction has sent [`SERVERS_MODE`].
    has_servers_mode: bool,
}

impl MysqlServer {
    async fn open(&self, idle_seconds: u64) -> Result<Box<dyn Connection>> {
        let connection = self.options.connect().await.map_err(translate)?;
        let mut open = Open { connection, version: &Version::Mysql, has_servers_mode: false };
        let version = open.send("SELECT VERSION()".into(), Scope::Alone).await?;
        open.version = Version::parse(&Row::only(version.rows)?.text(0)?)?;
        // Each server has a limit beyond which a long list of ids becomes a scan of the table.
        let own = match open.version.flavor() {
            // By default, MySQL reports a table's AUTO_INCREMENT as it was up to a day ago.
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

    /// MySQL can end an idle transaction only by closing every connection that idles for so long.
    fn closes_when_idle(&self) -> bool {
        *self.version == Version::Mysql
    }

    fn begin(&self) -> Vec<String> {
        vec!["BEGIN".into(), "SELECT CONNECTION_ID()".into()]
    }

    async fn send(&mut self, sql: String, _: Scope) -> Result<Reply> {
        // If this fails for the ROLLBACK too, the connection is given up.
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
