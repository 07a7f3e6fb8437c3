//! This module scans a Redis node for counter keys, and reads or invalidates their cached values.

use std::sync::Arc;

use counter_client::Key;
use counter_connection::{Request, Router, Sending};
use itertools::Itertools;
use redis::{Pipeline, Value, cmd};

use super::{Fields, Shard, deltas, is_elsewhere, parsed, prefixed};
use crate::daemon::Syncer;
use crate::error::Result;
use crate::ledger::Counter;

/// One counter's state in Redis, as `COUNTER.INFO` reports it. Only the fields that are needed to
/// check the cached column against the database are kept.
pub struct Cached {
    /// The cached column: `None` if the counter is cold, and `Some(None)` if its row is cached as
    /// missing.
    pub column: Option<Option<i64>>,
    pub loaded_at: Option<i64>,
    pub held: bool,
    pub leased: bool,
    pub counter: Counter,
}

/// A walk over a node's counter keys.
pub struct Scan<'a> {
    shard: &'a Shard,
    pattern: String,
    /// The cursor for the next SCAN, or `None` once the walk has ended.
    cursor: Option<u64>,
}

impl<'a> Scan<'a> {
    /// Starts a walk over the keys of one model, or of all models if `model` is `None`.
    pub fn new(shard: &'a Shard, model: Option<&str>) -> Self {
        let literal = shard.prefix.chars().flat_map(|c| ['\\', c]).collect::<String>();
        Self {
            shard,
            pattern: format!("{literal}{{{}:*}}:*", model.unwrap_or("*")),
            cursor: Some(0),
        }
    }

    pub async fn next(&mut self) -> Result<Option<Vec<Key>>> {
        let Some(cursor) = self.cursor else { return Ok(None) };
        let scan = (cursor, "MATCH", &self.pattern, "COUNT", 500, "TYPE", "counterdb");
        let (cursor, names): (u64, Vec<Vec<u8>>) =
            parsed(self.shard.call(cmd("SCAN").arg(scan)).await?)?;
        self.cursor = (cursor != 0).then_some(cursor);
        Ok(Some(names.iter().filter_map(|name| self.shard.key(name).ok()).collect()))
    }
}

fn described(key: &Key, reply: Value) -> Result<Cached> {
    let mut fields = Fields::new(reply)?;
    let column = fields.take("column")?;
    Ok(Cached {
        column: (fields.take::<String>("state")? != "cold").then_some(column),
        loaded_at: fields.take("loaded_at")?,
        held: fields.take("holds")?,
        leased: fields.take("leased")?,
        counter: Counter {
            key: key.clone(),
            deltas: deltas(&fields.take::<Vec<Value>>("deltas")?)?,
            position: 0,
        },
    })
}

impl Shard {
    /// Asks the Redis node what it has cached for each key. The result is `None` for a key that has
    /// moved to another cluster node, or that holds something other than a counter.
    pub async fn cached(&self, keys: &[Key]) -> Result<Vec<Option<Cached>>> {
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        let mut pipeline = Pipeline::with_capacity(keys.len());
        keys.iter().for_each(|key| _ = pipeline.cmd("COUNTER.INFO").arg(self.key_name(key)));
        let replies = self.call_all(&pipeline).await?.into_iter().zip(keys);
        replies
            .map(|(reply, key)| (!is_elsewhere(&reply)).then(|| described(key, reply)).transpose())
            .collect()
    }
}

/// Returns what Redis has cached for each key. Unlike [`Shard::cached`], which asks one given node,
/// it sends each request to the node that owns the key's hash slot.
pub async fn cached_at_owners(
    router: &Arc<Router>,
    prefix: &str,
    keys: &[Key],
) -> Result<Vec<Cached>> {
    let names = keys.iter().map(|key| prefixed(prefix, key)).collect_vec();
    let requests =
        names.iter().map(|key| Request { key, command: cmd("COUNTER.INFO").arg(key).clone() });
    let replies = router.send_all(&requests.collect_vec(), Sending::Repeatable).await?;
    keys.iter().zip(replies).map(|(key, reply)| described(key, reply)).collect()
}

/// Makes all counters of a model on one node cold, so that their next read loads the column.
pub async fn make_cold(syncer: &Syncer, node: &Shard, model: &str) -> Result<()> {
    let mut scan = Scan::new(node, Some(model));
    while let Some(keys) = scan.next().await? {
        syncer.client.invalidate(&keys).await?;
    }
    Ok(())
}
