//! This module supports PostgreSQL 15 and later.
//!
//! Nothing is kept in a server's session, neither settings nor prepared statements, because a
//! pooler such as PgBouncer may run each transaction in a different session. Settings are local to
//! their transaction. The values of a batch are sent as array literals, so that even without
//! prepared statements, batches of any size use the same few forms of statement.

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
    // These are URL schemes for PostgreSQL. PHP uses `pgsql`, GeoDjango and Rails with PostGIS use
    // `postgis`, and Elixir's Ecto uses `ecto`.
    schemes: &["postgres", "postgresql", "pgsql", "postgis", "ecto"],
    server_at: |url| Ok(Arc::new(url::parse(url)?)),
    dialect: &dialect::Sql,
};
