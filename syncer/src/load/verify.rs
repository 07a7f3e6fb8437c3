//! This module checks that the column values that Redis has cached agree with the database. The
//! application can go on counting during the check.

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
    /// How many counters could not be compared. At every attempt, such a counter was changing or
    /// had a hold (an application's notice that it is writing the column with SQL).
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

/// Returns whether a counter was left alone between two readings of its state in Redis. That means
/// no flush, no load, and no hold (an application's notice that it is writing the column with SQL).
/// New increments matter only if the counter is leased (handed to a syncer), because only then can
/// its deltas reach the database.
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
            // If the config tells flushes to insert missing rows, a counter without a row is
            // expected to be 0. But after a failed insert, Redis caches the row as missing for a
            // moment. That is not an error, so a cached "missing" counts as 0 here.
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
