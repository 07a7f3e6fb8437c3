//! This module lists and logs the stuck counters, whose flush keeps failing.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use futures_util::future::join_all;
use itertools::Itertools;
use redis::{Value, cmd};
use serde::Serialize;

use crate::daemon::Syncer;
use crate::error::{Error, Result, printable};
use crate::redis::{Backlog, Fields, Shard};

/// The maximum number of stuck counters (those whose flush keeps failing) that are listed by name,
/// per model and node.
pub const STUCK_LISTED: usize = 10;

/// The stuck counters (those whose flush keeps failing) of one model on one node.
#[derive(Default)]
pub struct Stuck {
    pub count: u64,
    /// The counters whose flush has been failing for longest. The list may include counters that
    /// `count` leaves out, because they began to fail only recently.
    pub counters: Vec<StuckCounter>,
}

/// A counter whose flush keeps failing, and why.
#[derive(Serialize)]
pub struct StuckCounter {
    pub node: String,
    /// The counter's key in Redis, with unprintable bytes escaped.
    pub key: String,
    /// The sum of the counter's pending deltas, or `None` if that exceeds 64 bits.
    pub amount: Option<i64>,
    /// The age of the counter's oldest delta, in milliseconds.
    pub age_ms: u64,
    pub cause: String,
    #[serde(skip)]
    pub lasting: bool,
}

/// Returns a node's stuck counters (those whose flush keeps failing), by model. A model that has
/// none may be left out.
pub async fn list(node: &Shard, backlog: &Backlog) -> Result<BTreeMap<String, Stuck>> {
    if !backlog.protocol.lists_counters() || backlog.dirty() == 0 {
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
    let mut models = BTreeMap::new();
    for (name, reply) in fields.take::<HashMap<String, Value>>("models")? {
        let Some(model) = node.model(&name) else { continue };
        let mut f = Fields::new(reply)?;
        let counters = f.take::<Vec<Value>>("stuck_counters")?.into_iter().map(counter);
        let counters = counters.collect::<Result<_>>()?;
        models.insert(model.to_owned(), Stuck { count: f.take("stuck")?, counters });
    }
    Ok(models)
}

/// Returns the stuck counters (those whose flush keeps failing) that have the oldest deltas, among
/// all configured models. Nodes that do not answer are left out.
pub async fn oldest(syncer: &Syncer) -> Vec<StuckCounter> {
    let ask = async |node: &Shard| list(node, &node.backlog(None).await?).await;
    let nodes = syncer.primaries().await.unwrap_or_default();
    let answers = join_all(nodes.iter().map(ask)).await;
    let ours =
        answers.into_iter().flatten().flatten().filter(|(name, _)| syncer.model(name).is_some());
    let counters = ours.flat_map(|(_, stuck)| stuck.counters);
    counters.sorted_by_key(|counter| std::cmp::Reverse(counter.age_ms)).take(STUCK_LISTED).collect()
}

/// The keys of a node's stuck counters (those whose flush keeps failing) that have already been
/// logged, by model. They are remembered so that each stuck counter is logged only once, and so
/// that one message can say when a model has no stuck counters left.
#[derive(Default)]
pub struct StuckLog(BTreeMap<String, BTreeSet<String>>);

impl StuckLog {
    pub fn update(&mut self, node: &Shard, model: &str, stuck: &Stuck) {
        let lasting = || stuck.counters.iter().filter(|counter| counter.lasting);
        let named = lasting().map(|counter| counter.key.clone()).collect();
        let earlier = self.0.insert(model.to_owned(), named).unwrap_or_default();
        for StuckCounter { key, amount, age_ms, cause, .. } in lasting() {
            if !earlier.contains(key) {
                tracing::warn!(
                    %key, amount, seconds = age_ms / 1000, cause, stuck = stuck.count, node = %node.address,
                    "a counter is stuck: its deltas stay in Redis, and are retried"
                );
            }
        }
        if stuck.count == 0 && !earlier.is_empty() {
            tracing::info!(model, node = %node.address, "recovered: no counter is stuck any more");
        }
    }
}
