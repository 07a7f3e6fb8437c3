//! This module notices that a table has been altered since the syncer *inspected* it, that is, read
//! its columns and indexes from the database.
//!
//! The syncer keeps the result of an inspection for a while, and builds its statements from it. A
//! server does not always refuse a statement that is out of date. For example, if a column has lost
//! its decimals, the server silently rounds the amount. So after its last write to the table, each
//! transaction checks that the table is still as it was inspected. The transaction's locks keep the
//! table from being altered between that write and the COMMIT.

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
    /// Fails if the table has been altered since the syncer read its definition. This check is
    /// enough for work that only reads the table. Work that writes calls
    /// `require_unaltered_for_write`.
    pub async fn require_unaltered(&self, session: &mut Session) -> Result<()> {
        let Some(known) = &self.definition else {
            return self.require_same_columns(session).await;
        };
        let current = session.catalog.definition(session, &self.described.name).await?;
        if current == *known { Ok(()) } else { Err(ALTERED) }
    }

    /// Fails if the table has been altered since the syncer read its definition. Call this after a
    /// write to the table. It also fails if the table had no trigger then but has one now, because
    /// the trigger may have changed the values that were written.
    pub async fn require_unaltered_for_write(&self, session: &mut Session) -> Result<()> {
        self.require_unaltered(session).await?;
        if !self.quirks.may_have_triggers
            && session.catalog.shows_triggers(session, &self.described.name).await?
        {
            return Err(ALTERED);
        }
        Ok(())
    }

    /// Fails if the table's columns have changed since the syncer read them. This check is slower
    /// than `require_unaltered`, which compares the table's definition. But it also notices a new
    /// member of a PostgreSQL enum, which does not change that definition.
    pub async fn require_same_columns(&self, session: &mut Session) -> Result<()> {
        let current = session.catalog.columns(session, &self.described.name).await?;
        if current == self.described.columns { Ok(()) } else { Err(ALTERED) }
    }
}
