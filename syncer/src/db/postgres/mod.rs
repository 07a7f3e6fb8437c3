//! Support for PostgreSQL 15 and later.
//!
//! Nothing is kept in a server's session, neither settings nor prepared statements, because a
//! pooler such as PgBouncer may run each transaction in a different session. Settings are local to
//! their transaction. A batch is sent as array literals, so that all batches still have the same
//! few statements.

mod catalog;
mod connection;
mod dialect;
mod errors;
mod hosts;
mod indexes;
mod interpretations;
mod own_tables;
mod rows;
mod sql;
mod types;
mod url;

use std::sync::Arc;

use super::Backend;

pub const BACKEND: Backend = Backend {
    // PHP writes `pgsql`, GeoDjango and Rails with PostGIS write `postgis`, and Ecto writes `ecto`.
    schemes: &["postgres", "postgresql", "pgsql", "postgis", "ecto"],
    server_at: |url| Ok(Arc::new(url::parse(url)?)),
    dialect: &dialect::Sql,
};
