//! This crate is an async client for the redis-counter module, on one Redis, Sentinel or Redis
//! Cluster.
//!
//! ```no_run
//! use counter_client::{Client, Key};
//!
//! # async fn like() -> Result<(), counter_client::Error> {
//! let client = Client::connect("redis://127.0.0.1:6379").await?;
//! let likes = Key::new("problems", 1001, "like_count")?;
//! println!("{:?}", client.incr(&likes, 1).await?);
//! # Ok(()) }
//! ```
//!
//! - [`Client`] has a method per command. Each method that writes documents whether a retry is
//!   safe.
//! - [`Key`] names a counter.
//! - [`Increment`] describes an increment with a minimum, a maximum or an `ID` token, which makes
//!   it safe to resend.
//! - [`Set`] describes a new value for a counter, with an `ID` token or an expected old value.
//! - [`Error`] distinguishes a write that did not happen from one whose outcome is unknown.
//!   [`Set`] adds a token or a condition to a set.
//! - [`Error`] tells a write that did not happen from one whose outcome is unknown.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod client;
mod key;
mod limit;
mod options;
mod reads;
mod writes;

pub use client::{Client, Hold};
pub use counter_connection::Error;
pub use key::{Id, Key};
pub use options::{Increment, Options, Set};
