//! MySQL and MariaDB. It keeps to what MySQL 8 and MariaDB 10.6 both document.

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

use super::seam::{Backend, Dialect, Server};

pub struct Mysql;

impl Backend for Mysql {
    /// The last two are Rails's.
    fn schemes(&self) -> &'static [&'static str] {
        &["mysql", "mariadb", "mysql2", "trilogy"]
    }

    fn server_at(&self, url: &str) -> Result<Arc<dyn Server>, String> {
        Ok(Arc::new(url::parse(url)?))
    }

    fn dialect(&self) -> &'static dyn Dialect {
        &dialect::Flavor::Mysql
    }
}
