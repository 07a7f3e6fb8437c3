//! A direct flush sends its UPDATE without first reading the rows. That saves up to half of the
//! database's work. It handles the two usual kinds of batch. In one, every row exists, is unlocked
//! and can take its delta. In the other, every row is new.
//!
//! If anything else happens, the direct flush rolls back, and the ordinary flush, which reads the
//! rows first, takes over. Neither kind of flush can apply a delta twice, because both lock the
//! ledger and check it again before they commit.

use counter_protocol::DeltaId;
use itertools::Itertools;

use super::transaction::Flushed;
use crate::cells::{Cells, Fate, Located, Outcome, Write};
use crate::daemon::Tally;
use crate::db::{Locking, Session};
use crate::error::{Error, Result};
use crate::ledger::{self, Counter, ids_of};
use crate::table::Table;

const SURPRISE: Error = Error::Overtaken("the batch needs the ordinary flush");

impl Table {
    /// Returns whether this table allows a direct flush, which updates rows without reading them.
    /// The table must be one where the number of rows that the UPDATE matches proves that each
    /// delta was added. MySQL's UPDATE returns no new values for Redis to cache. So on MySQL a
    /// direct flush is allowed only if `backlog` is true, which means that very many counters are
    /// dirty.
    pub fn suits_direct_flush(&self, backlog: bool) -> bool {
        (self.sql.keywords().update_returns_rows || backlog && !self.keyed.compares_loosely())
            && self.model.unique
            && !self.model.applies_other_spellings()
            && self.stores_as_written()
    }
}

/// Returns whether the batch's first row is missing from the table and should be inserted. If so,
/// all rows of the batch may be new, as in a table of daily counts just after midnight.
async fn looks_new(session: &mut Session, cells: &Cells<'_>, writes: &[Write]) -> Result<bool> {
    let table = cells.table;
    let Some(first) = writes.first() else { return Ok(false) };
    if !table.starts_at_zero() || table.keyed.compares_loosely() {
        return Ok(false);
    }
    let id = std::slice::from_ref(&cells.rows.ids[first.cell.row]);
    Ok(matches!(table.locate(session, id, &[], Locking::None).await?[..], [Located::Missing]))
}

/// Makes sure that the coming UPDATE will not wait for a lock, and returns the `Locking` mode to
/// send it with. An UPDATE that waits while it keeps other rows locked could deadlock with the
/// application. Oracle MySQL has no UPDATE that fails at once on a locked row. So on that server
/// this function first locks the rows with SKIP LOCKED, and fails unless it gets them all.
async fn prepare_not_to_wait(
    session: &mut Session,
    cells: &Cells<'_>,
    writes: &[Write],
) -> Result<Locking> {
    let table = cells.table;
    if table.sql.keywords().can_refuse_to_wait {
        return Ok(Locking::Probe);
    }
    let ids = writes.iter().map(|write| &cells.rows.ids[write.cell.row]).dedup().collect_vec();
    let (from, filter, lock) =
        (table.by_id(), table.id_in(ids.iter().copied()), table.sql.keywords().row_lock);
    let query = format!("SELECT COUNT(*) FROM {from} WHERE {filter} {lock} SKIP LOCKED");
    let locked: usize = session.row(table.in_utc(query)).await?.number(0)?;
    if locked == ids.len() { Ok(Locking::Skip) } else { Err(SURPRISE) }
}

/// Tries to flush the counters without reading their rows first. Returns `None` if nothing was
/// written, and the batch needs the ordinary [flush](super::transaction::flush), which does read
/// them. In the result, a counter's outcome has no value if the database did not return the
/// column's new value.
pub async fn flush_directly(
    session: &mut Session,
    table: &Table,
    counters: &[Counter],
    witnesses: &[DeltaId],
) -> Result<Option<Flushed>> {
    let cells = Cells::unread(table, counters.iter().map(|counter| &counter.key));
    let (mut writes, mut outcomes) = (Vec::with_capacity(counters.len()), Vec::new());
    for (at, (counter, target)) in counters.iter().zip(&cells.targets).enumerate() {
        let Ok(cell) = target else { return Ok(None) };
        // A column with a floor (a configured minimum) needs the ordinary flush, which reads the
        // rows first. Only the column's current value tells whether the change would go below the
        // floor, and this function does not read that value.
        if cells.columns[cell.column].1.floor.is_some() {
            return Ok(None);
        }
        let change = counter.deltas.iter().map(|delta| i128::from(delta.amount)).sum();
        if change != 0 {
            writes.push(Write { cell: *cell, change, at });
        }
        outcomes.push(Outcome { fate: Fate::Applied, change, value: None });
    }
    writes.sort_unstable_by_key(|write| write.cell);

    let (model, ids) = (&table.model.name, ids_of(counters));
    let work = async |session: &mut Session| {
        let ledger = ledger::read(session, model, &[&ids, witnesses].concat()).await?;
        // Two cases are left to the ordinary flush, which reads the rows first. The first is a
        // delta that is already in the ledger. It may have become a reject, so Redis must not be
        // told that it was added to the column. The second is a ledger that lacks one of the
        // witnesses (recently flushed deltas), which shows that the database has lost flushes.
        if ids.iter().any(|id| ledger.contains(*id))
            || !witnesses.iter().all(|id| ledger.contains(*id))
        {
            return Err(SURPRISE);
        }
        let rows = if looks_new(session, &cells, &writes).await? {
            insert(session, &cells, &writes, &mut outcomes).await?
        } else {
            update(session, &cells, &writes, &mut outcomes).await?
        };
        table.require_unaltered_for_write(session).await?;
        ledger::extend(session, model, &ids).await.map(|()| rows)
    };
    match session.transaction(work).await.map_err(Error::or_contended) {
        Ok(rows) => {
            let tally = Tally { applied: ids.len() as u64, ..Tally::default() };
            Ok(Some(Flushed { outcomes, tally, rows, is_direct: true, ..Flushed::default() }))
        }
        Err(Error::Overtaken(_) | Error::Contended) => Ok(None),
        Err(error) if error.belongs_to_row() => Ok(None),
        Err(error) => Err(error),
    }
}

/// Inserts a new row for each row id in `writes`, with the changes as its column values. Returns
/// the number of rows inserted.
async fn insert(
    session: &mut Session,
    cells: &Cells<'_>,
    writes: &[Write],
    outcomes: &mut [Outcome],
) -> Result<u64> {
    let rows = cells.new_rows(writes.iter().map(|write| (write.cell, write.change)))?;
    let rows = rows.into_values().collect_vec();
    if !cells.table.insert_all(session, &rows).await? {
        return Err(SURPRISE);
    }
    writes.iter().for_each(|write| outcomes[write.at].value = Some(write.change));
    Ok(rows.len() as u64)
}

/// Adds the changes in `writes` to existing rows, and returns the number of rows updated. If the
/// UPDATE returns the columns' new values, they are stored in `outcomes`.
async fn update(
    session: &mut Session,
    cells: &Cells<'_>,
    writes: &[Write],
    outcomes: &mut [Outcome],
) -> Result<u64> {
    let (table, mut rows) = (cells.table, 0);
    for part in writes.chunks(table.sql.most_ids(&table.keyed)) {
        let locking = prepare_not_to_wait(session, cells, part).await?;
        let reply = session.write(cells.update(part), part.len(), locking).await?;
        if reply.matched != part.chunk_by(Write::is_of_same_row).count() as u64 {
            return Err(SURPRISE);
        }
        if table.sql.keywords().update_returns_rows {
            for (write, value) in part.iter().zip(cells.returned(part, &reply)?) {
                // The UPDATE's reply has no row with this exact id if the table spells the id
                // differently, say `Bob` for `bob`. The error then hands the batch to the ordinary
                // flush, which reads the rows first.
                outcomes[write.at].value = Some(value.flatten().ok_or(SURPRISE)?);
            }
        }
        rows += reply.matched;
    }
    Ok(rows)
}
