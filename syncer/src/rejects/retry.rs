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

/// How many rejects a retry has settled, and how many it has kept.
#[derive(Debug, Default, Clone, Copy, Serialize)]
pub struct Retried {
    pub settled: u64,
    /// How many of the settled rejects were clamped. The `dropped` ones count as settled too.
    pub clamped: u64,
    pub dropped: u64,
    pub kept: u64,
}

/// Retries each reject when its time has come.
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
        // A failure is only remembered here, so that the other models' rejects are still retried.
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

/// Retries every reject that matches the filter. Those of a model that is not configured are kept.
/// If `new_id` is given, the amounts are added to the row with that id, and not to the rejects' own
/// rows.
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

/// The job of applying rejects, which counts its results in `total`.
struct Retry<'a> {
    syncer: &'a Syncer,
    /// How long after its last delta a reject is still retried automatically. A retry on demand has
    /// `None`, and reschedules nothing.
    window: Option<Duration>,
    /// The row that gets the amounts, if that is not the row of the rejects.
    new_id: Option<&'a [u8]>,
    total: &'a mut Retried,
}

impl Retry<'_> {
    /// Applies rejects inside a transaction. Returns the fate of each that is settled, with the
    /// Redis key whose cached value must now be invalidated.
    ///
    /// The transaction commits only if its DELETE finds every settled reject unchanged. So a reject
    /// is applied once however many retries run, even on a server that ignores FOR UPDATE.
    async fn apply(&self, on: Attempt<'_>, listed: &[Reject]) -> Result<Vec<(Key, Fate)>> {
        let Attempt { session, table, locking, started } = on;
        let target = |Reject { key, .. }: &Reject| {
            Key::new(key.model(), self.new_id.unwrap_or(key.id()), key.column())
        };
        let keys: Vec<Key> = listed.iter().map(target).try_collect()?;
        // The rows are locked before the rejects are read again. Any other retry that applied one
        // of them has then committed, so that reject is gone.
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
                // With `--as`, a reject that the row `new_id` does not take is left unchanged, even
                // if the config says to drop it. So an id that names no row loses nothing.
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
        // Redis has not seen this write, so its cached values are invalidated. If that fails, their
        // next refresh corrects them.
        if let Err(error) = self.syncer.client.invalidate(&keys).await {
            tracing::warn!(%error, "retried rejects may read stale until their next refresh");
        }
        Ok(())
    }
}

/// Retries the rejects that match the filter, a page at a time. A reject that fails on its own is
/// stepped over. Returns the last such error that was not due to a lock.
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
                // The reject's next automatic retry is put off, because each attempt may take long
                // to fail, and would delay the other rejects every time.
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
