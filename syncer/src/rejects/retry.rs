//! This module tries again to add rejects to their columns, on a schedule or on demand.

use std::time::Duration;

use counter_client::Key;
use itertools::Itertools;
use serde::Serialize;

use super::sql::{self, PAGE};
use super::{Filter, Reject};
use crate::cells::{Cells, Fate};
use crate::daemon::{Model, Syncer};
use crate::db::Session;
use crate::error::{Error, Result, printable};
use crate::isolate::{Attempt, Job, Plan, work_through};

const PERIOD: Duration = Duration::from_secs(2);

/// The result of retrying rejects. A reject is either *settled* (dealt with, and deleted from the
/// rejects table) or *kept* in that table.
#[derive(Debug, Default, Clone, Copy, Serialize)]
pub struct Retried {
    pub settled: u64,
    /// How many rejects were applied only in part, so that the column stays within its range.
    /// `dropped` counts those discarded because their row is missing. `settled` includes both.
    pub clamped: u64,
    pub dropped: u64,
    pub kept: u64,
}

/// Runs the automatic retries: it regularly looks for rejects whose retry time has come, and tries
/// again to add them to their columns. Never returns.
pub async fn for_ever(syncer: &Syncer) {
    let mut failures = syncer.failures(None, "retry of rejects".into());
    loop {
        failures.pause_after(due(syncer, Duration::ZERO).await, PERIOD).await;
    }
}

/// Retries the rejects whose next try is due within `time`.
pub async fn due(syncer: &Syncer, time: Duration) -> Result<()> {
    let due = Filter { due_in: Some(time), ..Filter::default() };
    let groups = sql::groups(&mut syncer.database.session().await?, &due).await?;
    let mut outcome = Ok(());
    for group in groups {
        let Some(model) = syncer.model(&group.model) else { continue };
        let filter = Filter { model: Some(group.model), reason: Some(group.reason), ..due.clone() };
        // An error is saved and returned only after the loop, so that the rejects of the other
        // models are still retried.
        let mut retried = Retried::default();
        let failure = pages(syncer, model, &filter, None, &mut retried).await.unwrap_or_else(Some);
        outcome = failure.map_or(outcome, Err);
        if let Retried { settled: settled @ 1.., clamped, dropped, .. } = retried {
            let model = &model.config.name;
            tracing::info!(model, settled, clamped, dropped, "rejects were settled on a retry");
        }
    }
    outcome
}

/// Tries again to add every reject that matches the filter to its column. A reject whose model is
/// not in the config stays in the rejects table. If `new_id` is given, the amounts are added to the
/// row with that id, instead of the rows that they were counted for.
pub async fn matching(syncer: &Syncer, filter: &Filter, new_id: Option<&[u8]>) -> Result<Retried> {
    let groups = sql::groups(&mut syncer.database.session().await?, filter).await?;
    let mut retried = Retried::default();
    for group in groups {
        if let Some(model) = syncer.model(&group.model) {
            let filter =
                Filter { model: Some(group.model), reason: Some(group.reason), ..filter.clone() };
            if let Some(error) = pages(syncer, model, &filter, new_id, &mut retried).await? {
                tracing::warn!(%error, "a reject is kept");
            }
        }
    }
    let left = sql::groups(&mut syncer.database.session().await?, filter).await?;
    Ok(Retried { kept: left.iter().map(|group| group.rejects).sum(), ..retried })
}

/// The job of trying again to add rejects to their columns. It counts its results in `total`.
struct Retry<'a> {
    syncer: &'a Syncer,
    /// How long a reject is still retried automatically after the last delta was added to it. This
    /// is `None` if the user asked for the retry, and then no further retry is scheduled.
    window: Option<Duration>,
    /// The id of the row that gets the rejected amounts, if the user chose one with `--as`. With
    /// `None`, each amount goes to the row that it was counted for.
    new_id: Option<&'a [u8]>,
    total: &'a mut Retried,
}

impl Retry<'_> {
    /// Tries to add the rejects in `listed` to their columns, inside the caller's transaction. For
    /// each reject that is now finished (applied in full or in part, or discarded), it returns what
    /// happened and the Redis key whose cached value must be invalidated.
    ///
    /// The transaction deletes the finished rejects, and commits only if that DELETE finds all of
    /// them unchanged. So a reject is applied only once, however many retries run at the same time,
    /// even on a server that ignores FOR UPDATE.
    async fn apply(&self, on: Attempt<'_>, listed: &[Reject]) -> Result<Vec<(Key, Fate)>> {
        let Attempt { session, table, locking, started } = on;
        let target = |Reject { key, .. }: &Reject| {
            Key::new(key.model(), self.new_id.unwrap_or(key.id()), key.column())
        };
        let keys: Vec<Key> = listed.iter().map(target).try_collect()?;
        // The counters' rows are locked first, and only then are the rejects read again. If another
        // retry was applying one of these rejects, it held the same lock, so it has committed by
        // now. The new read then no longer finds that reject.
        let mut cells = Cells::find(session, table, keys.iter(), locking).await?;
        let current = sql::reread(session, listed).await?;
        let rejects = listed.iter().map(|reject| current.get(&reject.key)).collect_vec();
        let amounts = rejects.iter().map(|reject| reject.map_or(0, |r| r.amount)).collect_vec();
        let (outcomes, _) = cells.add(session, &amounts, started).await?;

        let mut settled = Vec::new();
        let (mut gone, mut moved, mut kept) = (Vec::new(), Vec::new(), Vec::new());
        for (at, (reject, outcome)) in rejects.into_iter().zip(outcomes).enumerate() {
            let Some(reject) = reject else { continue };
            match outcome.fate {
                // The user has redirected the reject to another row with `--as`, and that row is
                // missing or refuses the amount. The reject is left unchanged, even if the config
                // says to drop amounts for missing rows. So a mistyped id loses nothing.
                Fate::Dropped | Fate::Rejected(..) if self.new_id.is_some() => {
                    let why = if let Fate::Rejected(_, why) = &outcome.fate {
                        why
                    } else {
                        "no row has this id"
                    };
                    tracing::warn!(key = %keys[at], why = printable(why), "a reject is kept");
                }
                Fate::Applied | Fate::Clamped | Fate::Dropped => {
                    let caching = cells.stored_key(at, &keys[at]).unwrap_or(keys[at].clone());
                    settled.push((caching, outcome.fate));
                    gone.push(reject);
                }
                Fate::Rejected(reason, detail) if reason != reject.reason => {
                    moved.push(Reject { reason, detail, ..reject.clone() });
                    gone.push(reject);
                }
                Fate::Rejected(..) | Fate::Locked | Fate::Deferred => kept.push(reject),
            }
        }
        sql::delete_unchanged(session, &gone).await?;
        sql::record(session, &moved).await?;
        if let Some(window) = self.window {
            sql::reschedule(session, &kept, window).await?;
        }
        Ok(settled)
    }
}

impl Job for Retry<'_> {
    type Item = Reject;

    fn same_row(a: &Reject, b: &Reject) -> bool {
        a.key.id() == b.key.id()
    }

    async fn attempt(&mut self, on: Attempt<'_>, listed: &[Reject]) -> Result<()> {
        let work =
            async |session: &mut Session| self.apply(Attempt { session, ..on }, listed).await;
        let mut keys = Vec::new();
        for (key, fate) in on.session.transaction(work).await? {
            self.total.settled += 1;
            self.total.clamped += u64::from(fate == Fate::Clamped);
            self.total.dropped += u64::from(fate == Fate::Dropped);
            keys.push(key);
        }
        // The retry has changed the columns without Redis knowing, so Redis's cached values are
        // invalidated. A failure is only logged, because Redis corrects a cached value anyway when
        // it next refreshes it.
        if let Err(error) = self.syncer.client.invalidate(&keys).await {
            tracing::warn!(%error, "retried rejects may read stale until their next refresh");
        }
        Ok(())
    }
}

/// Retries the rejects that match the filter, a page at a time. If a reject causes an error even
/// when it is tried alone, the function skips it and goes on. The `Ok` value is the error of the
/// last reject that was skipped, not counting rejects that only met a locked row.
async fn pages(
    syncer: &Syncer,
    model: &Model,
    filter: &Filter,
    new_id: Option<&[u8]>,
    total: &mut Retried,
) -> Result<Option<Error>> {
    let mut session = syncer.database.session().await?;
    let window = filter.due_in.map(|_| syncer.config.retry_missing_rows_for);
    let mut retry = Retry { syncer, window, new_id, total };
    let (mut after, mut failure) = (Vec::new(), None);
    loop {
        let page = sql::page(&mut session, filter, &after).await?;
        for (at, error) in
            work_through(model, &mut session, &mut retry, &page, Plan::THOROUGH).await?.culprits
        {
            if !matches!(error, Error::Contended) {
                // This reject fails even when tried alone, so its next automatic retry is
                // postponed. Each attempt may take a long time to fail, and would delay the other
                // rejects every time.
                sql::postpone(&mut session, &page[at]).await?;
                failure = Some(Error::Schema(format!(
                    "the reject of {} cannot be applied: {error}",
                    page[at].key
                )));
            }
        }
        if page.len() < PAGE {
            return Ok(failure);
        }
        after = page[page.len() - 1].key.id().to_vec();
    }
}
