//! Giving rejects another try, and making rejects of the deltas that no model claims.

use std::time::{Duration, Instant};

use serde::Serialize;

use super::batch::TOO_LONG;
use super::claim::Survey;
use super::recover::{Job, Plan, work_through};
use super::{Model, Syncer};
use crate::error::{Error, Result, printable};
use crate::ownership::Verdict;
use crate::plan::Fate;
use crate::protocol::{self, Column};
use crate::store::rejects::{self, Filter, PAGE, Reject};
use crate::store::{self, Locking, Session, Table};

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
        let failure = pages(syncer, model, &filter, &mut retried).await.unwrap_or_else(Some);
        outcome = failure.map_or(outcome, Err);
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
            if let Some(error) = pages(syncer, model, &filter, &mut retried).await? {
                tracing::warn!(%error, "a reject is kept");
            }
        }
    }
    let left = rejects::groups(&mut syncer.database.session().await?, filter).await?;
    Ok(Retried { kept: left.iter().map(|group| group.rejects).sum(), ..retried })
}

struct Retry<'a> {
    syncer: &'a Syncer,
    /// See [`rejects::retry`].
    window: Option<Duration>,
    started: Instant,
    total: &'a mut Retried,
}

impl Job for Retry<'_> {
    type Item = Reject;

    fn same_row(a: &Reject, b: &Reject) -> bool {
        a.key.id() == b.key.id()
    }

    async fn attempt(
        &mut self,
        session: &mut Session<'_>,
        table: &Table,
        listed: &[Reject],
        locking: Locking,
    ) -> Result<()> {
        let mut keys = Vec::new();
        for (key, fate) in
            rejects::retry(session, table, listed, self.window, locking, self.started).await?
        {
            self.total.settled += 1;
            self.total.clamped += u64::from(fate == Fate::Clamped);
            self.total.dropped += u64::from(fate == Fate::Dropped);
            keys.push(key);
        }
        // To Redis this was a direct SQL write. If it cannot be told, its refresh catches up.
        if let Err(error) = self.syncer.client().invalidate(&keys).await {
            tracing::warn!(%error, "retried rejects may read stale until their next refresh");
        }
        Ok(())
    }
}

/// A reject that fails on its own is stepped over. Returns the last such error, other than a lock.
async fn pages(
    syncer: &Syncer,
    model: &Model,
    filter: &Filter,
    total: &mut Retried,
) -> Result<Option<Error>> {
    let mut session = syncer.database.session().await?;
    let window = filter.due_in.map(|_| syncer.config.retry_missing_rows_for);
    let mut retry = Retry { syncer, window, started: Instant::now(), total };
    let (mut after, mut failure) = (None, None);
    loop {
        session.revive().await?;
        let mut page = rejects::page(&mut session, filter, after.as_ref()).await?;
        for (at, error) in
            work_through(model, &mut session, &mut retry, &page, Plan::THOROUGH).await?.culprits
        {
            if !matches!(error, Error::Contended) {
                // It may take long to fail, and the others would wait for that on every pass.
                session.revive().await?;
                rejects::postpone(&mut session, &page[at]).await?;
                failure = Some(Error::Schema(format!(
                    "the reject of {} cannot be applied: {error}",
                    page[at].key
                )));
            }
        }
        if page.len() < PAGE {
            return Ok(failure);
        }
        after = page.pop().map(|reject| reject.key);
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
    let (survey, mut session) = (Survey::take(syncer).await?, syncer.database.session().await?);
    if let Verdict::Foreign(owner) | Verdict::Behind(owner) =
        survey.verdict(&mut session, model).await?
    {
        return Err(Error::Config(format!(
            "the model {model} is another application's: it belongs to the database at {}",
            printable(&owner)
        )));
    }
    let (mut moved, mut left) = (0, 0);
    for node in syncer.primaries().await? {
        let backlog = protocol::backlog(&node, Some(model)).await?;
        let (count, time) = (syncer.config.batch_size, syncer.config.lease);
        while let Some((lease, counters)) =
            protocol::drain(&node, &backlog, (model, None), count, time, backlog.mark).await?
        {
            session.revive().await?;
            let flushed = store::flush(
                &mut session,
                model,
                None,
                &counters,
                &[],
                Locking::Skip,
                Instant::now(),
            )
            .await?;
            moved += flushed.tally.rejected;
            if let Some(migration) = flushed.migration {
                tracing::warn!("a counter stays in Redis: {TOO_LONG}: {migration}");
            }
            let settled =
                counters.iter().zip(&flushed.outcomes).filter(|(_, o)| o.fate != Fate::HeldUp);
            let settled: Vec<_> = settled.map(|(counter, _)| (counter, Column::Unknown)).collect();
            lease.ack(&settled).await?;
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
