//! Giving rejects another try, and making rejects of the deltas that no model claims.

use std::time::{Duration, Instant};

use serde::Serialize;

use super::{Model, Syncer};
use crate::error::{Error, Result};
use crate::mysql::rejects::{self, Filter, PAGE, Page};
use crate::mysql::{self, Locking};
use crate::plan::Fate;
use crate::protocol::{self, Column};

pub const PERIOD: Duration = Duration::from_secs(2);

#[derive(Debug, Default, Clone, Copy, Serialize)]
pub struct Retried {
    pub settled: u64,
    /// This and the next are among the settled.
    pub clamped: u64,
    pub dropped: u64,
    pub kept: u64,
}

/// Retries the rejects whose turn comes within `time`.
pub async fn due(syncer: &Syncer, time: Duration) -> Result<()> {
    let due = Filter { due_in: Some(time), ..Filter::default() };
    let groups = rejects::groups(&mut syncer.database.session().await?, &due).await?;
    let mut outcome = Ok(());
    for group in groups {
        let Some(model) = syncer.model(&group.model) else { continue };
        let filter = Filter { model: Some(group.model), reason: Some(group.reason), ..due.clone() };
        // One model's failure must not keep the next from its turn.
        let mut retried = Retried::default();
        outcome = pages(syncer, model, &filter, &mut retried).await.and(outcome);
        if let Retried { settled: settled @ 1.., clamped, dropped, .. } = retried {
            let model = &model.config.name;
            tracing::info!(model, settled, clamped, dropped, "rejects were settled on a retry");
        }
    }
    outcome
}

/// Retries every reject that matches. Those of a model that is not configured are kept.
pub async fn matching(syncer: &Syncer, filter: &Filter) -> Result<Retried> {
    let groups = rejects::groups(&mut syncer.database.session().await?, filter).await?;
    let mut retried = Retried::default();
    for group in groups {
        if let Some(model) = syncer.model(&group.model) {
            let filter =
                Filter { model: Some(group.model), reason: Some(group.reason), ..filter.clone() };
            pages(syncer, model, &filter, &mut retried).await?;
        }
    }
    let left = rejects::groups(&mut syncer.database.session().await?, filter).await?;
    Ok(Retried { kept: left.iter().map(|group| group.rejects).sum(), ..retried })
}

async fn pages(syncer: &Syncer, model: &Model, filter: &Filter, total: &mut Retried) -> Result<()> {
    let mut session = syncer.database.session().await?;
    let (started, mut repeats) = (Instant::now(), 0);
    let mut page = Page { after: None, size: PAGE, window: syncer.config.retry_missing_rows_for };
    loop {
        let table = model.table(&mut session).await?;
        let retried = match rejects::retry(&mut session, &table, filter, &page, started).await {
            Err(Error::Contended) => {
                page.size /= 2;
                continue;
            }
            Err(error) if model.repeats(&error, &mut repeats) => continue,
            result => result?,
        };
        let mut keys = Vec::new();
        for (key, fate) in retried.settled {
            total.settled += 1;
            total.clamped += u64::from(fate == Fate::Clamped);
            total.dropped += u64::from(fate == Fate::Dropped);
            keys.push(key);
        }
        // To Redis this was a direct SQL write. If it cannot be told, its refresh catches up.
        if let Err(error) = syncer.client().invalidate(&keys).await {
            tracing::warn!(%error, "retried rejects may read stale until their next refresh");
        }
        match retried.last {
            Some(last) => (page.after, page.size) = (Some(last), PAGE.min(page.size * 2)),
            None => return Ok(()),
        }
    }
}

/// Moves the deltas that a model has now into the rejects. Returns how many it moved, and how many
/// counters it left because they are in someone's lease.
pub async fn import(syncer: &Syncer, model: &str) -> Result<(u64, u64)> {
    if syncer.model(model).is_some() {
        return Err(Error::Config(format!(
            "the model {model} is configured: `counter-syncer drain` flushes it"
        )));
    }
    let mut session = syncer.database.session().await?;
    let (mut moved, mut left) = (0, 0);
    for node in syncer.primaries().await? {
        let backlog = protocol::backlog(&node, Some(model)).await?;
        let count = syncer.config.batch_size.min(backlog.max_batch);
        while let Some(lease) =
            protocol::drain(&node, model, count, syncer.config.lease, backlog.mark).await?
        {
            let flushed = mysql::flush(
                &mut session,
                model,
                None,
                &lease.counters,
                Locking::Skip,
                Instant::now(),
            )
            .await?;
            moved += flushed.tally.rejected;
            let settled: Vec<_> =
                lease.counters.iter().map(|counter| (&counter.key, Column::Unknown)).collect();
            protocol::ack(&node, &lease.token, &settled, backlog.max_batch).await?;
        }
        let after = protocol::backlog(&node, Some(model)).await?;
        left += after
            .models
            .values()
            .filter(|_| after.has_up_to(model, backlog.mark))
            .map(|m| m.leased)
            .sum::<u64>();
    }
    Ok((moved, left))
}
