//! Opening a connection, and setting it up. Each statement goes alone, as proxies demand.

use std::time::{Duration, Instant};

use sqlx::mysql::{MySqlConnectOptions, MySqlConnection};
use sqlx::{AssertSqlSafe, ConnectOptions, Row, raw_sql};

use crate::error::{Error, Result};

pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// Strict, and with no row limit, so that nothing is cut short silently. No lock is waited for
/// longer than a second. A bare COMMIT neither starts another transaction nor disconnects.
const SETUP: &str = "\
    SET SESSION sql_mode = 'STRICT_ALL_TABLES,NO_AUTO_VALUE_ON_ZERO,NO_ENGINE_SUBSTITUTION', \
    autocommit = 1, completion_type = 0, sql_select_limit = 18446744073709551615, \
    sql_safe_updates = 0, innodb_lock_wait_timeout = 1, lock_wait_timeout = 1";
/// It takes no gap locks, and lets the ledger be read afresh inside a transaction.
const ISOLATION: &str = "SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Flavor {
    Mysql,
    Mariadb,
}

pub struct Open {
    pub connection: MySqlConnection,
    pub flavor: Flavor,
    pub opened: Instant,
    pub used: Instant,
    /// The identity that its database was last seen to have, and when.
    pub confirmed: Option<(u64, Instant)>,
}

pub async fn within<T>(time: Duration, work: impl Future<Output = sqlx::Result<T>>) -> Result<T> {
    Ok(tokio::time::timeout(time, work).await.map_err(|_| Error::Timeout)??)
}

/// Older servers lack SKIP LOCKED.
fn supported(version: &str) -> Result<Flavor> {
    let (flavor, oldest) = match version.contains("MariaDB") {
        true => (Flavor::Mariadb, [10, 6]),
        false => (Flavor::Mysql, [8, 0]),
    };
    let numbers = version.split('.').take(2).map_while(|number| number.parse::<u32>().ok());
    if numbers.lt(oldest) {
        return Err(Error::Config(format!(
            "the database server has version {}, but the syncer needs MySQL 8.0 or MariaDB 10.6, \
             or later",
            version.escape_debug()
        )));
    }
    Ok(flavor)
}

/// The server ends a transaction that idles for `idle_seconds`, so a frozen syncer frees its locks.
/// MySQL can do that only by closing every connection that idles for so long.
pub async fn open(options: &MySqlConnectOptions, idle_seconds: u64) -> Result<Open> {
    let address = format!("{}:{}", options.get_host(), options.get_port());
    let mut connection =
        within(CONNECT_TIMEOUT, options.connect()).await.map_err(|error| match error {
            Error::Timeout => {
                Error::Unreachable(format!("{address}: no answer in {CONNECT_TIMEOUT:?}"))
            }
            Error::Unreachable(reason) if reason.contains("invalid peer certificate") => {
                Error::Certificate(format!("{address}: {reason}"))
            }
            Error::Unreachable(reason) => Error::Unreachable(format!("{address}: {reason}")),
            other => other,
        })?;
    let version =
        within(CONNECT_TIMEOUT, raw_sql("SELECT VERSION()").fetch_one(&mut connection)).await?;
    let flavor = supported(&String::from_utf8_lossy(version.try_get_unchecked(0)?))?;
    // Each server has a limit beyond which a long list of ids becomes a scan of the table.
    let own = match flavor {
        Flavor::Mysql => format!("range_optimizer_max_mem_size = 0, wait_timeout = {idle_seconds}"),
        Flavor::Mariadb => {
            format!(
                "in_predicate_conversion_threshold = 0, idle_transaction_timeout = {idle_seconds}"
            )
        }
    };
    for statement in [format!("{SETUP}, {own}"), ISOLATION.to_owned()] {
        within(CONNECT_TIMEOUT, raw_sql(AssertSqlSafe(statement)).execute(&mut connection)).await?;
    }
    Ok(Open { connection, flavor, opened: Instant::now(), used: Instant::now(), confirmed: None })
}
