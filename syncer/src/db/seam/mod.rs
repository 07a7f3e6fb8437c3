//! The traits that a database implements. The rest of the syncer knows a database only by them.

mod catalog;
mod connection;
mod dial;
mod dialect;
mod row;

pub use catalog::*;
pub use connection::*;
pub use dial::{CONNECT_TIMEOUT, dial, read_file};
pub use dialect::*;
pub use row::{Fields, Row};
