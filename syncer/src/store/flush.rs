//! The two things that join columns and ledger: the flush, and the read-only snapshot.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use counter_client::Key;
use itertools::Itertools;

use super::alteration::ALTERED;
use super::cells::Cells;
use super::ledger;
use super::locking::Locking;
use super::own_tables;
use super::rejects::{self, Reject};
use super::session::Session;
use super::table::Table;
use crate::error::{Error, Result};
use crate::ledger::{Counter, DeltaId, Ledger, spans};
use crate::metrics::Tally;
use crate::plan::{Fate, Found, Outcome, Reason};

/// How old a look at the table may be for a load to find an id invalid by it.
const RECENT: Duration = Duration::from_secs(1);
const SNAPSHOT_TRIES: usize = 8;

pub struct Flushed {
    /// One for each counter.
    pub outcomes: Vec<Outcome>,
    /// By position, the counters whose id the table spells otherwise, each with its stored key.
    pub stored_keys: BTreeMap<usize, Key>,
    /// What to run, if counters were held up because their ids do not fit the rejects.
    pub migration: Option<String>,
    pub tally: Tally,
    pub rows: u64,
}

/// What a load finds for a counter. A value is its column less those of its deltas that are settled.
#[derive(Debug, Clone, Copy)]
pub enum Loaded {
    Value(i128),
    /// The table spells its id otherwise, or may come to, so this key must not cache the value.
    Uncacheable(i128),
    Missing,
    /// It cannot be read now, or its column is not in the config.
    Unknown,
}

/// Reads as much of the ledger as concerns these ids.
pub async fn read_ledger(
    session: &mut Session<'_>,
    model: &str,
    ids: impl IntoIterator<Item = DeltaId>,
) -> Result<Ledger> {
    ledger::read(session, model, &spans(ids)).await
}

pub(super) fn ids_of(counters: &[Counter]) -> Vec<DeltaId> {
    counters.iter().flat_map(|counter| &counter.deltas).map(|delta| delta.id).collect()
}

/// Those of the positions whose counter has a reject that will be retried by itself.
async fn awaiting_retry(
    session: &mut Session<'_>,
    counters: &[Counter],
    mut positions: Vec<usize>,
) -> Result<Vec<usize>> {
    let keys = positions.iter().map(|at| &counters[*at].key).collect_vec();
    let awaiting = rejects::awaiting_retry(session, &keys).await?;
    positions.retain(|at| awaiting.contains(&counters[*at].key));
    Ok(positions)
}

/// Settles the new deltas of one model's counters in one transaction. Without a table, they all go
/// to the rejects. If it fails, even in COMMIT, it is safe to run again. A ledger that lacks one of
/// the `witnesses` is not written to: this flush would soon replace them, and hide the loss.
pub async fn flush(
    session: &mut Session<'_>,
    model: &str,
    table: Option<&Table>,
    counters: &[Counter],
    witnesses: &[DeltaId],
    locking: Locking,
    started: Instant,
) -> Result<Flushed> {
    session.begin().await?;
    let work = async {
        // Rows first: whoever applied a delta before us has committed by the time we hold its row.
        let mut cells = match table {
            Some(table) => {
                Some(Cells::find(session, table, counters.iter().map(|c| &c.key), locking).await?)
            }
            None => None,
        };
        let ledger = read_ledger(session, model, [&ids_of(counters), witnesses].concat()).await?;
        if !witnesses.iter().all(|id| ledger.contains(*id)) {
            return Err(Error::Displaced);
        }
        let owed = |counter| ledger.new_deltas(counter).map(|delta| i128::from(delta.amount)).sum();
        let amounts: Vec<i128> = counters.iter().map(owed).collect();
        let (mut outcomes, rows) = match &mut cells {
            Some(cells) => {
                // An unlike must not underflow, or fail a CHECK, because the like before it waits
                // for its retry.
                let unfit = |at: &usize| cells.overflows(*at, amounts[*at]);
                let unfit = (0..counters.len()).filter(unfit).collect();
                for at in awaiting_retry(session, counters, unfit).await? {
                    cells.hold_up(at);
                }
                let (mut outcomes, rows) = cells.add(session, &amounts, started).await?;
                let refused = outcomes
                    .iter()
                    .positions(|o| matches!(o.fate, Fate::Rejected(Reason::Refused, _)));
                for at in awaiting_retry(session, counters, refused.collect()).await? {
                    outcomes[at].fate = Fate::HeldUp;
                }
                (outcomes, rows)
            }
            None => {
                let fate =
                    Fate::Rejected(Reason::UnknownModel, "the model is not in the config".into());
                (vec![Outcome { fate, change: 0, value: None }; counters.len()], 0)
            }
        };
        let is_long_reject = |at: &usize| {
            counters[*at].key.id().len() > own_tables::SHORT_ID
                && amounts[*at] != 0
                && matches!(outcomes[*at].fate, Fate::Rejected(..))
        };
        let long = (0..counters.len()).filter(is_long_reject).collect_vec();
        let migration = if long.is_empty() { None } else { own_tables::migration(session).await? };
        for at in long.into_iter().filter(|_| migration.is_some()) {
            outcomes[at].fate = Fate::HeldUp;
        }
        let stored_key = |at: usize| Some((at, cells.as_ref()?.stored_key(at, &counters[at].key)?));
        let stored_keys = (0..counters.len()).filter_map(stored_key).collect();

        let (mut tally, mut settled, mut rejected) = (Tally::default(), Vec::new(), Vec::new());
        for ((counter, outcome), amount) in counters.iter().zip(&outcomes).zip(amounts) {
            let deltas = ledger.new_deltas(counter).count() as u64;
            match &outcome.fate {
                Fate::Locked | Fate::HeldUp => continue,
                Fate::Applied => tally.applied += deltas,
                Fate::Clamped => tally.clamped += deltas,
                Fate::Dropped => tally.dropped += deltas,
                Fate::Rejected(reason, detail) => {
                    tally.rejected += deltas;
                    let reject = Reject {
                        key: counter.key.clone(),
                        reason: *reason,
                        amount,
                        deltas,
                        detail: detail.clone(),
                    };
                    rejected.extend((amount != 0).then_some(reject));
                }
            }
            tally.duplicate += counter.deltas.len() as u64 - deltas;
            settled.extend(ledger.new_deltas(counter).map(|delta| delta.id));
        }
        rejects::record(session, &rejected).await?;
        // Last, so that workers hold the ledger's lock only for their COMMIT.
        ledger::extend(session, model, &settled).await?;
        Ok(Flushed { outcomes, stored_keys, migration, tally, rows })
    }
    .await;
    session.finish(work).await
}

/// Reads what Redis should cache for each counter. It writes and locks nothing, so a locked row or
/// a read-only server does not stop it.
pub async fn snapshot(
    session: &mut Session<'_>,
    table: &Table,
    counters: &[Counter],
) -> Result<Vec<Loaded>> {
    let mut ledger = read_ledger(session, &table.model.name, ids_of(counters)).await?;
    for _ in 0..SNAPSHOT_TRIES {
        let cells =
            Cells::find(session, table, counters.iter().map(|c| &c.key), Locking::None).await?;
        let before = std::mem::replace(
            &mut ledger,
            read_ledger(session, &table.model.name, ids_of(counters)).await?,
        );
        if !counters.iter().all(|counter| ledger.agrees_on(&before, counter)) {
            continue;
        }
        table.require_unaltered(session).await?;
        let loaded = counters.iter().enumerate().map(|(at, counter)| {
            let value = |column: i128| match cells.stored_key(at, &counter.key) {
                Some(_) => Loaded::Uncacheable(ledger.without_settled(counter, column)),
                None => Loaded::Value(ledger.without_settled(counter, column)),
            };
            Ok(match cells.found(at)? {
                Found::Value(column, _) => value(column),
                Found::Missing if table.starts_at_zero() => value(0),
                Found::Nowhere(Reason::BadId, _) if table.inspected.elapsed() > RECENT => {
                    return Err(ALTERED);
                }
                Found::Locked | Found::HeldUp | Found::Nowhere(Reason::UnknownColumn, _) => {
                    Loaded::Unknown
                }
                Found::Missing | Found::Nowhere(..) => Loaded::Missing,
            })
        });
        return loaded.collect();
    }
    Err(Error::Overtaken("flushes kept overtaking a load"))
}
