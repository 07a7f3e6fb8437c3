//! A reset gives a counter column the same value in all rows. This module has the database
//! transaction that writes that value to one batch of rows.

use itertools::Itertools;

use crate::cells::Located;
use crate::db::{Locking, RowId, Session, Storage};
use crate::error::Result;
use crate::isolate::{Attempt, Job, SKIPPED, Written, write_or_refuse};

/// The job of writing one value to a counter column in a batch of rows. The rows are given by their
/// ids, which must be sorted and distinct.
pub struct Assign<'a> {
    pub column: &'a str,
    pub value: i128,
    pub done: Assigned,
}

/// What happened to the rows when an [`Assign`] job wrote a value to their counter column.
#[derive(Default)]
pub struct Assigned {
    /// How many rows the job has changed. A row that already had the new value is not counted.
    pub changed: u64,
    pub locked: Vec<RowId>,
    /// The rows that did not take the value, each with the reason.
    pub refused: Vec<(RowId, String)>,
}

impl Job for Assign<'_> {
    type Item = RowId;

    async fn attempt(&mut self, on: Attempt<'_>, ids: &[RowId]) -> Result<()> {
        let work = async |session: &mut Session| self.assign(Attempt { session, ..on }, ids).await;
        let Assigned { changed, locked, refused } = on.session.transaction(work).await?;
        self.done.changed += changed;
        self.done.locked.extend(locked);
        self.done.refused.extend(refused);
        Ok(())
    }
}

impl Assign<'_> {
    /// Writes the new value to the counter column of the rows in `ids`. It skips a row that has
    /// that value already, or that another transaction has locked. The caller must have started a
    /// transaction.
    async fn assign(&self, on: Attempt<'_>, ids: &[RowId]) -> Result<Assigned> {
        let Attempt { session, table, locking, .. } = on;
        let (sql, units) = (table.sql, table.units_of(self.column)?);
        let (column, value) = (sql.name(self.column), units.write(self.value));
        let stored = [sql.stored(&column, units)];
        let (mut done, mut differing) = (Assigned::default(), Vec::new());
        for (id, located) in ids.iter().zip(table.locate(session, ids, &stored, locking).await?) {
            match located {
                Located::Row(row) if units.is_exactly(row.bytes(0)?, self.value) => {}
                Located::Row(_) | Located::Several => differing.push(id.clone()),
                Located::Locked => done.locked.push(id.clone()),
                Located::Forbidden => done.refused.push((id.clone(), SKIPPED.into())),
                // The row has been deleted, or its id has changed, since the reset listed it. So
                // there is nothing to write.
                Located::Missing | Located::Misspelt(_) | Located::Mangled => {}
            }
        }

        let value = if units.storage == Storage::Text { sql.text(&value) } else { value };
        let set = [format!("{column} = {value}")].into_iter().chain(table.timestamps()).join(", ");
        let update = |ids: &[RowId]| {
            table.in_utc(format!("UPDATE {} SET {set} WHERE {}", table.by_id(), table.id_in(ids)))
        };
        let most = sql.most_ids(&table.keyed);
        let Written { passed, refused } =
            write_or_refuse(session, &differing, most, locking, |_, _| false, update).await?;
        table.require_unaltered_for_write(session).await?;
        done.refused.extend(refused.into_iter().map(|(id, error)| (id.clone(), error.to_string())));

        for (ids, _) in passed {
            done.changed += ids.len() as u64;
            // A trigger or a row-level security policy can skip a row, or store another value,
            // without an error. So if the table may have either, the rows are read back.
            if table.quirks.may_have_triggers || table.quirks.may_hide_rows {
                let found = table.locate(session, ids, &stored, Locking::None).await?;
                for (id, located) in ids.iter().zip(found) {
                    if let Located::Row(row) = located
                        && units.read(row.bytes(0)?) != Some(self.value)
                    {
                        done.changed -= 1;
                        done.refused.push((id.clone(), SKIPPED.into()));
                    }
                }
            }
        }
        Ok(done)
    }
}
