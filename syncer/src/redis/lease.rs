//! A *lease* is a syncer's right to flush or load some counters for a while. This module has the
//! code that flushes and loads share: it parses a lease from Redis's reply, and adds the identity
//! of the syncer's database to a request for a lease.

use counter_connection::checked;
use counter_protocol::{DeltaId, packed};
use redis::{Cmd, Value};

use super::reply::delta_ids;
use super::{Shard, unexpected};
use crate::binding::Location;
use crate::compat::unpacked_lease;
use crate::error::Result;
use crate::ledger::Counter;

/// A set of counters that Redis has handed to this syncer alone for a while, to flush or to load.
/// It is the reply to `COUNTER.DRAIN` or `COUNTER.LOAD`.
pub struct Lease {
    pub token: String,
    pub counters: Vec<Counter>,
    /// The ids of some of the model's deltas that were flushed recently. The model's real database
    /// has all of them in its ledger, whereas a stale copy of that database does not.
    pub witnesses: Vec<DeltaId>,
}

impl Lease {
    /// Parses the reply to `COUNTER.DRAIN` or `COUNTER.LOAD`. Returns `None` if the node had no
    /// counters to hand out.
    pub fn read(shard: &Shard, reply: Value) -> Result<Option<Self>> {
        let malformed = || unexpected("a malformed lease");
        let reply = checked(reply)?;
        let (token, entries, witnesses) = match reply.as_sequence() {
            Some([]) => return Ok(None),
            Some([Value::BulkString(token), entries, more @ ..]) => (token, entries, more.first()),
            _ => return Err(malformed()),
        };
        let counters = match entries {
            Value::BulkString(bytes) => unpack(shard, bytes).ok_or_else(malformed)?,
            Value::Array(entries) => unpacked_lease(shard, entries)?,
            _ => return Err(malformed()),
        };
        let witnesses = delta_ids(witnesses.cloned().unwrap_or_default())?;
        Ok(Some(Self { token: String::from_utf8_lossy(token).into(), counters, witnesses }))
    }

    /// Returns the model of the first counter that Redis handed out. If the request to Redis listed
    /// models, Redis picked one of them, so all the counters are of the returned model.
    pub fn model(&self) -> Option<&str> {
        self.counters.first().map(|counter| counter.key.model())
    }
}

fn unpack(shard: &Shard, mut bytes: &[u8]) -> Option<Vec<Counter>> {
    let mut counters = Vec::new();
    while !bytes.is_empty() {
        let (key, deltas) = packed::read_counter(&mut bytes)?;
        let (key, position) = (shard.key(key).ok()?, counters.len() as u32);
        counters.push(Counter { key, deltas: deltas.collect(), position });
    }
    Some(counters)
}

/// Adds the identity and address of this syncer's database to a command. The Redis module records
/// which database each model belongs to, and can then refuse the command if that is another one.
pub fn name_database(command: &mut Cmd, database: &Location) {
    if let Location { identity: Some(identity), address } = database {
        command.arg(("DATABASE", format!("{identity:016x}"), "ADDRESS", address));
    }
}
