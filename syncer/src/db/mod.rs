//! This module gives the syncer its database sessions, and contains all the code that differs
//! between MySQL and PostgreSQL.
//!
//! Each of the two databases has a folder that implements the traits in the module [`seam`]. No
//! code outside that folder knows that database's driver or error codes. To support another
//! database, add such a folder and an entry in `BACKENDS`.

mod mysql;
pub mod own_tables;
mod postgres;
mod schema;
mod seam;
mod session;

pub use schema::*;
pub use seam::*;
pub use session::{Database, Locking, Quota, Session};

use std::sync::Arc;

use counter_connection::Url;

const BACKENDS: [&Backend; 2] = [&mysql::BACKEND, &postgres::BACKEND];
const FORM: &str = "the form is mysql://user:password@host:port/database, or postgres://...";

/// Returns the backend (MySQL's or PostgreSQL's) that a database URL's scheme selects. The scheme
/// may also be in JDBC's form `jdbc:mysql` or SQLAlchemy's form `mysql+driver`.
fn backend_of(url: &str) -> Option<&'static Backend> {
    let scheme = url.trim().split_once("://")?.0.to_ascii_lowercase();
    let name = scheme.trim_start_matches("jdbc:").split('+').next()?;
    BACKENDS
        .into_iter()
        .find(|backend| backend.schemes.contains(&name) && !scheme.ends_with("+srv"))
}

/// Parses a database URL into the server that it names. An error never quotes the URL, which may
/// hold a password.
pub fn server_at(url: &str) -> Result<Arc<dyn Server>, String> {
    let Some(backend) = backend_of(url) else {
        return Err(Url::parse(url).err().unwrap_or(FORM).into());
    };
    (backend.server_at)(url)
}

/// Returns the SQL dialect that a database URL's scheme selects, so that SQL can be printed without
/// connecting. An unknown scheme gives MySQL's dialect.
pub fn dialect_of(url: &str) -> &'static dyn Dialect {
    backend_of(url).unwrap_or(BACKENDS[0]).dialect
}
