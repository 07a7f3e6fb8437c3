//! This folder has the code that talks to the counter module on one Redis node. It has only the
//! commands that several of the syncer's jobs (flush, load, recount and so on) share. A command
//! that only one job sends is in that job's folder.
//!
//! The config can set a `prefix` for all keys in Redis. [`Shard`] adds that prefix to requests and
//! removes it from replies, so the rest of the syncer never sees it.

mod backlog;
mod caps;
mod chunks;
mod keys;
mod lease;
mod reply;

pub use backlog::{Backlog, ModelBacklog};
pub use caps::CapLevel;
pub use chunks::{Chunks, lower_limit};
pub use keys::{Cached, Scan, cached_at_owners, make_cold};
pub use lease::{Lease, name_database};
pub use reply::{Fields, deltas, is_elsewhere, parsed, unexpected};

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use counter_client::Key;
use counter_connection::Node;
use counter_protocol::key;

use crate::error::Result;

/// How long Redis may take to answer a command that does not block.
pub const TIMEOUT: Duration = Duration::from_secs(5);

/// A Redis node, together with the key prefix that this syncer uses on it.
#[derive(Clone)]
pub struct Shard {
    pub node: Arc<Node>,
    pub prefix: Arc<str>,
}

impl Deref for Shard {
    type Target = Node;

    fn deref(&self) -> &Node {
        &self.node
    }
}

fn prefixed(prefix: &str, key: &Key) -> Vec<u8> {
    [prefix.as_bytes(), key.as_bytes()].concat()
}

impl Shard {
    /// Returns the key's full name in Redis, which starts with the configured key prefix.
    pub fn key_name(&self, key: &Key) -> Vec<u8> {
        prefixed(&self.prefix, key)
    }

    /// Parses a key's full name in Redis, and removes the configured key prefix. Fails if the name
    /// does not start with that prefix.
    pub fn key(&self, name: &[u8]) -> Result<Key> {
        Ok(Key::parse(name.strip_prefix(self.prefix.as_bytes()).unwrap_or_default())?)
    }

    /// Returns a model's name in the form that the Redis module's commands take. The model `posts`
    /// is just `posts` if no key prefix is configured, and `staging:{posts}` under the prefix
    /// `staging:`.
    pub fn model_name(&self, model: &str) -> String {
        key::model_name(&self.prefix, model)
    }

    /// Returns the model's name without the key prefix, given a name from a Redis reply. Returns
    /// `None` if the name has another prefix than this syncer's.
    pub fn model<'a>(&self, name: &'a str) -> Option<&'a str> {
        let (prefix, model) = key::split_model_name(name.as_bytes())?;
        (*prefix == *self.prefix).then_some(model)
    }
}
