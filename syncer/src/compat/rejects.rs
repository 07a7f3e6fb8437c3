//! This module supports a rejects table in the old format 1, which stores ids of at most 191 bytes.
//! Until an operator widens that table, a counter with a longer id stays in Redis instead of
//! becoming a reject.

use std::fmt;

use crate::cells::{Fate, Outcome};
use crate::db::{Dialect, IdType, Session, TableName, own_tables};
use crate::error::Result;
use crate::ledger::{Counter, Ledger};

/// The length in bytes of the longest id that a rejects table of format 1 holds. Format 2 holds any
/// id.
pub const SHORT_ID: usize = 191;

/// A rejects table that is still in format 1. Its `Display` text tells the operator why a reject
/// with a long id stays in Redis.
pub struct NarrowRejects {
    /// The statement that widens the table.
    pub migration: String,
}

/// Returns the statement that upgrades a rejects table from format 1, or `None` if this kind of
/// database never had that format.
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

    /// Changes the outcome from rejected to deferred for each counter whose id is too long for the
    /// rejects table. Returns `Some`, with the statement that widens the table, only if a counter
    /// was deferred.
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
