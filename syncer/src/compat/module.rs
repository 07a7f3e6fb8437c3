//! This file says which features the Redis modules of older releases lack. It also handles leases
//! and ACKs in the plain form of release 0.1.0, which has no packed binary form.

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
    /// Wraps the `protocol` field of a BACKLOG reply. Release 0.1.0 sends none, which means version
    /// 1.
    pub fn new(version: Option<u32>) -> Self {
        Self(version.unwrap_or(1))
    }

    /// Returns whether the module keeps bindings, and so takes the options BIND, DATABASE and
    /// ADDRESS.
    pub fn keeps_bindings(self) -> bool {
        self.0 >= 2
    }

    /// Returns whether the module supports the packed binary form of leases and ACKs. Only a packed
    /// ACK can carry [`Answer::Added`].
    pub fn packs(self) -> bool {
        self.0 >= 2
    }

    /// Returns whether BACKLOG can list dirty and stuck counters, and so whether the module takes
    /// the options BY and WHY, which record why a counter is stuck.
    pub fn lists_counters(self) -> bool {
        self.0 >= 2
    }

    /// Returns whether FILL takes the option ONCE, which answers waiting readers and caches
    /// nothing.
    pub fn answers_once(self) -> bool {
        self.0 >= 2
    }

    /// Returns whether one LOAD command can wait for several models.
    pub fn loads_several_models(self) -> bool {
        self.0 >= 3
    }

    /// Whether DRAIN has the option `TAKE ROWS`, which leases all dirty counters of a row together.
    /// Without it, a lease may include only some of a row's counters.
    pub fn leases_whole_rows(self) -> bool {
        self.0 >= 4
    }

    /// Whether the module has the options that `forget` needs: `TAKE ALL`, `BIND NONE` and `FROM`.
    pub fn can_forget(self) -> bool {
        self.0 >= 4
    }
}

/// Reads the counters of a lease that came as nested arrays.
pub fn unpacked_lease(shard: &Shard, entries: &[Value]) -> Result<Vec<Counter>> {
    let counter = |(entry, position): (&Value, u32)| match entry.as_sequence() {
        Some([Value::BulkString(key), Value::Array(pairs), ..]) => {
            Ok(Counter { key: shard.key(key)?, deltas: deltas(pairs)?, position })
        }
        _ => Err(unexpected("a malformed lease")),
    };
    entries.iter().zip(0..).map(counter).collect()
}

/// Adds the key and the answer of each settled counter to an ACK, as separate arguments.
pub fn unpacked_ack(ack: &mut Cmd, shard: &Shard, settled: &[(&Counter, Answer)]) {
    for (counter, answer) in settled {
        ack.arg(shard.key_name(&counter.key)).arg(answer.to_string());
    }
}
