//! The rejects table in format 1, whose ids end at 191 bytes. Until an operator widens that table, a
//! counter with a longer id stays in Redis where it would otherwise become a reject.

use std::fmt;

use crate::cells::{Fate, Outcome};
use crate::db::{Dialect, IdType, Session, TableName, own_tables};
use crate::error::Result;
use crate::ledger::{Counter, Ledger};

/// The longest id that the rejects hold in format 1. Format 2 holds any.
pub const SHORT_ID: usize = 191;

/// A rejects table that is still in format 1. It displays as the reason why a long reject waits.
pub struct NarrowRejects {
    /// The statement that widens the table.
    pub migration: String,
}

/// Returns the statement that brings the rejects of format 1 up to date, if this database had them.
pub fn widening(sql: &dyn Dialect) -> Option<String> {
    sql.for_own_tables().widen_rejects(&own_tables::comment_of(own_tables::REJECTS))
}

impl NarrowRejects {
    /// Looks at the rejects table, and returns `None` if it holds every id.
    pub async fn find(session: &mut Session) -> Result<Option<Self>> {
        let name = TableName::plain(own_tables::REJECTS);
        for column in session.catalog.columns(session, &name).await? {
            if matches!(column.id_type, Some(IdType::Binary(lengths)) if *lengths.end() < 1024) {
                return Ok(widening(session.sql).map(|migration| Self { migration }));
            }
        }
        Ok(None)
    }

    /// Defers the counters whose reject the table could not hold. Returns `None` if there are none.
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
