//! PostgreSQL 15 and later.
//!
//! Nothing is kept in a server's session, neither settings nor prepared statements, because a pooler
//! such as PgBouncer hands each transaction to another one. Settings are local to their transaction,
//! and a batch is an array literal, so that all batches still have the same few statements.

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
    // The last three are written by PHP, by GeoDjango and Rails with PostGIS, and by Ecto.
    schemes: &["postgres", "postgresql", "pgsql", "postgis", "ecto"],
    server_at: |url| Ok(Arc::new(url::parse(url)?)),
    dialect: &dialect::Sql,
};
