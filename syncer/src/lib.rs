//! Applies the deltas of the counter module to MySQL or PostgreSQL, exactly once.
//!
//! - [`ledger`], [`plan`] and [`search`]: which deltas are new, what becomes of them, and how a
//!   failing batch is split. [`ownership`]: whose a model is. [`drift`]: what a recount finds. No IO.
//! - `store`: what is done in the database. `backend`: what differs between databases, in a folder
//!   for each. `protocol`: the module's commands, sent over the `connection` code of the client.
//! - `service`: the loops that join the two: flush, load, retry, sweep, recount.
//! - [`cli`]: a file per subcommand. `config`, `error`, `health` and `metrics` serve them all.
//!
//! This Rust interface serves the binary and the workspace's tests. It is not a public API.

#![deny(unsafe_code)]

mod backend;
pub mod cli;
mod config;
mod connection;
pub mod drift;
mod error;
mod health;
pub mod ledger;
mod metrics;
pub mod ownership;
pub mod plan;
mod protocol;
pub mod search;
mod service;
mod store;

pub use protocol::ack_size;

/// What reads bytes from outside, for the fuzz targets.
pub mod parsers {
    pub use crate::backend::{IdColumn, IdType, Keyed, server_at};
    pub use crate::protocol::{Column, packed};
}
