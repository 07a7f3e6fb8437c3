//! This module has all that the syncer does only for the sake of older releases: talking to their
//! Redis modules during a rolling upgrade, and writing to the rejects table that release 0.1.0
//! created.

mod module;
mod rejects;

pub use module::{Protocol, unpacked_ack, unpacked_lease};
pub use rejects::{NarrowRejects, SHORT_ID, widening};
