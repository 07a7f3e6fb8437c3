//! This file parses the replies of the Redis module.

use std::collections::HashMap;

use counter_connection::checked;
use counter_protocol::{Delta, DeltaId};
use redis::{FromRedisValue, Value};
use smallvec::SmallVec;

use crate::error::{Error, Result};

/// Returns the error for a reply that does not have the expected shape.
pub fn unexpected(what: impl ToString) -> Error {
    counter_client::Error::UnexpectedReply(what.to_string()).into()
}

/// Converts a Redis reply to the type `T`. Fails if the reply is an error, or has another shape.
pub fn parsed<T: FromRedisValue>(reply: Value) -> Result<T> {
    T::from_redis_value(checked(reply)?).map_err(unexpected)
}

/// The fields of a Redis reply that is a map, by name. A field that nobody asks for is ignored, so
/// a newer version of the Redis module can add fields.
pub struct Fields(HashMap<String, Value>);

impl Fields {
    pub fn new(reply: Value) -> Result<Self> {
        parsed(reply).map(Self)
    }

    pub fn take<T: FromRedisValue>(&mut self, name: &str) -> Result<T> {
        parsed(self.0.remove(name).ok_or_else(|| unexpected(format!("no field {name}")))?)
    }

    /// Removes and parses a field that not every reply has. An absent field is parsed as if it were
    /// nil.
    pub fn take_optional<T: FromRedisValue>(&mut self, name: &str) -> Result<T> {
        parsed(self.0.remove(name).unwrap_or_default())
    }
}

pub fn delta_ids(reply: Value) -> Result<Vec<DeltaId>> {
    let id = |text: Vec<u8>| DeltaId::parse(&text).ok_or_else(|| unexpected("a malformed delta"));
    parsed::<Vec<Vec<u8>>>(reply)?.into_iter().map(id).collect()
}

/// Parses a list of deltas from a Redis reply, in which each delta's id is followed by its amount.
pub fn deltas(pairs: &[Value]) -> Result<SmallVec<[Delta; 1]>> {
    let delta = |pair: &[Value]| {
        let [Value::BulkString(id), Value::Int(amount)] = pair else { return None };
        Some(Delta { id: DeltaId::parse(id)?, amount: *amount })
    };
    pairs.chunks(2).map(|pair| delta(pair).ok_or_else(|| unexpected("a malformed delta"))).collect()
}

/// Returns whether a Redis reply is an error that says that the counter is not here: either its key
/// has moved to another cluster node, or the key holds something other than a counter.
pub fn is_elsewhere(reply: &Value) -> bool {
    matches!(reply, Value::ServerError(e) if ["MOVED", "ASK", "WRONGTYPE"].contains(&e.code()))
}
