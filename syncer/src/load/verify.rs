//! This module compares the column values that Redis has cached with the database, while traffic
//! runs.

use counter_client::Key;
use itertools::{Itertools, izip};
use serde::Serialize;

use super::Loaded;
use crate::cells::OnMissingRow;
use crate::daemon::{Model, Syncer};
use crate::error::Result;
use crate::ledger::Counter;
use crate::redis::{Cached, Scan, Shard};

/// The maximum number of times that a counter's cached column is compared with the database. A
/// difference is reported only if it shows in two comparisons.
const LOOKS: usize = 6;

/// The result of comparing the cached values with the database.
#[derive(Debug, Default, Serialize)]
pub struct Report {
    pub checked: u64,
    /// How many counters could not be compared, because at every attempt they were under a hold or
    /// were changing.
    pub skipped: u64,
    pub drift: Vec<Drift>,
    pub repaired: bool,
}

/// A counter whose cached column differs from the database. Both values leave out the pending
/// deltas, and `None` stands for a missing row.
#[derive(Debug, PartialEq, Serialize)]
pub struct Drift {
    #[serde(skip)]
    key: Key,
    #[serde(rename = "key")]
    pub shown: String,
    pub cached: Option<i64>,
    pub expected: Option<i64>,
}

/// Returns whether no flush, load or hold touched the counter between two readings of its state in
/// Redis. New increments do not matter while the counter is not leased, as only a leased delta can
/// reach the database.
fn undisturbed(before: &Cached, after: &Cached) -> bool {
    let same_deltas = !after.leased || before.counter == after.counter;
    !before.held
        && !after.held
        && same_deltas
        && (before.column, before.loaded_at) == (after.column, after.loaded_at)
}

pub async fn verify(syncer: &Syncer, repair: bool) -> Result<Report> {
    let mut report = Report::default();
    for node in syncer.primaries().await? {
        let mut scan = Scan::new(&node, None);
        while let Some(keys) = scan.next().await? {
            for (model, mut keys) in
                keys.into_iter().into_group_map_by(|key| key.model().to_owned())
            {
                if let Some(model) = syncer.model(&model) {
                    keys.retain(|key| model.config.column_of(key).is_some());
                    compare(syncer, model, &node, keys, &mut report).await?;
                }
            }
        }
    }
    if repair && !report.drift.is_empty() {
        report.repaired = true;
        syncer
            .client
            .invalidate(&report.drift.iter().map(|drift| drift.key.clone()).collect_vec())
            .await?;
    }
    Ok(report)
}

async fn compare(
    syncer: &Syncer,
    model: &Model,
    node: &Shard,
    mut keys: Vec<Key>,
    report: &mut Report,
) -> Result<()> {
    let mut suspected: Vec<Key> = Vec::new();
    for _ in 0..LOOKS {
        if keys.is_empty() {
            break;
        }
        let before = node
            .cached(&keys)
            .await?
            .into_iter()
            .flatten()
            .filter(|c| c.column.is_some())
            .collect_vec();
        let counters: Vec<Counter> = before.iter().map(|cached| cached.counter.clone()).collect();
        let found = super::read(syncer, model, &counters).await?;
        keys = counters.into_iter().map(|counter| counter.key).collect();
        let after = node.cached(&keys).await?;

        let mut again = Vec::new();
        for (key, before, found, after) in izip!(keys, before, found, after) {
            let calm = after.is_some_and(|after| undisturbed(&before, &after));
            let expected = match found {
                Loaded::Value(value) | Loaded::Uncacheable(value) if calm => {
                    i64::try_from(value).ok()
                }
                Loaded::Missing if calm => None,
                _ => {
                    again.push(key);
                    continue;
                }
            };
            // With `on_missing_row = "insert"`, a missing row loads as 0. But if inserting the row
            // has failed, Redis caches it as missing for a moment. That difference is not reported.
            let inserts = model.config.on_missing_row == OnMissingRow::Insert;
            let cached =
                before.column.flatten().or(expected.filter(|value| inserts && *value == 0));
            if cached != expected && !suspected.contains(&key) {
                suspected.push(key.clone());
                again.push(key);
                continue;
            }
            report.checked += 1;
            if cached != expected {
                report.drift.push(Drift { shown: syncer.shown(&key), key, cached, expected });
            }
        }
        keys = again;
    }
    report.skipped += keys.len() as u64;
    Ok(())
}
