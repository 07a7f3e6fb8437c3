//! This module has the collections in which a node keeps its counters, models, leases and tokens.
//!
//! No operation may pause Redis for long, so the large ones grow and shrink in pieces.

pub mod index;
pub mod lease;
pub mod model;
pub mod queue;
pub mod rows;
pub mod table;
pub mod tokens;
