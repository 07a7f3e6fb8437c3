//! This module reads counter columns together with the ledger, so that a loaded value counts no
//! delta twice and leaves none out.

use std::time::Duration;

use crate::cells::{Cells, Found};
use crate::db::{Locking, Session};
use crate::error::{Error, Result};
use crate::ledger::{self, Counter, ids_of};
use crate::rejects::Reason;
use crate::table::{ALTERED, Table};

/// A load reports an id as unfit for the table's id column only if the table's definition was read
/// at most this long ago. Otherwise the definition is read again first, as the column may have
/// changed.
const RECENT: Duration = Duration::from_secs(1);
const SNAPSHOT_TRIES: usize = 8;

/// What a load finds for a counter. A value is the column minus the deltas that Redis still has
/// although they are already in the ledger, because Redis will add those again on a read.
#[derive(Debug, Clone, Copy)]
pub enum Loaded {
    Value(i128),
    /// The value may be given to readers but not cached, because the table spells the id otherwise,
    /// or may do so once the row is inserted.
    Uncacheable(i128),
    Missing,
    /// The counter cannot be read now, or its column is not in the config.
    Unknown,
}

/// Reads what Redis should cache for each counter. It writes and locks nothing, so a locked row or
/// a read-only server does not stop it.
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
