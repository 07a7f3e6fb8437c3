//! The module's commands for syncers.
//!
//! The rest of the syncer knows keys and models without the config's `prefix`. It is added and
//! removed here.

mod backlog;
mod batches;
mod caps;
mod keys;
mod lease;
mod loader;
pub mod packed;

use std::collections::HashMap;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use counter_client::Key;
use redis::{FromRedisValue, Value};
use smallvec::SmallVec;

pub use backlog::{Backlog, Dirty, STUCK_LISTED, Stuck, StuckCounter, backlog, stuck};
pub use batches::Batches;
use batches::lower_limit;
pub use caps::CapLevel;
pub use keys::{Cached, Scan, cached, cached_at_owners};
pub use lease::{
    Bind, Column, Held, Lease, Refusal, ack_size, bind, drain, is_outside_patterns, retire,
};
pub use loader::Loader;

use crate::connection::{Node, checked};
use crate::error::{Error, Result};
use crate::ledger::{Delta, DeltaId};

/// How long Redis may take to answer a command that does not block.
pub const TIMEOUT: Duration = Duration::from_secs(5);

/// A primary, as far as it concerns the keys with one prefix.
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

fn unprefixed(prefix: &str, name: &[u8]) -> Result<Key> {
    Ok(Key::parse(name.strip_prefix(prefix.as_bytes()).unwrap_or_default())?)
}

impl Shard {
    fn key_name(&self, key: &Key) -> Vec<u8> {
        prefixed(&self.prefix, key)
    }

    fn key(&self, name: &[u8]) -> Result<Key> {
        unprefixed(&self.prefix, name)
    }

    /// `posts`, or with a prefix `staging:{posts}`.
    fn model_name(&self, model: &str) -> String {
        if self.prefix.is_empty() {
            model.to_owned()
        } else {
            format!("{}{{{model}}}", self.prefix)
        }
    }

    /// `None` for a model of another prefix.
    fn model<'a>(&self, name: &'a str) -> Option<&'a str> {
        let (prefix, model) =
            name.strip_suffix('}').and_then(|n| n.split_once('{')).unwrap_or(("", name));
        (*prefix == *self.prefix).then_some(model)
    }
}

fn unexpected(what: impl ToString) -> Error {
    counter_client::Error::UnexpectedReply(what.to_string()).into()
}

pub fn parsed<T: FromRedisValue>(reply: Value) -> Result<T> {
    T::from_redis_value(checked(reply)?).map_err(unexpected)
}

/// A map reply. Fields that a later module adds are ignored.
struct Fields(HashMap<String, Value>);

impl Fields {
    fn new(reply: Value) -> Result<Self> {
        parsed(reply).map(Self)
    }

    fn take<T: FromRedisValue>(&mut self, name: &str) -> Result<T> {
        parsed(self.0.remove(name).ok_or_else(|| unexpected(format!("no field {name}")))?)
    }
}

fn delta_id(text: &[u8]) -> Option<DeltaId> {
    let (run, sequence) = str::from_utf8(text).ok()?.split_once('-')?;
    Some(DeltaId { run: u64::from_str_radix(run, 16).ok()?, sequence: sequence.parse().ok()? })
}

fn delta_ids(reply: Value) -> Result<Vec<DeltaId>> {
    let id = |text: Vec<u8>| delta_id(&text).ok_or_else(|| unexpected("a malformed delta"));
    parsed::<Vec<Vec<u8>>>(reply)?.into_iter().map(id).collect()
}

fn deltas(pairs: &[Value]) -> Result<SmallVec<[Delta; 1]>> {
    let delta = |pair: &[Value]| {
        let [Value::BulkString(id), Value::Int(amount)] = pair else { return None };
        Some(Delta { id: delta_id(id)?, amount: *amount })
    };
    pairs.chunks(2).map(|pair| delta(pair).ok_or_else(|| unexpected("a malformed delta"))).collect()
}

/// Whether a counter has moved to another node, or its key now holds another type.
fn is_elsewhere(reply: &Value) -> bool {
    matches!(reply, Value::ServerError(e) if ["MOVED", "ASK", "WRONGTYPE"].contains(&e.code()))
}
