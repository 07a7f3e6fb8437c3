//! All SQL. It keeps to what MySQL 8 and MariaDB 10.6 both document.

mod cells;
mod connect;
pub mod deadlines;
mod flush;
mod id;
pub mod identity;
mod ledger;
pub mod own_tables;
pub mod recount;
pub mod rejects;
mod row;
mod rows;
mod session;
mod sql;
pub mod survey;
mod table;

pub use flush::{Flushed, flush, read_ledger, snapshot};
pub use rows::Locking;
pub use session::{Database, Session};
pub use table::Table;
