//! This module supports a rejects table that an older release created. Such a table has format
//! version 1, and stores row ids of at most 191 bytes. A delta for a longer id cannot be stored
//! there as a reject, so it stays in Redis until an operator widens the table's id column.

use std::fmt;

use crate::cells::{Fate, Outcome};
use crate::db::{Dialect, IdType, Session, TableName, own_tables};
use crate::error::Result;
use crate::ledger::{Counter, Ledger};

/// The length in bytes of the longest row id that fits an old rejects table (format version 1). The
/// current format, version 2, holds any id.
pub const SHORT_ID: usize = 191;

/// A rejects table that still has the old format, whose id column is too narrow for long row ids.
/// The `Display` text tells the operator why a reject with a long id stays in Redis.
pub struct NarrowRejects {
    /// The SQL statement that widens the id column of the rejects table.
    pub migration: String,
}

/// Returns the SQL statement that widens the id column of an old rejects table (format version 1).
/// Returns `None` if no release created the old format in this kind of database.
pub fn widening(sql: &dyn Dialect) -> Option<String> {
    sql.for_own_tables().widen_rejects(&own_tables::comment_of(own_tables::REJECTS))
}

impl NarrowRejects {
    /// Inspects the rejects table, and returns `Some` if it is still too narrow for long ids.
    pub async fn find(session: &mut Session) -> Result<Option<Self>> {
        let name = TableName::plain(own_tables::REJECTS);
        for column in session.catalog.columns(session, &name).await? {
            if matches!(column.id_type, Some(IdType::Binary(lengths)) if *lengths.end() < 1024) {
                return Ok(widening(session.sql).map(|migration| Self { migration }));
            }
        }
        Ok(None)
    }

    /// Keeps a counter's deltas in Redis if a flush would reject them, but the counter's row id is
    /// too long for the rejects table. To do so, it changes the counter's entry in `outcomes` to
    /// `Deferred` (left for a later flush). Returns `Some`, with the statement that widens the
    /// table, only if it changed an outcome.
    pub async fn defer_long(
        session: &mut Session,
        ledger: &Ledger,
        counters: &[Counter],
        outcomes: &mut [Outcome],
    ) -> Result<Option<Self>> {
        let is_long = |(counter, outcome): &(&Counter, &mut Outcome)| {
            counter.key.id().len() > SHORT_ID
                && ledger.owed(counter) != 0
                && matches!(outcome.fate, Fate::Rejected(..))
        };
        let long: Vec<_> = counters.iter().zip(outcomes).filter(is_long).collect();
        let narrow = if long.is_empty() { None } else { Self::find(session).await? };
        if narrow.is_some() {
            long.into_iter().for_each(|(_, outcome)| outcome.fate = Fate::Deferred);
        }
        Ok(narrow)
    }
}

impl fmt::Display for NarrowRejects {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let problem = "it is a reject, but its id is too long for counter_rejects";
        write!(f, "{problem} until you run: {}", self.migration)
    }
}
