//! This module has the code for leases that flushes and loads share: it parses a lease, and names
//! the syncer's database in the request for one.

use counter_connection::checked;
use counter_protocol::{DeltaId, packed};
use redis::{Cmd, Value};

use super::reply::delta_ids;
use super::{Shard, unexpected};
use crate::binding::Location;
use crate::compat::unpacked_lease;
use crate::error::Result;
use crate::ledger::Counter;

/// The reply to DRAIN or LOAD: counters that this syncer alone works on for a while.
pub struct Lease {
    pub token: String,
    pub counters: Vec<Counter>,
    /// The witnesses of the model's binding. The right database has all of them in its ledger.
    pub witnesses: Vec<DeltaId>,
}

impl Lease {
    /// Reads a reply. Returns `None` if the node had nothing to lease.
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

    /// Returns the model of the lease's first counter. If the request named models, all counters of
    /// the lease are of that one model.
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

/// Adds the identity and address of this syncer's database to a command, so that the module can
/// refuse the command if the model is bound to another database.
pub fn name_database(command: &mut Cmd, database: &Location) {
    if let Location { identity: Some(identity), address } = database {
        command.arg(("DATABASE", format!("{identity:016x}"), "ADDRESS", address));
    }
}
