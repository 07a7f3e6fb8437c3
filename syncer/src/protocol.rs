//! The module's commands for syncers.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use counter_client::Key;
use counter_client::connection::{Link, Node, checked, without_doubt};
use itertools::Itertools;
use redis::{Cmd, FromRedisValue, Pipeline, Value, cmd};
use serde::Serialize;

use crate::error::{Error, Result, printable};
use crate::ledger::{Counter, Delta, DeltaId};

/// How long Redis may take to answer a command that does not block.
pub const TIMEOUT: Duration = Duration::from_secs(5);
/// Counters per ACK. Redis serves other clients between two of them.
const ACK_CHUNK: usize = 100;
const LOAD_COUNT: usize = 500;
/// Short, because no flush of a counter can start during its load.
const LOAD_LEASE: Duration = Duration::from_secs(3);
/// Stuck counters that are named, per model and node.
pub const STUCK_LISTED: usize = 10;

/// This process, as the holder of a lease.
static HOLDER: LazyLock<String> = LazyLock::new(|| {
    let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    format!("counter-syncer {} on {}", std::process::id(), host.trim())
});

pub struct Lease {
    pub token: String,
    pub counters: Vec<Counter>,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct ModelBacklog {
    pub dirty: u64,
    pub leased: u64,
    pub loads: u64,
    pub oldest: Option<u64>,
}

pub struct Backlog {
    /// Every delta that the node has now is at or below this stamp, which counts microseconds.
    pub mark: u64,
    pub primary: bool,
    pub max_batch: usize,
    /// The module takes BY, WHY and STUCK, which version 0.1.0 lacks.
    explains: bool,
    pub models: BTreeMap<String, ModelBacklog>,
}

impl Backlog {
    pub fn has_up_to(&self, model: &str, mark: u64) -> bool {
        self.models.get(model).and_then(|model| model.oldest).is_some_and(|oldest| oldest <= mark)
    }

    pub fn age(&self, model: &ModelBacklog) -> Duration {
        Duration::from_micros(model.oldest.map_or(0, |oldest| self.mark.saturating_sub(oldest)))
    }
}

/// The fields of `COUNTER.INFO` that tell whether a cached value is right.
pub struct Cached {
    /// `Some(None)` is a cached missing row.
    pub column: Option<Option<i64>>,
    pub loaded_at: Option<i64>,
    pub held: bool,
    pub leased: bool,
    pub counter: Counter,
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

fn deltas(pairs: &[Value]) -> Result<Vec<Delta>> {
    let delta = |pair: &[Value]| {
        let [Value::BulkString(id), Value::Int(amount)] = pair else { return None };
        let (run, sequence) = str::from_utf8(id).ok()?.split_once('-')?;
        let id =
            DeltaId { run: u64::from_str_radix(run, 16).ok()?, sequence: sequence.parse().ok()? };
        Some(Delta { id, amount: *amount })
    };
    pairs.chunks(2).map(|pair| delta(pair).ok_or_else(|| unexpected("a malformed delta"))).collect()
}

fn lease(reply: Value) -> Result<Option<Lease>> {
    let Some((token, Value::Array(entries))) = parsed::<Option<(String, Value)>>(reply)? else {
        return Ok(None);
    };
    let counters = entries.iter().map(|entry| match entry.as_sequence() {
        Some([Value::BulkString(key), Value::Array(pairs), ..]) => {
            Ok(Counter { key: Key::parse(key)?, deltas: deltas(pairs)? })
        }
        _ => Err(unexpected("a malformed lease")),
    });
    Ok(Some(Lease { token, counters: counters.collect::<Result<_>>()? }))
}

fn lease_command(name: &str, model: &str, count: usize, time: Duration) -> Cmd {
    let mut command = cmd(name);
    command.arg(("MODEL", model, "COUNT", count, "LEASE", time.as_millis() as u64));
    command
}

/// What ACK and FILL tell Redis to cache.
#[derive(Debug, Clone, Copy)]
pub enum Column {
    Value(i128),
    Missing,
    /// Not in this syncer's config, which says nothing of the row.
    Unknown,
}

fn push_column(command: &mut Cmd, column: Column) {
    match column {
        Column::Value(value) => match i64::try_from(value) {
            Ok(value) => command.arg(value),
            // A BIGINT UNSIGNED beyond what a reply can hold reads as nil, like a missing row.
            Err(_) => command.arg("MISSING"),
        },
        Column::Missing => command.arg("MISSING"),
        Column::Unknown => command.arg("UNKNOWN"),
    };
}

pub async fn backlog(node: &Node, model: Option<&str>) -> Result<Backlog> {
    let reply = node.call(cmd("COUNTER.BACKLOG").arg(model.map(|name| ("MODEL", name)))).await?;
    let mut fields = Fields::new(reply)?;
    let mut models = BTreeMap::new();
    for (name, reply) in fields.take::<HashMap<String, Value>>("models")? {
        let mut f = Fields::new(reply)?;
        let backlog = ModelBacklog {
            dirty: f.take("dirty")?,
            leased: f.take("leased")?,
            loads: f.take("loads")?,
            oldest: f.take("oldest")?,
        };
        models.insert(name, backlog);
    }
    Ok(Backlog {
        mark: fields.take("mark")?,
        primary: fields.take("primary")?,
        max_batch: fields.take("max_batch")?,
        explains: fields.0.contains_key("protocol"),
        models,
    })
}

#[derive(Default)]
pub struct Stuck {
    pub count: u64,
    /// Those in trouble the longest, including some that are too recent to count.
    pub counters: Vec<StuckCounter>,
}

#[derive(Serialize)]
pub struct StuckCounter {
    pub node: String,
    /// Escaped.
    pub key: String,
    /// `None` if it exceeds 64 bits.
    pub amount: Option<i64>,
    /// Of its oldest delta.
    pub age_ms: u64,
    pub cause: String,
    #[serde(skip)]
    pub lasting: bool,
}

/// By model. A model that has none may be left out.
pub async fn stuck(node: &Node, backlog: &Backlog) -> Result<BTreeMap<String, Stuck>> {
    if !backlog.explains || backlog.models.values().all(|model| model.dirty == 0) {
        return Ok(BTreeMap::new());
    }
    let mut fields =
        Fields::new(node.call(cmd("COUNTER.BACKLOG").arg(("STUCK", STUCK_LISTED))).await?)?;
    let mark: u64 = fields.take("mark")?;
    let counter = |reply: Value| {
        let mut f = Fields::new(reply)?;
        let mut text = |name: &str| {
            let bytes: Option<Vec<u8>> = f.take(name)?;
            Ok::<_, Error>(bytes.map(|bytes| printable(&String::from_utf8_lossy(&bytes))))
        };
        let lease = text("holder")?.map(|holder| format!("in the lease of {holder}"));
        Ok(StuckCounter {
            cause: text("cause")?.into_iter().chain(lease).join("; now "),
            node: node.address.to_string(),
            key: f.take::<Vec<u8>>("key")?.escape_ascii().to_string(),
            amount: f.take("pending")?,
            age_ms: mark.saturating_sub(f.take("oldest")?) / 1000,
            lasting: f.take("lasting")?,
        })
    };
    let models =
        fields.take::<HashMap<String, Value>>("models")?.into_iter().map(|(name, reply)| {
            let mut f = Fields::new(reply)?;
            let counters = f.take::<Vec<Value>>("stuck_counters")?.into_iter().map(counter);
            Ok((
                name,
                Stuck { count: f.take("stuck")?, counters: counters.collect::<Result<_>>()? },
            ))
        });
    models.collect()
}

/// A flush lease that this syncer holds.
#[derive(Clone)]
pub struct Held {
    pub node: Arc<Node>,
    token: String,
    max_batch: usize,
    explains: bool,
}

/// Counters that are given back unsettled.
pub struct Refusal<'a> {
    /// None for all that are left in the lease.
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

/// Leases up to `count` counters whose oldest delta is at or below the mark.
pub async fn drain(
    node: &Arc<Node>,
    backlog: &Backlog,
    model: &str,
    count: usize,
    time: Duration,
    mark: u64,
) -> Result<Option<(Held, Vec<Counter>)>> {
    let &Backlog { max_batch, explains, .. } = backlog;
    let mut drain = lease_command("COUNTER.DRAIN", model, count.min(max_batch), time);
    drain.arg(("UPTO", mark)).arg(explains.then_some(("BY", &*HOLDER)));
    Ok(lease(node.call(&drain).await?)?.map(|Lease { token, counters }| {
        (Held { node: Arc::clone(node), token, max_batch, explains }, counters)
    }))
}

impl Held {
    pub async fn ack(&self, settled: &[(&Key, Column)]) -> Result<()> {
        for chunk in settled.chunks(ACK_CHUNK.min(self.max_batch)) {
            let mut ack = cmd("COUNTER.ACK");
            ack.arg(&self.token);
            for (key, column) in chunk {
                push_column(ack.arg(key.as_bytes()), *column);
            }
            // A second try on a new connection saves waiting for the lease to lapse.
            if self.node.call(&ack).await.is_err() {
                self.node.call(&ack).await?;
            }
        }
        Ok(())
    }

    /// It cannot fail: what is not given back lapses.
    pub async fn nack(&self, refusals: &[Refusal<'_>]) {
        let mut nacks = Pipeline::with_capacity(refusals.len());
        for Refusal { keys, delay, cause } in refusals {
            nacks.cmd("COUNTER.NACK").arg((&self.token, "DELAY", delay.as_millis() as u64));
            nacks
                .arg(self.explains.then_some(("WHY", cause)))
                .arg((!keys.is_empty()).then_some("KEYS"));
            keys.iter().for_each(|key| _ = nacks.arg(key.as_bytes()));
        }
        if !refusals.is_empty()
            && let Err(error) = self.node.call_all(&nacks).await
        {
            tracing::debug!(%error, "could not give back a lease");
        }
    }
}

/// A connection that waits for one model's loads.
pub struct Loader<'a> {
    link: Link,
    model: &'a str,
    count: usize,
    in_cluster: bool,
    /// Answers that go out with the next request, which saves a round trip per load.
    answers: Pipeline,
}

impl<'a> Loader<'a> {
    pub async fn open(node: &Node, model: &'a str, in_cluster: bool) -> Result<Self> {
        let count = LOAD_COUNT.min(backlog(node, Some(model)).await?.max_batch);
        Ok(Self { link: node.open().await?, model, count, in_cluster, answers: Pipeline::new() })
    }

    /// Sends the answers, and waits up to `block` for more loads.
    pub async fn next(&mut self, block: Duration) -> Result<Option<Lease>> {
        let mut load = lease_command("COUNTER.LOAD", self.model, self.count, LOAD_LEASE);
        load.arg(("BLOCK", block.as_millis() as u64));
        self.answers.add_command(load);
        let mut replies =
            self.link.send_all(&self.answers, block + TIMEOUT).await.map_err(without_doubt)?;
        self.answers.clear();
        let loads = replies.pop().unwrap_or_default();
        for reply in replies.into_iter().filter(|reply| !is_elsewhere(reply)) {
            checked(reply)?;
        }
        lease(loads)
    }

    pub fn fill(&mut self, token: &str, key: &Key, column: Column) {
        // The reader may have come here by ASK, to a slot that this node is still importing.
        if self.in_cluster {
            self.answers.cmd("ASKING");
        }
        let mut fill = cmd("COUNTER.FILL");
        push_column(fill.arg(key.as_bytes()).arg(token), column);
        self.answers.add_command(fill);
    }

    /// Gives back what was not filled, so that its readers get nil at once.
    pub fn finish(&mut self, token: &str) {
        self.answers.cmd("COUNTER.NACK").arg(token);
    }

    /// Gives back a lease now, and asks for no more. If this fails, the lease lapses.
    pub async fn abandon(self, token: &str) {
        let _ = self.link.send(cmd("COUNTER.NACK").arg(token), TIMEOUT).await;
    }
}

/// One step of a scan over the node's counter keys. A cursor of 0 starts and ends it.
pub async fn scan(node: &Node, cursor: u64) -> Result<(u64, Vec<Key>)> {
    let reply = node.call(cmd("SCAN").arg((cursor, "MATCH", "{*:*}:*", "COUNT", 500))).await?;
    let (cursor, keys): (u64, Vec<Vec<u8>>) = parsed(reply)?;
    Ok((cursor, keys.iter().filter_map(|key| Key::parse(key).ok()).collect()))
}

/// `None` for a key that has moved away or is of another type.
pub async fn cached(node: &Node, keys: &[Key]) -> Result<Vec<Option<Cached>>> {
    let mut pipeline = Pipeline::with_capacity(keys.len());
    keys.iter().for_each(|key| _ = pipeline.cmd("COUNTER.INFO").arg(key.as_bytes()));
    let replies = node.call_all(&pipeline).await?.into_iter().zip(keys).map(|(reply, key)| {
        if is_elsewhere(&reply) {
            return Ok(None);
        }
        let mut fields = Fields::new(reply)?;
        let column = fields.take("column")?;
        Ok(Some(Cached {
            column: (fields.take::<String>("state")? != "cold").then_some(column),
            loaded_at: fields.take("loaded_at")?,
            held: fields.take("holds")?,
            leased: fields.take("leased")?,
            counter: Counter {
                key: key.clone(),
                deltas: deltas(&fields.take::<Vec<Value>>("deltas")?)?,
            },
        }))
    });
    replies.collect()
}

/// Whether a counter has moved to another node, or its key now holds another type.
fn is_elsewhere(reply: &Value) -> bool {
    matches!(reply, Value::ServerError(e) if ["MOVED", "ASK", "WRONGTYPE"].contains(&e.code()))
}
