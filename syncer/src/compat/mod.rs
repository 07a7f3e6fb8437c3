//! This module holds the code that exists only to support older releases. It talks to their Redis
//! modules during a rolling upgrade, and writes to the rejects table that release 0.1.0 created.

mod module;
mod rejects;

pub use module::{Protocol, unpacked_ack, unpacked_lease};
pub use rejects::{NarrowRejects, SHORT_ID, widening};
