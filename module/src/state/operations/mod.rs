//! This module has what commands and server events do to the [`State`](super::State). Each file
//! adds the methods for one job, and `effect` applies and publishes the changes that they make.

pub mod binding;
pub mod effect;
pub mod extend;
pub mod grant;
pub mod handover;
pub mod hold;
pub mod import;
pub mod incr;
pub mod node;
pub mod read;
pub mod report;
pub mod seed;
pub mod set;
pub mod settle;
pub mod stuck;
pub mod take_all;
pub mod take_rows;
pub mod transfer;
