//! This module defines the traits that each supported database implements. The rest of the syncer
//! uses a database only through these traits.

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
