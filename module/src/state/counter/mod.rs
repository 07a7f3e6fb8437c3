//! What one counter consists of: the `cell` in its key, the `entry` in module memory, and the
//! `view` that a read gets of both.

pub mod cell;
pub mod entry;
pub mod trust;
pub mod view;
