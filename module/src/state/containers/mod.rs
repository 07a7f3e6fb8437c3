//! This module has the collections in which a node keeps its counters, its models, its `ID` tokens,
//! and its leases (reservations of counters for a flush or a load).
//!
//! No operation may pause Redis for long, so the large collections grow and shrink in pieces.

pub mod index;
pub mod lease;
pub mod model;
pub mod queue;
pub mod rows;
pub mod table;
pub mod tokens;
