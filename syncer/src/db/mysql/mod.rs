//! This module supports MySQL and MariaDB, using only what both MySQL 8 and MariaDB 10.6 document.

mod catalog;
mod connection;
mod dialect;
mod errors;
mod own_tables;
mod rows;
mod sql;
mod types;
mod url;
mod version;

use std::sync::Arc;

use super::Backend;

pub const BACKEND: Backend = Backend {
    // `mysql2` and `trilogy` are Rails's MySQL adapters, whose names Rails uses as URL schemes.
    schemes: &["mysql", "mariadb", "mysql2", "trilogy"],
    server_at: |url| Ok(Arc::new(url::parse(url)?)),
    dialect: &dialect::Flavor::Mysql,
};
