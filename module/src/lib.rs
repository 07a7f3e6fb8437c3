//! The `counter` Redis module.
//!
//! - [`state`]: deltas, leases, holds and the stored format. Plain Rust, with no IO and no clock.
//! - [`commands`]: a handler parses, calls the state, and replies.
//! - `lifecycle`: what loading and saving mean for the state.
//! - `compat`: what is needed only beside older releases.
//! - `ffi`: all unsafe code: safe wrappers of the module API, and the callbacks that Redis makes.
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
