//! An ordinary flush writes the columns, the rejects and the ledger in one transaction.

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
    /// For each counter whose id the table spells otherwise (say `Bob` for `bob`), the key with the
    /// table's spelling. The map's key is the counter's position in the batch.
    pub stored_keys: BTreeMap<usize, Key>,
    /// The reason, if counters were deferred because the rejects table cannot hold their long ids.
    pub narrow_rejects: Option<NarrowRejects>,
    pub tally: Tally,
    pub rows: u64,
    /// Whether this was a direct flush, which may add to a column without reading its value.
    pub is_direct: bool,
}

/// Settles the new deltas of one model's counters in one transaction. The call is safe to repeat
/// after any failure, even one in COMMIT. It fails if the ledger lacks one of the `witnesses`,
/// because this flush's ACK would replace them, and so hide that the database has lost flushes.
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

/// Enters the counters' unsettled deltas in the ledger, in one transaction, without adding them to
/// their columns. `fate` says whether they become rejects or are dropped.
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

/// Adds to each cell what its counter is owed. Returns the outcomes, and how many rows were
/// written.
///
/// A counter that its column would refuse is deferred instead, if it has a reject that is still to
/// be retried. Otherwise a -1 could underflow only because the +1 before it is in the rejects.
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
    // If an out-of-range counter must wait for the retry of its reject, all other counters of its
    // row are deferred too, so that the row's changes reach the table in one transaction.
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

/// Returns only the positions whose row has a reject that the syncer will retry automatically. The
/// reject may be of any counter column of the row, because a CHECK can relate the columns.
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

/// Writes the rejects among the outcomes, and enters every delta that is settled in the ledger.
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
    // The ledger is written last, because that takes a lock for which other workers queue. This way
    // the lock is kept only until the COMMIT that follows.
    ledger::extend(session, model, &settled).await?;
    Ok(Flushed { outcomes, narrow_rejects, tally, ..Flushed::default() })
}
