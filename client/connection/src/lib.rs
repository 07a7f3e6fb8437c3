//! This crate connects to one Redis, to Sentinel or to Redis Cluster, for both the redis-counter
//! client and the syncer. Applications should use `counter-client`: this crate's API may change
//! with any release.
//!
//! A [`Router`] finds the [`Node`] (Redis server) that serves a key, and sends the command over a
//! [`Link`] (one connection). The `redis` crate's cluster connection is not used, because it
//! resends a command after a dropped connection, which could count an increment twice.

#![forbid(unsafe_code)]

mod endpoint;
mod error;
mod link;
mod naming;
mod node;
mod router;
mod sentinels;
mod topology;
mod url;

pub use endpoint::{Address, Endpoint};
pub use error::Error;
pub use link::{Link, batch_limit, checked};
pub use node::{Node, without_doubt};
pub use router::{Request, Router, Sending};
pub use sentinels::Sentinels;
pub use topology::{Layout, Primary};
pub use url::{Url, is_among};

/// Locks a mutex, even if a thread has panicked while holding it. Ignoring the panic is safe
/// because every caller keeps the guarded data consistent at all times.
pub fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
