//! A deterministic simulation of the protocol. The module's [`counter::state`] and the syncer's
//! [`counter_syncer::logic`] are the real ones. Redis's keyspace and
//! replication, MySQL's transactions, and the order of a syncer's steps are modelled.
//!
//! Each increment of a counter adds its own power of two, so a sum shows which increments it holds:
//!
//! - **never twice**: no amount that is applied to a column shares a bit with an earlier one;
//! - **never dropped**: in the end, every bit is in its column or in the rejects, but for those that
//!   Redis forgot in a failover or a restore;
//! - **exact reads**: a value is the sum of all increments and announced SQL writes, unless it is
//!   marked as due for a refresh after such a loss;
//! - **whole rows**: the database commits both halves of a MULTI on one row, or neither. `rows`
//!   lists the exceptions;
//! - **forgotten for good**: a delta that `forget` has put in the ledger is never applied;
//! - **one database**: the true one is always served, another never, and a copy not once it is behind.

mod binding;
mod database;
mod faults;
mod forget;
mod handover;
mod import;
mod node;
mod rows;
mod worker;
mod world;

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};

/// How often each kind of event really happened.
pub type Events = BTreeMap<&'static str, u64>;

/// Runs one schedule. If a promise breaks, it panics with the way to replay it.
pub fn run(seed: u64, events: &mut Events) {
    let mut world = world::World::new(seed, events);
    if let Err(panic) = catch_unwind(AssertUnwindSafe(|| world.run())) {
        let reason = panic.downcast_ref::<String>().cloned().unwrap_or_default();
        panic!(
            "{}\n{reason}\nreplay with: make simulate SEED={seed} SCHEDULES=1",
            world.trace.join("\n")
        );
    }
}
