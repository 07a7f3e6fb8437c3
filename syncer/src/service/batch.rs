//! Settling one lease: flush and ACK. Counters that fail or are locked go to the slow lane, so that
//! the worker can go on with the next lease.

use std::sync::Arc;
use std::time::{Duration, Instant};

use counter_client::Key;

use super::recover::{Job, Plan, work_through};
use super::{Model, Syncer};
use crate::error::{Error, Result};
use crate::ledger::Counter;
use crate::plan::Fate;
use crate::protocol::{Column, Held, Refusal};
use crate::store::{self, Flushed, Locking, Session, Table, own_tables};

pub const TOO_LONG: &str =
    "it is a reject, but its id is too long for counter_rejects until you run";
/// A smaller batch gains too little from a direct flush.
const DIRECT_FROM: usize = 100;
const HELD_UP_DELAY: Duration = Duration::from_secs(1);
/// How long a worker waits for the search that its batch has started. This keeps a backlog of
/// failing counters from being leased faster than it can be searched.
const SEARCH_WAIT: Duration = Duration::from_secs(1);

/// One lease, with what is needed to flush it.
#[derive(Clone)]
pub struct Batch {
    pub syncer: Arc<Syncer>,
    pub model: Arc<Model>,
    pub lease: Held,
    /// The node has many more dirty counters than this batch.
    pub is_backlog: bool,
    /// Added to the delay of what is given back. It grows with the number of such counters, so that
    /// retrying them never crowds out the rest.
    pub extra_delay: Duration,
}

/// The flush of some counters of a batch, each transaction with its ACK.
pub struct Flush<'a> {
    batch: &'a Batch,
    started: Instant,
    /// Only the first attempt at a fresh batch may be a direct flush.
    may_be_direct: bool,
    /// Counters that were passed over, because another transaction has their row.
    pub locked: Vec<Counter>,
}

impl Batch {
    /// On an error the rest of the lease is given back.
    pub async fn settle(self, mut session: Session<'_>, counters: Vec<Counter>) -> Result<()> {
        let (mut suspects, mut fresh): (Vec<Counter>, Vec<Counter>) = {
            let suspects = self.model.suspects.lock();
            counters.into_iter().partition(|counter| suspects.get(&counter.key).is_some())
        };
        session.leave_time_to_search();
        let mut flush = Flush { may_be_direct: fresh.len() >= DIRECT_FROM, ..Flush::new(&self) };
        let plan = Plan { search_for: None, ..Plan::THOROUGH };
        let left = work_through(&self.model, &mut session, &mut flush, &fresh, plan).await;
        drop(session);
        let locked = flush.locked;
        match &left {
            Err(Error::Redis(_)) => {}
            Err(_) => self.model.flush_trouble.set(true),
            Ok(_) if fresh.is_empty() => {}
            Ok(left) => self.model.flush_trouble.set(left.unreached.is_some()),
        }
        let failure = match left {
            Ok(left) => left.unreached.map(|(_, error)| error),
            Err(error) => {
                let refusal =
                    Refusal { keys: Vec::new(), delay: Duration::ZERO, cause: error.to_string() };
                self.lease.nack(&[refusal]).await;
                return Err(error);
            }
        };
        match &failure {
            None if fresh.is_empty() => {}
            None => self.model.batch_size.lock().grow(),
            Some(error) => {
                self.syncer.metrics.error(error);
                let mut known = self.model.suspects.lock();
                fresh.iter().for_each(|counter| known.note(&counter.key, None));
                suspects.append(&mut fresh);
            }
        }
        match (self.hand_over(suspects, locked, failure.clone()).await, failure) {
            (Some(task), Some(_)) => _ = tokio::time::timeout(SEARCH_WAIT, task).await,
            (None, Some(error)) => return Err(error),
            (_, None) => {}
        }
        Ok(())
    }
}

impl<'a> Flush<'a> {
    pub fn new(batch: &'a Batch) -> Self {
        Self { batch, started: Instant::now(), may_be_direct: false, locked: Vec::new() }
    }
}

impl Job for Flush<'_> {
    type Item = Counter;

    fn same_row(a: &Counter, b: &Counter) -> bool {
        a.key.id() == b.key.id()
    }

    async fn attempt(
        &mut self,
        session: &mut Session<'_>,
        table: &Table,
        counters: &[Counter],
        locking: Locking,
    ) -> Result<()> {
        let Batch { syncer, model, lease, is_backlog, extra_delay } = self.batch;
        let (config, began) = (&model.config, Instant::now());
        let mut direct = None;
        if std::mem::take(&mut self.may_be_direct)
            && table.suits_direct_flush(*is_backlog && lease.takes_added())
            && model.direct_tries.lock().take()
        {
            let flushed = store::flush_directly(session, table, counters, &lease.witnesses).await;
            model.direct_tries.lock().note(matches!(flushed, Ok(Some(_))));
            direct = flushed?;
        }
        let is_direct = direct.is_some();
        let Flushed { outcomes, stored_keys, migration, tally, rows } = match direct {
            Some(flushed) => flushed,
            None => {
                let (name, witnesses, started) = (&config.name, &lease.witnesses, self.started);
                store::flush(session, name, Some(table), counters, witnesses, locking, started)
                    .await?
            }
        };
        syncer.metrics.flushed(&config.name, rows as usize, began.elapsed());
        syncer.metrics.settled(&config.name, tally);
        let node = &lease.node.address;
        tracing::debug!(model = config.name, %node, counters = counters.len(), rows, is_direct, ?tally, "flushed");

        let (mut settled, mut held_up, mut example) =
            (Vec::with_capacity(counters.len()), Vec::new(), None);
        for (at, (counter, outcome)) in counters.iter().zip(&outcomes).enumerate() {
            let key = &counter.key;
            match &outcome.fate {
                Fate::Locked => self.locked.push(counter.clone()),
                Fate::HeldUp => {
                    let cause = match (table.problem_of(key), &migration) {
                        (Some(problem), _) => problem.to_owned(),
                        (_, Some(migration)) if key.id().len() > own_tables::SHORT_ID => {
                            format!("{TOO_LONG}: {migration}")
                        }
                        _ => "it waits for the retry of its reject".to_owned(),
                    };
                    held_up.push((key, HELD_UP_DELAY + *extra_delay, cause));
                }
                fate => {
                    if let Fate::Rejected(reason, detail) = fate {
                        example = Some((key, reason.name(), detail));
                    }
                    let column = match outcome.value {
                        _ if stored_keys.contains_key(&at) => Column::Unknown,
                        Some(value) => Column::Value(value),
                        None if is_direct => Column::Added,
                        None if config.column_of(key).is_some() => Column::Missing,
                        None => Column::Unknown,
                    };
                    settled.push((counter, column));
                }
            }
        }
        {
            let mut suspects = model.suspects.lock();
            settled.iter().for_each(|(counter, _)| suspects.clear(&counter.key));
        }
        if let Some((key, reason, detail)) = example {
            tracing::warn!(
                model = config.name, deltas = tally.rejected, %key, reason, detail,
                "moved to counter_rejects: see `counter-syncer rejects list`"
            );
        }
        // Before the ACK, so that it is done again if this syncer dies.
        let mut outdated: Vec<Key> = stored_keys.into_values().collect();
        // The ACK goes to this node, so its successor would not hear of the flush.
        if syncer.router.is_former(node) {
            outdated.extend(settled.iter().map(|(counter, _)| counter.key.clone()));
        }
        if !outdated.is_empty()
            && let Err(error) = syncer
                .budget
                .wait_for_redis(node, session, syncer.client().invalidate(&outdated))
                .await
        {
            tracing::warn!(%error, "rows counted under another spelling or on a former primary may read stale until their next refresh");
        }
        syncer.budget.wait_for_redis(node, session, lease.ack(&settled)).await?;
        syncer.budget.wait_for_redis(node, session, lease.nack(&Refusal::grouped(held_up))).await;
        Ok(())
    }
}
