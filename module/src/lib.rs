//! This crate is the `counter` Redis module.
//!
//! - [`state`] has the deltas, the stored formats, the leases (a syncer's temporary right to flush
//!   or load some counters) and the holds (an application's notice that it is writing a column with
//!   SQL). It does no IO and reads no clock.
//! - [`commands`] has the command handlers. Each parses its arguments, calls the state, and
//!   replies.
//! - `lifecycle` decides what happens to the state when Redis loads or saves its data set.
//! - `compat` has the code that is needed only to work with older releases.
//! - `ffi` has all unsafe code: safe wrappers of the module API, and Redis's callbacks.
//!
//! This Rust interface serves the workspace's tests. It is not a public API.

#![deny(unsafe_code)]

pub mod commands;
mod compat;
#[allow(unsafe_code)]
mod ffi;
mod lifecycle;
#[cfg(test)]
mod seeded_tests;
pub mod state;

use commands::waiting::Waiting;
use lifecycle::Lifecycle;
use state::State;

/// Everything that the module keeps between commands.
struct Module {
    state: State,
    waiting: Waiting,
    lifecycle: Lifecycle,
}

fn load(ctx: ffi::Context) -> Result<(), &'static str> {
    let settings = state::Settings { in_cluster: ctx.flags().in_cluster(), ..Default::default() };
    let state = State::new(settings, ffi::random() as u64, ffi::now());
    ffi::install(Module { state, waiting: Waiting::default(), lifecycle: Lifecycle::default() });
    ffi::register_data_type(ctx)?;
    ffi::register_commands(ctx)?;
    ffi::register_settings(ctx)?;
    ffi::register_migration_events(ctx)?;
    ffi::register_events(ctx)
}
