//! The Rust client, set up for tests.

use std::time::Duration;

use counter_client::{Client, Key, Options};

use super::block_on;

/// Returns the client's key for the likes of a row of `problems`.
pub fn likes_key(id: u64) -> Key {
    Key::new("problems", id, "like_count").unwrap()
}

/// Returns options whose time-outs are too long for a busy test machine to reach.
pub fn patient_options() -> Options {
    Options::default().timeout(Duration::from_secs(20)).token_retry(Duration::from_secs(90))
}

/// Connects a client with [`patient_options`] to a port on loopback.
pub fn rust_client(port: u16) -> Client {
    block_on(Client::connect_with(&format!("redis://127.0.0.1:{port}"), patient_options())).unwrap()
}
