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

use super::seam::{Backend, Dialect, Server};

pub struct Postgres;

impl Backend for Postgres {
    /// The last three are those of PHP, of GeoDjango and Rails with PostGIS, and of Ecto.
    fn schemes(&self) -> &'static [&'static str] {
        &["postgres", "postgresql", "pgsql", "postgis", "ecto"]
    }

    fn server_at(&self, url: &str) -> Result<Arc<dyn Server>, String> {
        Ok(Arc::new(url::parse(url)?))
    }

    fn dialect(&self) -> &'static dyn Dialect {
        &dialect::Sql
    }
}
