//! The syncer applies the deltas of the counter module to MySQL or PostgreSQL, exactly once.
//!
//! Each job has a folder with its logic, its SQL, its loop and its state:
//!
//! - `flush` adds deltas to their columns, and `handover` does so for a former primary.
//! - `load` reads the columns of cold counters.
//! - `rejects` keeps and retries what a column could not take.
//! - `deadlines` expires rows.
//! - `recount` compares counters with the rows that they count.
//! - `reset` gives a column one value in all rows, and `forget` discards all that is kept of a model.
//! - `binding` makes sure that a model belongs to this database.
//!
//! The jobs share `ledger` (which deltas are settled), `table` (what a table looks like), `cells`
//! (finding rows and adding to them) and `isolate` (getting a batch past the rows that fail). `db`
//! and `redis` talk to the two servers, and `compat` has all that serves older releases. `daemon`
//! runs the jobs, `config` reads the settings, and [`cli`] has a file per subcommand.
//!
//! This Rust interface serves the binary and the workspace's tests. It is not a public API.

#![deny(unsafe_code)]

mod binding;
mod cells;
pub mod cli;
mod compat;
mod config;
mod daemon;
mod db;
mod deadlines;
mod error;
mod flush;
mod forget;
mod handover;
mod isolate;
mod ledger;
mod load;
mod recount;
mod redis;
mod rejects;
mod reset;
mod table;
#[cfg(test)]
mod testing;

/// The parts of the syncer's logic that need no IO, exported for the simulation and the benchmarks.
pub mod logic {
    pub use crate::binding::verdict::{Location, Verdict, judge};
    pub use crate::cells::{Fate, Found, Outcome, decide};
    pub use crate::flush::ack_size;
    pub use crate::ledger::{Counter, Extension, Ledger, Range, spans};
}

/// The parsers of input from outside, for the fuzz targets.
pub mod parsers {
    pub use crate::db::{IdColumn, IdType, Keyed, server_at};
}
