//! A flush that sends its UPDATE without first reading the rows. That saves up to half of the
//! database's work, and serves the usual batch: every row is there, free, and takes its delta;
//! or every row is new.
//!
//! On any surprise it rolls back, and the ordinary flush sorts the batch out. It is as safe from
//! doubling as that one, as both look at the ledger again under its lock before they commit.

use std::collections::BTreeMap;

use itertools::Itertools;

use super::cells::{Cells, Write};
use super::flush::{Flushed, ids_of, read_ledger};
use super::ledger;
use super::locking::Locking;
use super::rows::Located;
use super::session::Session;
use super::table::Table;
use crate::backend::{Reply, Row};
use crate::error::{Error, Result};
use crate::ledger::{Counter, DeltaId};
use crate::metrics::Tally;
use crate::plan::{Fate, Outcome};

const SURPRISE: Error = Error::Overtaken("the batch needs the ordinary flush");

impl Table {
    /// Whether the count of matched rows proves that each delta was added. MySQL's UPDATE returns no
    /// new values for Redis to cache, so there it is used only for a `backlog`.
    pub fn suits_direct_flush(&self, backlog: bool) -> bool {
        (self.sql.update_returns_rows() || backlog && !self.keyed.compares_loosely())
            && self.model.unique
            && !self.model.applies_other_spellings()
            && self.stores_as_written()
    }
}

/// Whether the batch's first row needs inserting. If it does, all may, as in a table of days at midnight.
async fn looks_new(session: &mut Session<'_>, cells: &Cells<'_>, writes: &[Write]) -> Result<bool> {
    let table = cells.table;
    let first =
        writes.first().filter(|_| table.starts_at_zero() && !table.keyed.compares_loosely());
    let Some(first) = first else { return Ok(false) };
    let id = std::slice::from_ref(&cells.rows.ids[first.cell.row]);
    Ok(matches!(table.locate(session, id, &[], Locking::None).await?[..], [Located::Missing]))
}

/// An UPDATE that waits while it holds other rows could deadlock the application. Oracle MySQL has
/// none that fails at once on a lock, so there this locks the rows with SKIP LOCKED, and gives up
/// unless it got them all. Returns how to send the UPDATE.
async fn prepare_not_to_wait(
    session: &mut Session<'_>,
    cells: &Cells<'_>,
    writes: &[Write],
) -> Result<Locking> {
    let table = cells.table;
    if table.sql.without_waiting("").is_some() {
        return Ok(Locking::Probe);
    }
    let ids = writes.iter().map(|write| &cells.rows.ids[write.cell.row]).dedup().collect_vec();
    let (from, filter, lock) =
        (table.by_id(), table.id_in(ids.iter().copied()), table.sql.row_lock());
    let query = format!("SELECT COUNT(*) FROM {from} WHERE {filter} {lock} SKIP LOCKED");
    let locked: usize = Row::only(session.rows(table.in_utc(query)).await?)?.number(0)?;
    if locked == ids.len() { Ok(Locking::Skip) } else { Err(SURPRISE) }
}

/// Takes the new values from what an UPDATE has returned.
fn read_back(
    cells: &Cells,
    writes: &[Write],
    reply: &Reply,
    outcomes: &mut [Outcome],
) -> Result<()> {
    let id = |row| cells.table.keyed.read(row, cells.columns.len()).map(|id| (id, row));
    let returned: BTreeMap<_, _> = reply.rows.iter().map(id).try_collect()?;
    for Write { cell, at, .. } in writes {
        // It is absent if the table spells its id otherwise.
        let row = returned.get(&cells.rows.ids[cell.row]).ok_or(SURPRISE)?;
        let value = cells.columns[cell.column].1.read(row.bytes(cell.column)?);
        outcomes[*at].value = Some(value.ok_or(SURPRISE)?);
    }
    Ok(())
}

/// `None` if nothing was written, and the batch needs the ordinary [flush](super::flush). An outcome
/// without a value is that of a column which was not read.
pub async fn flush_directly(
    session: &mut Session<'_>,
    table: &Table,
    counters: &[Counter],
    witnesses: &[DeltaId],
) -> Result<Option<Flushed>> {
    let cells = Cells::unread(table, counters.iter().map(|counter| &counter.key));
    let (mut writes, mut outcomes) = (Vec::with_capacity(counters.len()), Vec::new());
    for (at, (counter, target)) in counters.iter().zip(&cells.targets).enumerate() {
        let Ok(cell) = target else { return Ok(None) };
        let change = counter.deltas.iter().map(|delta| i128::from(delta.amount)).sum();
        writes.extend((change != 0).then_some(Write { cell: *cell, change, at }));
        outcomes.push(Outcome { fate: Fate::Applied, change, value: None });
    }
    writes.sort_unstable_by_key(|write| write.cell);

    let (model, ids, mut rows) = (&table.model.name, ids_of(counters), 0);
    session.begin().await?;
    let work = async {
        let ledger = read_ledger(session, model, ids.iter().chain(witnesses).copied()).await?;
        // A delta that is settled may have been rejected, so it must not pass as added.
        if ids.iter().any(|id| ledger.contains(*id))
            || !witnesses.iter().all(|id| ledger.contains(*id))
        {
            return Err(SURPRISE);
        }
        if looks_new(session, &cells, &writes).await? {
            let new = cells.new_rows(writes.iter().map(|write| (write.cell, write.change)))?;
            rows = new.len() as u64;
            if !table.insert_all(session, &new.into_values().collect_vec()).await? {
                return Err(SURPRISE);
            }
            writes.drain(..).for_each(|write| outcomes[write.at].value = Some(write.change));
        }
        for part in writes.chunks(table.sql.most_ids(&table.keyed)) {
            let locking = prepare_not_to_wait(session, &cells, part).await?;
            let reply = session.write(cells.update(part), part.len(), locking).await?;
            if reply.matched != part.chunk_by(Write::is_of_same_row).count() as u64 {
                return Err(SURPRISE);
            }
            if table.sql.update_returns_rows() {
                read_back(&cells, part, &reply, &mut outcomes)?;
            }
            rows += reply.matched;
        }
        table.require_unaltered_for_write(session).await?;
        ledger::extend(session, model, &ids).await
    }
    .await;
    match session.finish(work).await.map_err(Error::or_contended) {
        Ok(()) => {
            let tally = Tally { applied: ids.len() as u64, ..Tally::default() };
            Ok(Some(Flushed {
                outcomes,
                stored_keys: BTreeMap::new(),
                migration: None,
                tally,
                rows,
            }))
        }
        Err(Error::Overtaken(_) | Error::Contended) => Ok(None),
        Err(error) if error.belongs_to_row() => Ok(None),
        Err(error) => Err(error),
    }
}
