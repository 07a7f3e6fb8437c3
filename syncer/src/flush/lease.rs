//! This module leases dirty counters from Redis. It then acknowledges them as settled, or gives
//! them back to Redis unsettled.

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

/// The name under which this process takes leases. `status` shows it beside a stuck counter.
static LESSEE: LazyLock<String> = LazyLock::new(|| {
    let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    format!("counter-syncer {} on {}", std::process::id(), host.trim())
});

/// A lease on some dirty counters, which this syncer has taken in order to flush them.
#[derive(Clone)]
pub struct FlushLease {
    pub node: Shard,
    /// The witnesses of the model's binding. The right database has all of them in its ledger.
    pub witnesses: Vec<DeltaId>,
    token: String,
    ack_size: usize,
    pub protocol: Protocol,
}

/// Counters to give back to Redis unsettled, with the cause and the delay before their next lease.
pub struct Refusal<'a> {
    /// The counters to give back. An empty list means all that are left in the lease.
    pub keys: Vec<&'a Key>,
    pub delay: Duration,
    pub cause: String,
}

impl<'a> Refusal<'a> {
    /// Groups the counters into one refusal for each distinct delay and cause.
    pub fn grouped(counters: impl IntoIterator<Item = (&'a Key, Duration, String)>) -> Vec<Self> {
        let groups =
            counters.into_iter().map(|(key, delay, cause)| ((delay, cause), key)).into_group_map();
        groups.into_iter().map(|((delay, cause), keys)| Self { keys, delay, cause }).collect()
    }
}

/// Returns how many counters to put in one ACK, when `dirty` counters are pending. Redis serves no
/// other client during an ACK, so each must be short. A large backlog gets smaller ACKs: as its
/// keys get their TTLs, Redis's hash table of TTLs doubles several times, and just after each
/// doubling a counter takes ten times as long to acknowledge.
pub fn ack_size(dirty: u64) -> usize {
    if dirty < 250_000 { 250 } else { 100 }
}

/// Which counters a syncer asks a node for.
pub struct Wanted<'a> {
    pub model: &'a str,
    /// This syncer's database. If it is named, the node refuses a model that is bound to another.
    pub database: Option<&'a Location>,
    /// The maximum number of counters to lease. The node may exceed it, so as to include all dirty
    /// counters of the last row.
    pub count: usize,
    /// How long the lease lasts.
    pub time: Duration,
    /// A row is leased only if it has a delta at or below this mark.
    pub mark: u64,
    /// Whether to take the counters that are in another syncer's lease too, in order to discard them.
    pub takes_all: bool,
}

impl<'a> Wanted<'a> {
    /// Asks for the deltas up to the mark, with the batch size and the lease time of the config.
    pub fn up_to(config: &Config, model: &'a str, mark: u64) -> Self {
        let (count, time) = (config.batch_size, config.lease);
        Self { model, database: None, count, time, mark, takes_all: false }
    }
}

impl FlushLease {
    /// Leases dirty counters of one model. Returns `None` if the node has none to give.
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

    /// Tells the node that these counters are settled, and what to cache for each.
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
            // A failed ACK is sent once more, on a new connection, which saves waiting for the
            // lease to lapse.
            let mut reply = self.node.call(&ack).await;
            if reply.is_err() {
                reply = self.node.call(&ack).await;
            }
            chunks.note(reply.map_err(Error::from))?;
        }
        Ok(())
    }

    /// Gives all that is left of the lease back to Redis, with the error as the cause.
    pub async fn give_back(&self, error: &Error) {
        self.nack(&[Refusal { keys: Vec::new(), delay: Duration::ZERO, cause: error.to_string() }])
            .await;
    }

    /// Gives counters back to Redis unsettled. A failure is only logged, because the lease lapses
    /// by itself.
    pub async fn nack(&self, refusals: &[Refusal<'_>]) {
        let Some(mut size) = refusals.iter().map(|refusal| refusal.keys.len().max(1)).max() else {
            return;
        };
        let mut outcome = self.nack_in_parts(refusals, size).await;
        // If Redis refuses a NACK for naming too many keys, all NACKs are sent again with fewer
        // keys each. That is harmless for the counters that Redis has taken back already, as they
        // are no longer in the lease.
        while let Some(limit) = lower_limit(&outcome, size) {
            size = limit;
            outcome = self.nack_in_parts(refusals, size).await;
        }
        if let Err(error) = outcome {
            tracing::debug!(%error, "could not give back a lease");
        }
    }

    /// Sends the refusals as NACKs of at most `size` keys each, in one round trip.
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
