//! This crate defines what the redis-counter module, its syncer and its client must agree on. It
//! does no IO.
//!
//! - [`key`] has the grammar of keys, and the cluster slot of a key.
//! - [`Delta`], [`Binding`] and [`Answer`] are what the module and a syncer tell each other.
//! - [`packed`] has the compact forms of a lease and of its ACK.
//!
//! Applications should use `counter-client`. This crate's API may change with any release.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

pub mod key;
mod messages;
pub mod packed;

pub use messages::{Answer, Bind, Binding, Delta, DeltaId};
