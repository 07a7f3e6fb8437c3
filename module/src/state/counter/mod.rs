//! A counter consists of the `cell` in its Redis key and the `entry` in module memory. A read gets
//! a `view` of both.

pub mod cell;
pub mod entry;
pub mod trust;
pub mod view;
