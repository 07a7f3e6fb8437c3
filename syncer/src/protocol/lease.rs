//! Leasing deltas, and settling them or giving them back.

use std::sync::LazyLock;
use std::time::Duration;

use counter_client::Key;
use itertools::Itertools;
use redis::{Cmd, Pipeline, Value, cmd};

use super::{Backlog, Batches, Shard, delta_ids, deltas, lower_limit, packed, unexpected};
use crate::config::ModelConfig;
use crate::connection::{checked, without_doubt};
use crate::error::{Error, Result};
use crate::ledger::{Counter, DeltaId};
use crate::ownership::Location;

/// Short, because a paused node must not keep the others from being bound.
const BIND_TIMEOUT: Duration = Duration::from_secs(1);

/// This process, as the holder of a lease.
static HOLDER: LazyLock<String> = LazyLock::new(|| {
    let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    format!("counter-syncer {} on {}", std::process::id(), host.trim())
});

/// The reply to DRAIN or LOAD.
pub struct Lease {
    pub token: String,
    pub counters: Vec<Counter>,
    witnesses: Vec<DeltaId>,
}

impl Lease {
    /// The model of its first counter. A lease for which models were named has no other.
    pub fn model(&self) -> Option<&str> {
        self.counters.first().map(|counter| counter.key.model())
    }
}

pub(super) fn lease(shard: &Shard, reply: Value) -> Result<Option<Lease>> {
    let reply = checked(reply)?;
    let (token, entries, witnesses) = match reply.as_sequence() {
        Some([]) => return Ok(None),
        Some([Value::BulkString(token), entries, more @ ..]) => (token, entries, more.first()),
        _ => return Err(unexpected("a malformed lease")),
    };
    let counter = |(entry, position): (&Value, u32)| match entry.as_sequence() {
        Some([Value::BulkString(key), Value::Array(pairs), ..]) => {
            Ok(Counter { key: shard.key(key)?, deltas: deltas(pairs)?, position })
        }
        _ => Err(unexpected("a malformed lease")),
    };
    let counters = match entries {
        Value::BulkString(bytes) => packed::counters(&shard.prefix, bytes)?,
        Value::Array(entries) => entries.iter().zip(0..).map(counter).try_collect()?,
        _ => return Err(unexpected("a malformed lease")),
    };
    Ok(Some(Lease {
        token: String::from_utf8_lossy(token).into(),
        counters,
        witnesses: delta_ids(witnesses.cloned().unwrap_or_default())?,
    }))
}

/// Adds the model, and the database whose syncer asks. The module refuses another's.
fn name_model(command: &mut Cmd, shard: &Shard, model: &str, database: Option<&Location>) {
    command.arg(("MODEL", shard.model_name(model)));
    name_database(command, database);
}

pub(super) fn name_database(command: &mut Cmd, database: Option<&Location>) {
    if let Some(Location { identity: Some(identity), address }) = database {
        command.arg(("DATABASE", format!("{identity:016x}"), "ADDRESS", address));
    }
}

#[derive(Clone, Copy)]
pub enum Bind {
    /// Binds a model that is free, and declares its columns.
    First,
    /// Notes that its database has lost flushes.
    Lost,
    /// Takes it from whichever database has it.
    Moved,
}

pub async fn bind(
    shard: &Shard,
    how: Bind,
    model: &ModelConfig,
    database: &Location,
    witness: Option<DeltaId>,
) -> Result<()> {
    let mut bind = cmd("COUNTER.DRAIN");
    bind.arg("BIND").arg(match how {
        Bind::First => "FIRST",
        Bind::Lost => "LOST",
        Bind::Moved => "MOVED",
    });
    name_model(&mut bind, shard, &model.name, Some(database));
    bind.arg(("COLUMNS", model.columns.join(",")));
    bind.arg(witness.map(|id| ("WITNESS", format!("{:016x}-{}", id.run, id.sequence))));
    // On a link of its own, which a paused node can keep waiting.
    checked(shard.open().await?.send(&bind, BIND_TIMEOUT).await.map_err(without_doubt)?)?;
    Ok(())
}

/// Whether the module has refused a model that the ACL key patterns of our user do not cover.
pub fn is_outside_patterns(error: &Error) -> bool {
    error.is_refusal("NOPERM") && error.to_string().contains("key patterns")
}

/// Has a former primary refuse applications' writes for a time, unless its replication id has changed.
pub async fn retire(shard: &Shard, history: &str, time: Duration) -> Result<()> {
    let ask = ("RETIRE", time.as_millis() as u64, "HISTORY", history);
    shard.call(cmd("COUNTER.DRAIN").arg(ask)).await?;
    Ok(())
}

/// What ACK and FILL tell Redis to cache.
#[derive(Debug, Clone, Copy)]
pub enum Column {
    Value(i128),
    Missing,
    /// Not in this syncer's config, which says nothing of the row.
    Unknown,
    /// The deltas were added to it, and it was not read.
    Added,
}

pub(super) fn push_column(command: &mut Cmd, column: Column) {
    match column {
        Column::Value(value) => match i64::try_from(value) {
            Ok(value) => command.arg(value),
            // A BIGINT UNSIGNED beyond what a reply can hold reads as nil, like a missing row.
            Err(_) => command.arg("MISSING"),
        },
        Column::Missing => command.arg("MISSING"),
        Column::Unknown | Column::Added => command.arg("UNKNOWN"),
    };
}

/// A flush lease that this syncer holds.
#[derive(Clone)]
pub struct Held {
    pub node: Shard,
    /// Deltas that the ledger must have, if it is the right one.
    pub witnesses: Vec<DeltaId>,
    token: String,
    ack_size: usize,
    is_current: bool,
}

/// Counters that are given back unsettled.
pub struct Refusal<'a> {
    /// If empty, all counters that are left in the lease.
    pub keys: Vec<&'a Key>,
    pub delay: Duration,
    pub cause: String,
}

impl<'a> Refusal<'a> {
    /// One for each distinct delay and cause.
    pub fn grouped(counters: impl IntoIterator<Item = (&'a Key, Duration, String)>) -> Vec<Self> {
        let groups =
            counters.into_iter().map(|(key, delay, cause)| ((delay, cause), key)).into_group_map();
        groups.into_iter().map(|((delay, cause), keys)| Self { keys, delay, cause }).collect()
    }
}

/// Counters per ACK, when this many are dirty. Redis serves other clients between two ACKs. A large
/// backlog gets smaller ones: as it drains, Redis's table of TTLs doubles several times, and just
/// after each doubling a counter costs ten times as much.
pub fn ack_size(dirty: u64) -> usize {
    if dirty < 250_000 { 250 } else { 100 }
}

/// Leases up to `count` counters whose oldest delta is at or below the mark.
pub async fn drain(
    shard: &Shard,
    backlog: &Backlog,
    (model, database): (&str, Option<&Location>),
    count: usize,
    time: Duration,
    mark: u64,
) -> Result<Option<(Held, Vec<Counter>)>> {
    let (max_batch, is_current) = (backlog.max_batch, backlog.is_current());
    let ack_size = ack_size(backlog.models.values().map(|model| model.dirty).sum()).min(max_batch);
    let mut count = count.min(max_batch);
    loop {
        let mut drain = cmd("COUNTER.DRAIN");
        name_model(&mut drain, shard, model, if is_current { database } else { None });
        drain.arg(("COUNT", count, "LEASE", time.as_millis() as u64, "UPTO", mark));
        drain.arg(is_current.then_some(("BY", &*HOLDER, "REPLY", "PACKED")));
        let reply = shard.call(&drain).await.map_err(Error::from);
        if let Some(limit) = lower_limit(&reply, count) {
            count = limit;
            continue;
        }
        return Ok(lease(shard, reply?)?.map(|Lease { token, counters, witnesses }| {
            (Held { node: shard.clone(), witnesses, token, ack_size, is_current }, counters)
        }));
    }
}

impl Held {
    /// Whether the module knows [`Column::Added`]. Version 0.1.0 would forget the cached value.
    pub fn takes_added(&self) -> bool {
        self.is_current
    }

    pub async fn ack(&self, settled: &[(&Counter, Column)]) -> Result<()> {
        let mut batches = Batches::new(settled, self.ack_size);
        while let Some(chunk) = batches.next() {
            let mut ack = cmd("COUNTER.ACK");
            ack.arg(&self.token);
            if self.is_current {
                ack.arg(("PACKED", packed::answers(chunk)));
            } else {
                for (counter, column) in chunk {
                    push_column(ack.arg(self.node.key_name(&counter.key)), *column);
                }
            }
            // A second try on a new connection saves waiting for the lease to lapse.
            let mut reply = self.node.call(&ack).await;
            if reply.is_err() {
                reply = self.node.call(&ack).await;
            }
            batches.note(reply.map_err(Error::from))?;
        }
        Ok(())
    }

    /// It cannot fail: what is not given back lapses.
    pub async fn nack(&self, refusals: &[Refusal<'_>]) {
        let Some(mut size) = refusals.iter().map(|refusal| refusal.keys.len().max(1)).max() else {
            return;
        };
        let mut outcome = self.nack_in_parts(refusals, size).await;
        // The counters that were given back have left the lease, so naming them again does nothing.
        while let Some(limit) = lower_limit(&outcome, size) {
            size = limit;
            outcome = self.nack_in_parts(refusals, size).await;
        }
        if let Err(error) = outcome {
            tracing::debug!(%error, "could not give back a lease");
        }
    }

    /// Sends commands of at most `size` keys, in one round trip.
    async fn nack_in_parts(&self, refusals: &[Refusal<'_>], size: usize) -> Result<()> {
        let mut nacks = Pipeline::with_capacity(refusals.len());
        for Refusal { keys, delay, cause } in refusals {
            let whole_lease = keys.is_empty().then_some(&keys[..]);
            for keys in keys.chunks(size).chain(whole_lease) {
                nacks.cmd("COUNTER.NACK").arg((&self.token, "DELAY", delay.as_millis() as u64));
                nacks
                    .arg(self.is_current.then_some(("WHY", cause)))
                    .arg((!keys.is_empty()).then_some("KEYS"));
                keys.iter().for_each(|key| _ = nacks.arg(self.node.key_name(key)));
            }
        }
        for reply in self.node.call_all(&nacks).await? {
            checked(reply)?;
        }
        Ok(())
    }
}
