//! A direct flush sends its UPDATE without first reading the rows. That saves up to half of the
//! database's work. It serves the usual batch, in which either every row exists, is unlocked and
//! takes its delta, or every row is new.
//!
//! On any surprise the direct flush rolls back, and the ordinary flush sorts the batch out. Neither
//! can apply a delta twice, as both check the ledger again under its lock before they commit.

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
    /// Returns whether this table allows a direct flush. Such a flush reads no rows, so the number
    /// of rows that its UPDATE matches must be proof that each delta was added. MySQL's UPDATE
    /// returns no new values for Redis to cache, so MySQL gets a direct flush only if `backlog`
    /// says that very many counters are dirty.
    pub fn suits_direct_flush(&self, backlog: bool) -> bool {
        (self.sql.keywords().update_returns_rows || backlog && !self.keyed.compares_loosely())
            && self.model.unique
            && !self.model.applies_other_spellings()
            && self.stores_as_written()
    }
}

/// Returns whether the batch's first row needs inserting. If it does, all rows may be new, as in a
/// table of daily counts just after midnight.
async fn looks_new(session: &mut Session, cells: &Cells<'_>, writes: &[Write]) -> Result<bool> {
    let table = cells.table;
    let Some(first) = writes.first() else { return Ok(false) };
    if !table.starts_at_zero() || table.keyed.compares_loosely() {
        return Ok(false);
    }
    let id = std::slice::from_ref(&cells.rows.ids[first.cell.row]);
    Ok(matches!(table.locate(session, id, &[], Locking::None).await?[..], [Located::Missing]))
}

/// Makes sure that the UPDATE will not wait for a lock, and returns the `Locking` to send it with.
/// An UPDATE that waits while it keeps other rows locked could deadlock the application. Oracle
/// MySQL has no UPDATE that fails at once on a lock, so there the rows are first locked with SKIP
/// LOCKED, and the call fails unless it gets them all.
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

/// Tries to settle the counters by a direct flush. Returns `None` if nothing was written, and the
/// batch needs the ordinary [flush](super::transaction::flush). An outcome has no value if its
/// column was not read.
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
        // A column with a floor needs the ordinary flush. Only the column's current value tells
        // whether the change would go below the floor, and a direct flush does not read it.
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
        // A delta that is in the ledger already may have become a reject, so Redis must not be told
        // that it was added to the column. The ordinary flush handles that case, and also a ledger
        // that lacks one of the witnesses.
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

/// Inserts all rows with their amounts, and returns how many they are.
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

/// Updates all rows, and returns how many they are. The outcomes get any values that come back.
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
                // otherwise, as in another case. The ordinary flush must handle that.
                outcomes[write.at].value = Some(value.flatten().ok_or(SURPRISE)?);
            }
        }
        rows += reply.matched;
    }
    Ok(rows)
}
