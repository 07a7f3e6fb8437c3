//! This module defines the [`Catalog`] trait, through which the syncer inspects a database server
//! and its tables.

use async_trait::async_trait;

use crate::db::{Column, Comparison, Keyed, Session, TableName};
use crate::error::Result;

/// An index of a table.
#[derive(Default)]
pub struct Index {
    pub name: String,
    /// The names of the index's leading columns. The list stops before the first expression.
    pub columns: Vec<String>,
    /// For each of `columns`, the cast, collation and operators that a query must name to use this
    /// index. The list is empty if the server picks the right ones by itself, as MySQL does.
    pub comparisons: Vec<Comparison>,
    /// Whether the index ensures that no two rows agree in all of `columns`.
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
    /// The sequence's name, as SQL. It is empty for AUTO_INCREMENT.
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

/// A session setting, such as a time zone, that the user may have assumed when writing the filter
/// or view for a recount. Under this setting, that SQL may give other totals than under the
/// syncer's own settings.
pub struct Interpretation {
    /// The statement that applies the setting for the rest of a transaction. `None` means that the
    /// setting is the time zone that the session already has. No statement is needed then: the
    /// query just must not be switched to UTC by [`RowSql::in_utc`](crate::db::RowSql::in_utc).
    pub statement: Option<String>,
    /// The message for a user whose recount totals depend on this setting.
    pub problem: &'static str,
}

/// A problem with a server or a table that `counter-syncer check` reports, and its fix.
pub struct Risk {
    /// Whether the problem is an error that rules out flushing, rather than a warning.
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
    /// Returns whether the table has a trigger, or a rule, that the server shows to this user.
    async fn shows_triggers(&self, db: &mut Session, table: &TableName) -> Result<bool>;
    /// Returns a fingerprint that changes when the table is replaced, or its columns, indexes or
    /// row security are altered. Every flush and load asks for it, so it must be cheap.
    async fn definition(&self, db: &mut Session, table: &TableName) -> Result<Vec<u8>>;
    /// Returns the positions of the `texts` that contain a character which the database's encoding
    /// cannot represent. Such a text must be kept out of SQL, as it would fail the whole statement.
    async fn untranslatable(&self, _db: &mut Session, _texts: &[&[u8]]) -> Result<Vec<usize>> {
        Ok(Vec::new())
    }
    /// Returns the state of the sequence or AUTO_INCREMENT that numbers `column`. Returns `None`
    /// for a sequence that has never been used, or that this user may not use.
    async fn numbering(
        &self,
        db: &mut Session,
        table: &TableName,
        column: &str,
    ) -> Result<Option<Numbering>>;
    /// Returns the session settings, such as time zones, that the user may have assumed when
    /// writing a recount's filter, or the view `source` whose rows are counted. The settings that
    /// the syncer's own statements use are left out.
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
    /// Returns whether a trigger runs before each INSERT, or `None` if the server hides the answer
    /// from this user.
    async fn has_insert_trigger(&self, db: &mut Session, table: &TableName)
    -> Result<Option<bool>>;
    /// Returns the server's version, and the problems with its settings: those that could lose a
    /// committed flush, or that keep the syncer from writing.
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
    /// Whether a flush must keep automatic (ON UPDATE) timestamps unchanged.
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
