//! This file says which features the Redis modules of older releases lack. It also handles two
//! messages in the plain form of release 0.1.0, which later releases pack as binary: the lease (a
//! batch of counters handed to a syncer), and the ACK that confirms their flush.

use counter_protocol::Answer;
use redis::{Cmd, Value};

use crate::error::Result;
use crate::ledger::Counter;
use crate::redis::{Shard, deltas, unexpected};

/// The version of the commands that a Redis module offers to syncers: 1 in release 0.1.0, 2 in
/// 0.2.0, and 3 or 4 since.
#[derive(Clone, Copy)]
pub struct Protocol(u32);

impl Protocol {
    /// Wraps the `protocol` field of a `COUNTER.BACKLOG` reply. Release 0.1.0 does not send that
    /// field, so `None` means version 1.
    pub fn new(version: Option<u32>) -> Self {
        Self(version.unwrap_or(1))
    }

    /// Returns whether the Redis module keeps bindings, which record the database that each model
    /// belongs to. Only such a module accepts the command options BIND, DATABASE and ADDRESS.
    pub fn keeps_bindings(self) -> bool {
        self.0 >= 2
    }

    /// Returns whether the Redis module has a packed binary form for leases (batches of counters
    /// handed to a syncer) and for the ACKs that confirm their flush. Only a packed ACK can carry
    /// [`Answer::Added`], which says that the deltas were added without reading the column.
    pub fn packs(self) -> bool {
        self.0 >= 2
    }

    /// Returns whether `COUNTER.BACKLOG` can list dirty counters and stuck ones (whose last
    /// attempts failed or hung). Only such a module accepts the options BY and WHY, with which a
    /// syncer records why a counter is stuck.
    pub fn lists_counters(self) -> bool {
        self.0 >= 2
    }

    /// Returns whether `COUNTER.FILL`, which delivers a loaded column value, accepts the option
    /// ONCE. With ONCE, the waiting readers get the value, but Redis does not cache it.
    pub fn answers_once(self) -> bool {
        self.0 >= 2
    }

    /// Returns whether one `COUNTER.LOAD` command can wait for cold counters of several models.
    pub fn loads_several_models(self) -> bool {
        self.0 >= 3
    }

    /// Returns whether `COUNTER.DRAIN` has the option `TAKE ROWS`, which hands a syncer all dirty
    /// counters of a row in one batch (a lease). Without it, a batch may include only some of them.
    pub fn leases_whole_rows(self) -> bool {
        self.0 >= 4
    }

    /// Returns whether the Redis module has the options that `counter-syncer forget` needs.
    /// `TAKE ALL` hands out dirty counters even if another syncer is flushing them. `BIND NONE`
    /// removes the record of a model's database. `FROM` also lists deadlines that are not due yet.
    pub fn can_forget(self) -> bool {
        self.0 >= 4
    }
}

/// Parses a lease (a batch of counters and their deltas, handed to this syncer) that an old Redis
/// module sent as nested arrays.
pub fn unpacked_lease(shard: &Shard, entries: &[Value]) -> Result<Vec<Counter>> {
    let counter = |(entry, position): (&Value, u32)| match entry.as_sequence() {
        Some([Value::BulkString(key), Value::Array(pairs), ..]) => {
            Ok(Counter { key: shard.key(key)?, deltas: deltas(pairs)?, position })
        }
        _ => Err(unexpected("a malformed lease")),
    };
    entries.iter().zip(0..).map(counter).collect()
}

/// Appends two plain arguments to a `COUNTER.ACK` command for each flushed counter: the counter's
/// key, and what the flush found in its column.
pub fn unpacked_ack(ack: &mut Cmd, shard: &Shard, settled: &[(&Counter, Answer)]) {
    for (counter, answer) in settled {
        ack.arg(shard.key_name(&counter.key)).arg(answer.to_string());
    }
}
