//! This module defines the [`Catalog`] trait, through which the syncer inspects a database server
//! and its tables.

use async_trait::async_trait;

use crate::db::{Column, Comparison, Keyed, Session, TableName};
use crate::error::Result;

/// An index of a table.
#[derive(Default)]
pub struct Index {
    pub name: String,
    /// The names of the indexed columns, in order. If the index also contains an expression, such
    /// as `lower(name)`, the list has only the columns that come before it.
    pub columns: Vec<String>,
    /// For each of `columns`, the cast, collation and operators that a query must name to use this
    /// index. The list is empty if the server picks the right ones by itself, as MySQL does.
    pub comparisons: Vec<Comparison>,
    /// Whether the index ensures that no two rows have the same values in all of `columns`.
    pub is_unique: bool,
    /// Whether the index is unique and treats two NULLs as duplicates.
    pub has_equal_nulls: bool,
    /// Whether the server will use the index to find rows. An unusable index can still refuse
    /// duplicate rows.
    pub is_usable: bool,
    pub is_primary: bool,
}

/// The state of a sequence, or of a table's AUTO_INCREMENT.
pub struct Numbering {
    /// The sequence's name, in the form that SQL statements use. It is empty for MySQL's
    /// AUTO_INCREMENT, which has no name.
    pub name: String,
    /// The next number to be given out. Every lower number has been used or skipped.
    pub next: i128,
    /// The highest number that the sequence can give out, even if the column could hold more.
    pub last: i128,
}

/// The features of a table that can make a write or a read behave unexpectedly.
pub struct Quirks {
    /// Whether the table may have a trigger, which could store another value than the one written.
    pub may_have_triggers: bool,
    /// Whether row-level security may hide existing rows from the syncer's user.
    pub may_hide_rows: bool,
}

/// A database session setting, such as a time zone, that can change the result of a recount. A
/// recount repairs counters by counting rows, which the user may select with an SQL filter or a
/// view. The user may have written that SQL with this setting in mind, so the syncer checks whether
/// the setting changes the totals.
pub struct Interpretation {
    /// The statement that applies the setting for the rest of a transaction. It is `None` if the
    /// setting is the session's own time zone, which needs no statement. To get that zone, the
    /// caller only has to skip [`RowSql::in_utc`](crate::db::RowSql::in_utc), which would switch
    /// the query to UTC.
    pub statement: Option<String>,
    /// The message to show if a recount (which recomputes counters by counting rows) gets different
    /// totals with this setting than without it.
    pub problem: &'static str,
}

/// A problem with a server or a table that `counter-syncer check` reports, and its fix.
pub struct Risk {
    /// Whether the problem prevents flushing. If false, the problem is only a warning.
    pub is_fatal: bool,
    pub problem: String,
    pub fix: &'static str,
}

impl Risk {
    pub fn fatal(problem: impl Into<String>, fix: &'static str) -> Self {
        Self { is_fatal: true, problem: problem.into(), fix }
    }

    pub fn warning(problem: impl Into<String>, fix: &'static str) -> Self {
        Self { is_fatal: false, ..Self::fatal(problem, fix) }
    }
}

/// The queries that inspect a database server and its tables.
#[async_trait]
pub trait Catalog: Sync {
    /// Returns the table's SQL comment, or `None` if there is no such table. Fails if writes to the
    /// table cannot be committed in one transaction with the ledger, as for a MyISAM table.
    async fn comment(
        &self,
        db: &mut Session,
        table: &TableName,
        owner: Owner,
    ) -> Result<Option<String>>;
    /// Returns the table's columns, or an empty list if there is no such table.
    async fn columns(&self, db: &mut Session, table: &TableName) -> Result<Vec<Column>>;
    /// Returns the table's indexes, the primary key first. Partial indexes are left out.
    async fn indexes(&self, db: &mut Session, table: &TableName) -> Result<Vec<Index>>;
    async fn quirks(&self, db: &mut Session, table: &TableName) -> Result<Quirks>;
    /// Returns whether the table has a trigger or a PostgreSQL rewrite rule. It sees only those
    /// that the server shows to the syncer's database user.
    async fn shows_triggers(&self, db: &mut Session, table: &TableName) -> Result<bool>;
    /// Returns a fingerprint that changes when the table is replaced, or its columns, indexes or
    /// row security are altered. Every flush and load asks for it, so it must be cheap.
    async fn definition(&self, db: &mut Session, table: &TableName) -> Result<Vec<u8>>;
    /// Finds the strings in `texts` that the database's encoding cannot represent, and returns
    /// their positions. The caller must leave those strings out of its SQL, because one of them
    /// would make the whole statement fail.
    async fn untranslatable(&self, _db: &mut Session, _texts: &[&[u8]]) -> Result<Vec<usize>> {
        Ok(Vec::new())
    }
    /// Returns the state of the sequence or AUTO_INCREMENT that generates the values of `column`.
    /// Returns `None` if the sequence has never been used, or if the syncer's database user may not
    /// use it.
    async fn numbering(
        &self,
        db: &mut Session,
        table: &TableName,
        column: &str,
    ) -> Result<Option<Numbering>>;
    /// Returns the session settings, such as time zones, that could change the totals of a recount.
    /// A recount repairs counters by counting the rows of the table or view `source`, perhaps
    /// through an SQL filter. The user may have written that view or filter for settings other than
    /// the syncer's. Only such other settings are returned.
    async fn interpretations(
        &self,
        db: &mut Session,
        counted: &Keyed,
        source: &TableName,
        has_filter: bool,
    ) -> Result<Vec<Interpretation>>;
    /// Returns whether `column` is the first column of some index.
    async fn is_indexed(&self, db: &mut Session, table: &TableName, column: &str) -> Result<bool>;
    async fn estimated_rows(&self, db: &mut Session, table: &TableName) -> Result<u64>;
    async fn table_names(&self, db: &mut Session) -> Result<Vec<String>>;
    async fn may_create_tables(&self, db: &mut Session) -> Result<bool>;
    /// Returns whether a trigger runs before each INSERT into the table. Returns `None` if the
    /// server hides the answer from the syncer's database user.
    async fn has_insert_trigger(&self, db: &mut Session, table: &TableName)
    -> Result<Option<bool>>;
    /// Returns the server's version, and the problems with the server's settings. A setting is a
    /// problem if it could make the server lose a committed flush, or if it keeps the syncer from
    /// writing.
    async fn server_risks(&self, db: &mut Session) -> Result<(String, Vec<Risk>)>;
    async fn table_risks(
        &self,
        db: &mut Session,
        table: &TableName,
        usage: &Usage,
    ) -> Result<Vec<Risk>>;
}

/// A summary of how the syncer writes to a table. `counter-syncer check` uses it to decide which
/// problems with the table matter.
pub struct Usage {
    /// The columns that every flush may change.
    pub written: Vec<String>,
    /// Whether a flush must prevent the table's automatic timestamps (columns declared with
    /// `ON UPDATE CURRENT_TIMESTAMP`) from changing.
    pub pins_timestamps: bool,
    pub inserts: bool,
}

/// The owner of a table: the user's application, or the syncer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Owner {
    Application,
    /// The syncer owns the ledger table and the rejects table.
    Syncer,
}
