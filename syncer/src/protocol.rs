//! The module's commands for syncers.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use counter_client::Key;
use counter_client::connection::{Link, Node, checked, without_doubt};
use redis::{Cmd, FromRedisValue, Pipeline, Value, cmd};

use crate::error::{Error, Result};
use crate::ledger::{Counter, Delta, DeltaId};

/// How long Redis may take to answer a command that does not block.
pub const TIMEOUT: Duration = Duration::from_secs(5);
/// Counters per ACK. Redis serves other clients between two of them.
const ACK_CHUNK: usize = 100;
const LOAD_COUNT: usize = 500;
/// Short, because no flush of a counter can start during its load.
const LOAD_LEASE: Duration = Duration::from_secs(3);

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
        models,
    })
}

pub async fn drain(
    node: &Node,
    model: &str,
    count: usize,
    time: Duration,
    mark: u64,
) -> Result<Option<Lease>> {
    lease(node.call(lease_command("COUNTER.DRAIN", model, count, time).arg(("UPTO", mark))).await?)
}

pub async fn ack(
    node: &Node,
    token: &str,
    settled: &[(&Key, Column)],
    max_batch: usize,
) -> Result<()> {
    for chunk in settled.chunks(ACK_CHUNK.min(max_batch)) {
        let mut ack = cmd("COUNTER.ACK");
        ack.arg(token);
        for (key, column) in chunk {
            push_column(ack.arg(key.as_bytes()), *column);
        }
        // A second try on a new connection saves waiting for the lease to lapse.
        if node.call(&ack).await.is_err() {
            node.call(&ack).await?;
        }
    }
    Ok(())
}

/// Gives back the given counters, or with none given all that is left of the lease. It cannot fail:
/// what is not given back lapses.
pub async fn nack(node: &Node, token: &str, counters: &[Counter], delay: Duration) {
    let mut nack = cmd("COUNTER.NACK");
    nack.arg((token, "DELAY", delay.as_millis() as u64))
        .arg((!counters.is_empty()).then_some("KEYS"));
    counters.iter().for_each(|counter| _ = nack.arg(counter.key.as_bytes()));
    if let Err(error) = node.call(&nack).await {
        tracing::debug!(%error, "could not give back a lease");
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
