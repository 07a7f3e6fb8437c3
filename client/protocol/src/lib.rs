//! This crate defines what the redis-counter module, its syncer and its client must agree on. It
//! does no IO.
//!
//! - [`key`] defines the form of a counter's key, and computes a key's cluster slot.
//! - [`deadline`] has the limit and the grouping of the times at which rows expire.
//! - [`Delta`], [`Binding`] (which database a model belongs to) and [`Answer`] (what a syncer found
//!   in a column) are the values that the module and a syncer exchange.
//! - [`packed`] has the binary encodings of a lease (a batch of counters that Redis hands to a
//!   syncer) and of an ACK (the syncer's confirmation that it has flushed them).
//!
//! Applications should use `counter-client`. This crate's API may change with any release.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

pub mod deadline;
pub mod key;
mod messages;
pub mod packed;

pub use messages::{Answer, Bind, Binding, Delta, DeltaId};
