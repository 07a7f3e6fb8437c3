//! This module has the ordinary flush. In one transaction, it locks and reads the rows, and then
//! writes the columns, the rejects and the ledger.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::time::Instant;

use counter_client::Key;
use counter_protocol::DeltaId;
use itertools::Itertools;

use crate::cells::{Cells, Fate, Outcome};
use crate::compat::NarrowRejects;
use crate::daemon::Tally;
use crate::db::Session;
use crate::error::{Error, Result};
use crate::isolate::Attempt;
use crate::ledger::{self, Counter, Ledger, ids_of};
use crate::rejects::{self, Reason, Reject};
use crate::table::Table;

/// What a flush has committed.
#[derive(Default)]
pub struct Flushed {
    /// The outcome for each counter, in the order of the batch.
    pub outcomes: Vec<Outcome>,
    /// The counters whose id the table spells differently, say `Bob` for `bob`. It maps each such
    /// counter's position in the batch to the counter's key in the table's spelling.
    pub stored_keys: BTreeMap<usize, Key>,
    /// The explanation, if the flush left some counters in Redis because their ids are too long for
    /// the rejects table.
    pub narrow_rejects: Option<NarrowRejects>,
    pub tally: Tally,
    pub rows: u64,
    /// Whether this was a direct flush: one that did not read the rows first, and so may not know
    /// the columns' new values.
    pub is_direct: bool,
}

/// Flushes one model's counters in one transaction, and skips the deltas that are in the ledger
/// already. The call is safe to repeat after any failure, even one in COMMIT.
///
/// `witnesses` are the ids of recently flushed deltas, which Redis remembers. If the ledger lacks
/// one, the database has lost flushes, and the call fails. If it went on, Redis would replace those
/// ids with the ones of this flush, and the loss would never be noticed.
pub async fn flush(
    on: Attempt<'_>,
    counters: &[Counter],
    witnesses: &[DeltaId],
) -> Result<Flushed> {
    let Attempt { session, table, locking, started } = on;
    let model = &table.model.name;
    let work = async |session: &mut Session| {
        // The rows are locked before the ledger is read. Any flush that applied one of these deltas
        // earlier has then committed, so the ledger shows it.
        let mut cells =
            Cells::find(session, table, counters.iter().map(|c| &c.key), locking).await?;
        let ledger = ledger::read(session, model, &[&ids_of(counters), witnesses].concat()).await?;
        if !witnesses.iter().all(|id| ledger.contains(*id)) {
            return Err(Error::Displaced);
        }
        let (outcomes, rows) = apply(session, &mut cells, &ledger, counters, started).await?;
        let stored_key = |at: usize| Some((at, cells.stored_key(at, &counters[at].key)?));
        let stored_keys = (0..counters.len()).filter_map(stored_key).collect();
        Ok(Flushed {
            stored_keys,
            rows,
            ..record(session, model, &ledger, counters, outcomes).await?
        })
    };
    session.transaction(work).await
}

/// Enters the counters' deltas in the ledger without adding them to their columns, in one
/// transaction. Deltas that are in the ledger already are skipped. `fate` says whether the others
/// become rejects or are dropped.
pub async fn settle_unapplied(
    session: &mut Session,
    model: &str,
    counters: &[Counter],
    fate: Fate,
) -> Result<Flushed> {
    let outcomes = vec![Outcome { fate, change: 0, value: None }; counters.len()];
    let work = async |session: &mut Session| {
        let ledger = ledger::read(session, model, &ids_of(counters)).await?;
        record(session, model, &ledger, counters, outcomes).await
    };
    session.transaction(work).await
}

/// Adds to each counter's column the deltas that are not yet in the ledger. Returns each counter's
/// outcome, and how many rows were written.
///
/// If a column would refuse its change, the change normally becomes a reject. But if the row has an
/// earlier reject that is still to be retried, the counter is deferred: it stays in Redis for a
/// later flush. Otherwise a -1 could underflow only because the +1 before it is in the rejects.
async fn apply(
    session: &mut Session,
    cells: &mut Cells<'_>,
    ledger: &Ledger,
    counters: &[Counter],
    started: Instant,
) -> Result<(Vec<Outcome>, u64)> {
    let amounts = counters.iter().map(|counter| ledger.owed(counter)).collect_vec();
    let out_of_range = (0..counters.len()).filter(|at| cells.overflows(*at, amounts[*at]));
    let waiting = awaiting_retry(session, cells.table, counters, out_of_range.collect()).await?;
    // `waiting` lists the counters whose column would go out of range, and whose row has an earlier
    // reject that must be retried first. They are deferred (left in Redis) together with all other
    // counters of their row, so that the row's changes reach the table in one transaction.
    let waiting: BTreeSet<&[u8]> = waiting.iter().map(|at| counters[*at].key.id()).collect();
    for at in counters.iter().positions(|counter| waiting.contains(counter.key.id())) {
        cells.defer(at);
    }
    let (mut outcomes, rows) = cells.add(session, &amounts, started).await?;
    let refused =
        outcomes.iter().positions(|o| matches!(o.fate, Fate::Rejected(Reason::Refused, _)));
    for at in awaiting_retry(session, cells.table, counters, refused.collect()).await? {
        outcomes[at].fate = Fate::Deferred;
    }
    Ok((outcomes, rows))
}

/// Filters `positions`, which are indexes into `counters`. It keeps a position if that counter's
/// row has a reject that the syncer will retry automatically. The reject may be of any counter
/// column of the row, because a CHECK constraint can relate the columns.
async fn awaiting_retry(
    session: &mut Session,
    table: &Table,
    counters: &[Counter],
    mut positions: Vec<usize>,
) -> Result<Vec<usize>> {
    let keys = positions.iter().map(|at| &counters[*at].key).collect_vec();
    let awaiting = rejects::awaiting_retry(session, &keys).await?;
    let configured = awaiting.iter().filter(|key| table.model.column_of(key).is_some());
    let rows: HashSet<&[u8]> = configured.map(Key::id).collect();
    positions.retain(|at| rows.contains(counters[*at].key.id()));
    Ok(positions)
}

/// Writes the rejected deltas to the rejects table, and enters the counters' new deltas in the
/// ledger. It skips the counters whose outcome says that they stay in Redis for a later flush.
async fn record(
    session: &mut Session,
    model: &str,
    ledger: &Ledger,
    counters: &[Counter],
    mut outcomes: Vec<Outcome>,
) -> Result<Flushed> {
    let narrow_rejects =
        NarrowRejects::defer_long(session, ledger, counters, &mut outcomes).await?;
    let (mut tally, mut settled, mut rejected) = (Tally::default(), Vec::new(), Vec::new());
    for (counter, outcome) in counters.iter().zip(&outcomes) {
        let deltas = ledger.new_deltas(counter).count() as u64;
        match &outcome.fate {
            Fate::Locked | Fate::Deferred => continue,
            Fate::Applied => tally.applied += deltas,
            Fate::Clamped => tally.clamped += deltas,
            Fate::Dropped => tally.dropped += deltas,
            Fate::Rejected(reason, detail) => {
                tally.rejected += deltas;
                let (key, amount) = (counter.key.clone(), ledger.owed(counter));
                if amount != 0 {
                    rejected.push(Reject {
                        key,
                        reason: *reason,
                        amount,
                        deltas,
                        detail: detail.clone(),
                    });
                }
            }
        }
        tally.duplicate += counter.deltas.len() as u64 - deltas;
        settled.extend(ledger.new_deltas(counter).map(|delta| delta.id));
    }
    rejects::record(session, &rejected).await?;
    // The ledger is written last, because writing it takes a lock for which other workers queue.
    // This way the lock is kept only until the COMMIT that follows.
    ledger::extend(session, model, &settled).await?;
    Ok(Flushed { outcomes, narrow_rejects, tally, ..Flushed::default() })
}
