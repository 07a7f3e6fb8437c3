//! What the syncer shares with the client: Redis URLs, and finding and talking to the right node.
//!
//! That code is no part of the client's stable API. This is the one file that imports it, so it
//! lists all that a change to it can break here.

pub use counter_client::connection::{
    Address, Endpoint, Link, Node, Primary, Request, Router, Sending, Url, batch_limit, checked,
    is_among, without_doubt,
};
