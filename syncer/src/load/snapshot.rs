//! This module reads the values of counter columns for a load. It reads the ledger too, to learn
//! which pending deltas the columns already include. So a loaded value counts no delta twice and
//! leaves none out.

use std::time::Duration;

use crate::cells::{Cells, Found};
use crate::db::{Locking, Session};
use crate::error::{Error, Result};
use crate::ledger::{self, Counter, ids_of};
use crate::rejects::Reason;
use crate::table::{ALTERED, Table};

/// The maximum age of the syncer's copy of a table's definition, if a load is to conclude from that
/// copy that an id does not fit the table's id column. An older copy is read again first, because
/// the id column may have been altered.
const RECENT: Duration = Duration::from_secs(1);
const SNAPSHOT_TRIES: usize = 8;

/// What a load finds in the database for one counter. Redis may still have deltas that a flush has
/// already added to the column, and Redis adds its deltas to the cached value on every read. So a
/// value here is the column minus those deltas, or they would count twice.
#[derive(Debug, Clone, Copy)]
pub enum Loaded {
    Value(i128),
    /// A value that Redis may give to waiting readers, but must not cache. The table spells the
    /// row's id differently from the counter's key (in another case, for example), or may do so
    /// once the row is inserted.
    Uncacheable(i128),
    Missing,
    /// The counter cannot be read now, or its column is not in the config.
    Unknown,
}

/// Reads from the database the value that Redis should cache for each counter. The function writes
/// and locks nothing, so it also works on a locked row or a read-only server.
pub async fn snapshot(
    session: &mut Session,
    table: &Table,
    counters: &[Counter],
) -> Result<Vec<Loaded>> {
    let (model, ids) = (&table.model.name, ids_of(counters));
    let mut ledger = ledger::read(session, model, &ids).await?;
    for _ in 0..SNAPSHOT_TRIES {
        let cells =
            Cells::find(session, table, counters.iter().map(|c| &c.key), Locking::None).await?;
        let before = std::mem::replace(&mut ledger, ledger::read(session, model, &ids).await?);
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
                Found::Locked | Found::Deferred | Found::Nowhere(Reason::UnknownColumn, _) => {
                    Loaded::Unknown
                }
                Found::Missing | Found::Nowhere(..) => Loaded::Missing,
            })
        });
        return loaded.collect();
    }
    Err(Error::Overtaken("flushes kept overtaking a load"))
}
