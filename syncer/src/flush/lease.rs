//! This module leases dirty counters from Redis, which reserves them for this syncer for a while.
//! Afterwards it either tells Redis that they are flushed, or gives them back unflushed.

use std::sync::LazyLock;
use std::time::Duration;

use counter_client::Key;
use counter_connection::checked;
use counter_protocol::{Answer, DeltaId, packed};
use itertools::Itertools;
use redis::{Pipeline, cmd};

use crate::binding::Location;
use crate::compat::{Protocol, unpacked_ack};
use crate::config::Config;
use crate::error::{Error, Result};
use crate::ledger::Counter;
use crate::redis::{Backlog, Chunks, Lease, Shard, lower_limit, name_database};

/// The name that this process gives Redis when it leases (reserves) counters to flush. The `status`
/// command shows the name beside a counter whose flush keeps failing.
static LESSEE: LazyLock<String> = LazyLock::new(|| {
    let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    format!("counter-syncer {} on {}", std::process::id(), host.trim())
});

/// A lease: this syncer's right, for a limited time, to flush some dirty counters of one node.
#[derive(Clone)]
pub struct FlushLease {
    pub node: Shard,
    /// The model's witnesses: the ids of some recently flushed deltas, which Redis remembers. The
    /// model's own database has all of them in its ledger, while an outdated copy does not.
    pub witnesses: Vec<DeltaId>,
    token: String,
    ack_size: usize,
    pub protocol: Protocol,
}

/// Counters to give back to Redis unflushed. `cause` says why, and `delay` says how long Redis must
/// wait before it hands them out again.
pub struct Refusal<'a> {
    /// The counters to give back. An empty list means all counters that are still reserved for this
    /// flush.
    pub keys: Vec<&'a Key>,
    pub delay: Duration,
    pub cause: String,
}

impl<'a> Refusal<'a> {
    /// Groups counters that are to be given back to Redis. Those with the same delay and the same
    /// cause go into one `Refusal`.
    pub fn grouped(counters: impl IntoIterator<Item = (&'a Key, Duration, String)>) -> Vec<Self> {
        let groups =
            counters.into_iter().map(|(key, delay, cause)| ((delay, cause), key)).into_group_map();
        groups.into_iter().map(|((delay, cause), keys)| Self { keys, delay, cause }).collect()
    }
}

/// Returns how many counters to put in one `COUNTER.ACK`, the command that tells Redis that they
/// are flushed. `dirty` is the node's number of dirty counters.
///
/// Redis serves no other client during an ACK, so each ACK must be short. Very many dirty counters
/// call for smaller ACKs. Each acknowledged key gets a TTL, so Redis's hash table of TTLs doubles
/// several times. Just after each doubling, a counter takes ten times as long to acknowledge.
pub fn ack_size(dirty: u64) -> usize {
    if dirty < 250_000 { 250 } else { 100 }
}

/// A request to a Redis node for dirty counters to lease, that is, to reserve for one flush.
pub struct Wanted<'a> {
    pub model: &'a str,
    /// This syncer's database. If it is given, the node refuses the request when the model belongs
    /// to another database.
    pub database: Option<&'a Location>,
    /// The maximum number of counters to hand out. The node may exceed it, so that it can include
    /// all dirty counters of the last row.
    pub count: usize,
    /// How long the counters stay reserved for this syncer.
    pub time: Duration,
    /// The node hands out a row's counters only if the row has a delta at or before this mark. A
    /// mark is a timestamp that orders a node's deltas.
    pub mark: u64,
    /// Whether to take even the counters that another syncer has reserved. This is used to discard
    /// their deltas.
    pub takes_all: bool,
}

impl<'a> Wanted<'a> {
    /// Returns a request for the model's deltas up to `mark`, a timestamp that orders a node's
    /// deltas. The batch size, and the time for which the counters are reserved, come from
    /// `config`.
    pub fn up_to(config: &Config, model: &'a str, mark: u64) -> Self {
        let (count, time) = (config.batch_size, config.lease);
        Self { model, database: None, count, time, mark, takes_all: false }
    }
}

impl FlushLease {
    /// Leases dirty counters of one model, which reserves them for this syncer for a while. Returns
    /// `None` if the node has none to give.
    pub async fn take(
        node: &Shard,
        backlog: &Backlog,
        wanted: &Wanted<'_>,
    ) -> Result<Option<(Self, Vec<Counter>)>> {
        let Wanted { model, database, count, time, mark, takes_all } = *wanted;
        let Backlog { max_batch, protocol, .. } = *backlog;
        let (ack_size, mut count) =
            (ack_size(backlog.dirty()).min(max_batch), count.min(max_batch));
        loop {
            let mut drain = cmd("COUNTER.DRAIN");
            drain.arg(("MODEL", node.model_name(model)));
            if let Some(database) = database
                && protocol.keeps_bindings()
            {
                name_database(&mut drain, database);
            }
            drain.arg(("COUNT", count, "LEASE", time.as_millis() as u64, "UPTO", mark));
            drain.arg(protocol.lists_counters().then_some(("BY", &*LESSEE)));
            drain.arg(protocol.packs().then_some(("REPLY", "PACKED")));
            let take = if takes_all { "ALL" } else { "ROWS" };
            drain.arg(protocol.leases_whole_rows().then_some(("TAKE", take)));
            let reply = node.call(&drain).await.map_err(Error::from);
            if let Some(limit) = lower_limit(&reply, count) {
                count = limit;
                continue;
            }
            return Ok(Lease::read(node, reply?)?.map(|Lease { token, counters, witnesses }| {
                (Self { node: node.clone(), witnesses, token, ack_size, protocol }, counters)
            }));
        }
    }

    /// Sends `COUNTER.ACK`, which tells the node that these counters are flushed, and what to cache
    /// for each.
    pub async fn ack(&self, settled: &[(&Counter, Answer)]) -> Result<()> {
        let mut chunks = Chunks::new(settled, self.ack_size);
        while let Some(chunk) = chunks.next() {
            let mut ack = cmd("COUNTER.ACK");
            ack.arg(&self.token);
            if self.protocol.packs() {
                let answers = chunk.iter().map(|(counter, answer)| (counter.position, *answer));
                ack.arg(("PACKED", packed::write_ack(answers)));
            } else {
                unpacked_ack(&mut ack, &self.node, chunk);
            }
            // If the command fails, it is sent once more, on a new connection. Otherwise the
            // counters would stay reserved in Redis until their lease (the reservation) runs out.
            let mut reply = self.node.call(&ack).await;
            if reply.is_err() {
                reply = self.node.call(&ack).await;
            }
            chunks.note(reply.map_err(Error::from))?;
        }
        Ok(())
    }

    /// Gives back to Redis all counters that are still reserved for this flush. `error` is reported
    /// as the reason why they were not flushed.
    pub async fn give_back(&self, error: &Error) {
        self.nack(&[Refusal { keys: Vec::new(), delay: Duration::ZERO, cause: error.to_string() }])
            .await;
    }

    /// Gives counters back to Redis unflushed, with `COUNTER.NACK`. If that fails, the error is
    /// only logged, because Redis takes the counters back anyway when their lease (reservation)
    /// runs out.
    pub async fn nack(&self, refusals: &[Refusal<'_>]) {
        let Some(mut size) = refusals.iter().map(|refusal| refusal.keys.len().max(1)).max() else {
            return;
        };
        let mut outcome = self.nack_in_parts(refusals, size).await;
        // If Redis refuses a command because it names too many keys, all the commands are sent
        // again with fewer keys each. Some counters are then given back twice. That is harmless,
        // because Redis ignores a counter that this flush no longer has reserved.
        while let Some(limit) = lower_limit(&outcome, size) {
            size = limit;
            outcome = self.nack_in_parts(refusals, size).await;
        }
        if let Err(error) = outcome {
            tracing::debug!(%error, "could not give back a lease");
        }
    }

    /// Gives the counters in `refusals` back to Redis, in one round trip. Each `COUNTER.NACK`
    /// command names at most `size` keys.
    async fn nack_in_parts(&self, refusals: &[Refusal<'_>], size: usize) -> Result<()> {
        let mut nacks = Pipeline::with_capacity(refusals.len());
        for Refusal { keys, delay, cause } in refusals {
            let whole_lease = keys.is_empty().then_some(&keys[..]);
            for keys in keys.chunks(size).chain(whole_lease) {
                nacks.cmd("COUNTER.NACK").arg((&self.token, "DELAY", delay.as_millis() as u64));
                nacks
                    .arg(self.protocol.lists_counters().then_some(("WHY", cause)))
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
