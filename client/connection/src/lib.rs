//! Finding the right node and talking to it. The `redis` crate's cluster connection is not used,
//! because it resends a command after a dropped connection, and so doubles increments.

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

/// Every critical section here leaves its data whole, so a poisoned lock is still good.
pub fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
