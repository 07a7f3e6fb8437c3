//! What the tests, the demo, the chaos run and the benchmarks share.
//!
//! - [`harness`] starts private Redis, MySQL and syncer processes on loopback.
//! - [`simulation`] drives the real state machine and ledger logic through seeded faults.
//! - [`guards`] lists the safeguards, each with the tests that fail without it.
//! - [`matrix`] says which tests run on which servers.
//! - [`sample`] is the small site of `make demo` and `make up`.

pub mod guards;
pub mod harness;
pub mod matrix;
pub mod sample;
pub mod simulation;

/// Reads a number from the environment, such as a seed or the length of a run.
pub fn setting(name: &str, default: u64) -> u64 {
    let parse = |text: String| text.parse().unwrap_or_else(|_| panic!("{name} must be a number"));
    std::env::var(name).map_or(default, parse)
}
