//! This module notices that a table has been altered since the syncer *inspected* it, that is, read
//! its columns and indexes from the database.
//!
//! An inspection is kept for a while, and statements are built from it. A server does not always
//! refuse a statement that is out of date: it rounds an amount that a column has become too coarse
//! for. So each transaction checks the inspection after its last write to the table. The
//! transaction's locks keep the table from being altered between that write and the COMMIT.

use super::{Table, resolve};
use crate::db::Session;
use crate::error::{Error, Remedy, Result};

/// The error for when the table may have been altered since the syncer read its definition. It
/// makes the syncer read the definition again and repeat the work at once.
pub const ALTERED: Error = Error::Overtaken("the table must be inspected again");

/// Returns the table's [definition](crate::db::Catalog::definition). The result is `None` if the
/// table is missing, or if the server refuses to show it, as MySQL does to a user who has only
/// column grants.
pub async fn definition(session: &mut Session, table: &str) -> Result<Option<Vec<u8>>> {
    let name = resolve(session, table).await?;
    match session.catalog.definition(session, &name).await {
        Err(error) if error.lacks_grant() || error.remedy() == Remedy::Repeat => Ok(None),
        result => result.map(Some),
    }
}

impl Table {
    /// Fails unless the table is still as it was inspected. This check is enough for a job that
    /// only reads.
    pub async fn require_unaltered(&self, session: &mut Session) -> Result<()> {
        let Some(known) = &self.definition else {
            return self.require_same_columns(session).await;
        };
        let current = session.catalog.definition(session, &self.described.name).await?;
        if current == *known { Ok(()) } else { Err(ALTERED) }
    }

    /// Fails unless the table is still as it was inspected, for a job that has written to it. It
    /// also fails if the table has got its first trigger, which may have stored other values than
    /// were written.
    pub async fn require_unaltered_for_write(&self, session: &mut Session) -> Result<()> {
        self.require_unaltered(session).await?;
        if !self.quirks.may_have_triggers
            && session.catalog.shows_triggers(session, &self.described.name).await?
        {
            return Err(ALTERED);
        }
        Ok(())
    }

    /// Fails unless the table's columns are still as they were inspected. This is slower than
    /// comparing the definition, but also sees a new member of a PostgreSQL enum, which is added
    /// without altering the table.
    pub async fn require_same_columns(&self, session: &mut Session) -> Result<()> {
        let current = session.catalog.columns(session, &self.described.name).await?;
        if current == self.described.columns { Ok(()) } else { Err(ALTERED) }
    }
}
