//! This module opens a PostgreSQL connection, and sends statements together with the settings that
//! they need.

use std::time::Duration;

use async_trait::async_trait;
use futures_util::TryStreamExt;
use itertools::Itertools;
use sqlx::postgres::{PgConnectOptions, PgConnection, PgRow};
use sqlx::{
    AssertSqlSafe, Column, ConnectOptions, Connection as _, Either, Row as _, TypeInfo, raw_sql,
};

use super::catalog::SystemTables;
use super::dialect::{LOCK_WAIT, Sql};
use super::errors::translate;
use super::hosts::{Hosts, Role};
use super::interpretations::NAMED;
use super::sql;
use crate::db::{
    Catalog, Connection, Dialect, Fields, Reply, Risk, Row, Scope, Server, TransactionSql, UrlFacts,
};
use crate::error::{Error, Result};

const OLDEST: u32 = 150_000;
/// The query that a new connection runs to learn about its server, such as the version and whether
/// it takes writes. The fourth field is the time zone that is configured for the database user or
/// the database. The syncer sets that zone in each transaction, because the driver, sqlx, switches
/// every connection to UTC. In UTC, a trigger that stores `now()` would store another local time
/// than it does for the application.
const ABOUT: &str = "\
    select current_setting('server_version_num'), current_setting('server_version'), pg_is_in_recovery(), \
    (select split_part(setting, '=', 2) from pg_db_role_setting, unnest(setconfig) as setting \
     where setting ilike 'timezone=%' \
     and setdatabase in (0, (select oid from pg_database where datname = current_database())) \
     and setrole in (0, (select oid from pg_roles where rolname = session_user)) \
     order by setrole = 0, setdatabase = 0 limit 1), \
    current_setting('transaction_read_only') = 'on', extract(epoch from pg_postmaster_start_time()), \
    current_setting('server_encoding') in ('UTF8', 'SQL_ASCII')";

/// The hosts and settings that a PostgreSQL URL names.
pub struct PostgresServer {
    pub hosts: Hosts,
    /// The server settings that the URL gives, such as `search_path`, as names and values.
    pub settings: Vec<(String, String)>,
    pub facts: UrlFacts,
}

/// An open connection to one of the PostgreSQL hosts that the database URL lists.
pub struct Open {
    connection: PgConnection,
    /// The statements that apply the syncer's settings at the start of every transaction. They are
    /// also sent before a statement that runs outside an explicit transaction.
    setup: String,
    catalog: &'static SystemTables,
    pub role: Role,
    /// The time at which the server started. If two addresses report the same start time, the
    /// syncer takes them to be the same server.
    pub instance: String,
}

impl Open {
    /// Connects to `host`, finds out whether it is writable, read-only or a standby, and builds the
    /// statements that will start each transaction. `settings` are the server settings that the URL
    /// gives.
    pub async fn to(
        host: &PgConnectOptions,
        settings: &[(String, String)],
        idle: Duration,
    ) -> Result<Self> {
        let mut open = Self {
            connection: host.connect().await.map_err(translate)?,
            setup: String::new(),
            catalog: &SystemTables { is_unicode: true },
            role: Role::Writable,
            instance: String::new(),
        };
        let about = Row::only(open.send(ABOUT.into(), Scope::Alone).await?.rows)?;
        if about.number::<u32>(0)? < OLDEST {
            return Err(Error::Config(format!(
                "the database server has version {}, but the syncer needs PostgreSQL 15 or later",
                about.text(1)?.escape_debug()
            )));
        }
        if about.flag(2)? {
            open.role = Role::Standby;
        } else if about.flag(4)? {
            open.role = Role::ReadOnly;
        }
        if !about.flag(6)? {
            open.catalog = &SystemTables { is_unicode: false };
        }
        open.instance = about.text(5)?;
        let zone =
            Some(("timezone".to_owned(), about.text(3)?)).filter(|(_, zone)| !zone.is_empty());
        // The time zone and the URL's settings are applied by a DO block, because it returns no
        // rows. These settings are sent in one message with another statement, so a
        // `SELECT set_config(...)` would add an unwanted row to that statement's reply.
        let set = |(name, value): &(String, String)| {
            format!("perform set_config({}, {}, true);", sql::text(name), sql::text(value))
        };
        let mut wished = zone.iter().chain(settings).cloned().collect_vec();
        if !wished.is_empty() {
            wished.push((NAMED.to_owned(), wished.iter().map(|(name, _)| name).join(" ")));
        }
        let wished: String = wished.iter().map(set).collect();
        let wished = (!wished.is_empty())
            .then(|| format!("do {};", sql::text(&format!("begin {wished} end"))));
        open.setup = format!(
            "set transaction isolation level read committed; {} {LOCK_WAIT}; set local jit = off; \
             set local idle_in_transaction_session_timeout = {}; set local bytea_output = hex; \
             set local extra_float_digits = 1; ",
            wished.unwrap_or_default(),
            idle.as_millis()
        );
        Ok(open)
    }
}

#[async_trait]
impl Server for PostgresServer {
    fn facts(&self) -> &UrlFacts {
        &self.facts
    }

    async fn connect(&self, idle: Duration) -> Result<Box<dyn Connection>> {
        Ok(Box::new(self.hosts.connect(&self.settings, idle).await?))
    }

    async fn risk(&self) -> Option<Risk> {
        self.hosts.rivalry(&self.settings).await
    }
}

/// A result row whose fields have been converted to the bytes that [`Fields`] requires, such as `1`
/// or `0` for a boolean in place of PostgreSQL's `t` or `f`.
struct Decoded(Vec<Option<Vec<u8>>>);

impl Fields for Decoded {
    fn field(&self, at: usize) -> Option<Option<&[u8]>> {
        self.0.get(at).map(Option::as_deref)
    }
}

fn decode(row: &PgRow) -> sqlx::Result<Row> {
    let field = |at: usize| {
        let text = || row.try_get_unchecked::<Option<&str>, _>(at);
        Ok(match row.column(at).type_info().name() {
            "BYTEA" => row.try_get_unchecked(at)?,
            "BOOL" => text()?.map(|flag| vec![b'0' + u8::from(flag == "t")]),
            "CHAR" => text()?.map(|padded| padded.trim_end_matches(' ').into()),
            _ => text()?.map(Vec::from),
        })
    };
    Ok(Row::new(Decoded((0..row.len()).map(field).collect::<sqlx::Result<_>>()?)))
}

#[async_trait]
impl Connection for Open {
    fn dialect(&self) -> &'static dyn Dialect {
        &Sql
    }

    fn transactions(&self) -> &'static dyn TransactionSql {
        &Sql
    }

    fn catalog(&self) -> &'static dyn Catalog {
        self.catalog
    }

    fn closes_when_idle(&self) -> bool {
        false
    }

    fn begin(&self) -> Vec<String> {
        vec![format!("BEGIN; {}select pg_backend_pid()", self.setup)]
    }

    /// Sends the statement in `sql`, and returns the reply. If no transaction is open, the syncer's
    /// `SET LOCAL` settings are sent first, in the same message. They last for only one
    /// transaction, but PostgreSQL runs a whole message as one transaction, so they apply to the
    /// statement.
    async fn send(&mut self, sql: String, scope: Scope) -> Result<Reply> {
        let sql = if scope == Scope::Transaction { sql } else { format!("{}{sql}", self.setup) };
        let mut reply = Reply::default();
        let mut results = raw_sql(AssertSqlSafe(sql)).fetch_many(&mut self.connection);
        while let Some(result) = results.try_next().await.map_err(translate)? {
            match result {
                Either::Left(done) => reply.matched += done.rows_affected(),
                Either::Right(row) => reply
                    .rows
                    .push(decode(&row).map_err(|_| Error::Undecodable("a value is malformed"))?),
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
