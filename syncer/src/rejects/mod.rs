//! Rejects are amounts that their column could not take. They are kept in a table for another try.
//!
//! A flush writes rejects to that table through [`sql`]. The module [`retry`] tries again to add
//! them to their columns. The function [`import()`] moves deltas to that table if their model is
//! not in the config.

mod import;
mod reason;
mod redirect;
pub mod retry;
mod sql;

pub use import::import;
pub use reason::Reason;
pub use redirect::redirect;
pub use sql::{LONGEST_PAUSE, awaiting_retry, discard, existing, groups, list, record};

use std::time::Duration;

use counter_client::Key;
use serde::Serialize;

use crate::daemon::{Syncer, by_model};
use crate::error::Result;

const COUNT_PERIOD: Duration = Duration::from_secs(10);

/// One row of the rejects table. It has the sum of one counter's deltas that could not be added to
/// the column for one reason.
#[derive(Debug, Clone)]
pub struct Reject {
    pub key: Key,
    pub reason: Reason,
    pub amount: i128,
    pub deltas: u64,
    pub detail: String,
}

/// The conditions that select some rows of the rejects table. A field that is `None` matches every
/// reject.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Filter {
    pub model: Option<String>,
    pub column: Option<String>,
    pub id: Option<Vec<u8>>,
    pub reason: Option<Reason>,
    /// If set, only the rejects whose automatic retry is due within this time match.
    pub due_in: Option<Duration>,
}

/// How many rejects one model has for one reason.
#[derive(Debug, Serialize)]
pub struct Group {
    pub model: String,
    pub reason: Reason,
    pub rejects: u64,
}

/// Counts each model's rejects at regular intervals, and publishes the counts as a metric. Never
/// returns.
pub async fn count_for_ever(syncer: &Syncer) {
    let mut failures = syncer.failures(None, "count of rejects".into());
    loop {
        failures.pause_after(count(syncer).await, COUNT_PERIOD).await;
    }
}

async fn count(syncer: &Syncer) -> Result<()> {
    let mut session = syncer.database.session_in(&syncer.budget.chores, false).await?;
    let groups = groups(&mut session, &Filter::default()).await?;
    syncer.metrics.rejects.clear();
    let configured = syncer.models.iter().map(|model| &model.config.name);
    for name in configured.chain(groups.iter().map(|group| &group.model)) {
        let rows: u64 =
            groups.iter().filter(|group| group.model == *name).map(|group| group.rejects).sum();
        syncer.metrics.rejects.get_or_create(&by_model(name)).set(rows as f64);
    }
    Ok(())
}
