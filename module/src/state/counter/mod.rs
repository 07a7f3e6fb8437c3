//! This module defines the two halves of a counter. `cell` has the cached column value, which lives
//! in the Redis key. `entry` has the pending deltas, which live in module memory. `view` combines
//! both for a read.

pub mod cell;
pub mod entry;
pub mod trust;
pub mod view;
