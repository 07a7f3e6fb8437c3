//! The syncer applies the deltas of the counter module to MySQL or PostgreSQL, exactly once.
//!
//! Each job has a folder with its logic, its SQL, its loop and its state:
//!
//! - `flush` adds deltas to their columns.
//! - `handover` flushes a Redis primary that a failover has replaced.
//! - `load` reads the columns of cold counters.
//! - `rejects` keeps and retries the deltas that a column could not take.
//! - `deadlines` expires rows.
//! - `recount` compares counters with the rows that they count.
//! - `reset` gives a column one value in all rows.
//! - `forget` discards all that is stored for a model.
//! - `binding` makes sure that a model belongs to this database.
//!
//! The jobs share `ledger` (which deltas are flushed), `table` (what a table looks like), `cells`
//! (finding rows and adding to them) and `isolate` (getting a batch past the rows that fail). `db`
//! and `redis` talk to the two servers, and `compat` has the code for working with older releases.
//! `daemon` runs the jobs, `config` reads the settings, and [`cli`] has a file per subcommand.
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

/// The parts of the syncer's logic that need no IO. They are exported for the benchmarks, and for
/// the tests that simulate Redis, the syncer and the database.
pub mod logic {
    pub use crate::binding::verdict::{Location, Verdict, judge};
    pub use crate::cells::{Fate, Found, Outcome, decide};
    pub use crate::flush::ack_size;
    pub use crate::ledger::{Counter, Extension, Ledger, Range, spans};
}

/// The parsers of input from outside the syncer, exported for the fuzz tests.
pub mod parsers {
    pub use crate::db::{IdColumn, IdType, Keyed, server_at};
}
