//! What a database says of itself and its tables.

use async_trait::async_trait;

use crate::db::{Column, Comparison, Keyed, Session, TableName};
use crate::error::Result;

/// An index of a table.
#[derive(Default)]
pub struct Index {
    pub name: String,
    /// Its first columns, up to one that is an expression.
    pub columns: Vec<String>,
    /// How it compares each of `columns`. It is empty if the server needs no help.
    pub comparisons: Vec<Comparison>,
    /// No two rows agree in all of `columns`.
    pub is_unique: bool,
    /// It is unique, and takes one NULL for the same as another.
    pub has_equal_nulls: bool,
    /// The server will use it to find rows. One that it will not use can still refuse them.
    pub is_usable: bool,
    pub is_primary: bool,
}

/// The state of a sequence, or of a table's AUTO_INCREMENT.
pub struct Numbering {
    /// The sequence's name, as SQL. It is empty for AUTO_INCREMENT.
    pub name: String,
    /// Every lower number has been given out or passed over.
    pub next: i128,
    /// It can give out no higher number, even if the column could hold one.
    pub last: i128,
}

pub struct Quirks {
    /// A trigger may store another value than the one that was written.
    pub may_have_triggers: bool,
    /// A row that this user does not find may exist.
    pub may_hide_rows: bool,
}

/// Settings under which a user's SQL may mean something else than it does in the syncer's statements.
pub struct Interpretation {
    /// What puts them in force for the rest of a transaction. `None` stands for the session's own
    /// zone, which [`RowSql::in_utc`] overrides.
    pub statement: Option<String>,
    /// What to tell a user whose totals depend on them.
    pub problem: &'static str,
}

/// A finding of `check`.
pub struct Risk {
    /// No flush can work.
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

/// What a server says of itself and its tables.
#[async_trait]
pub trait Catalog: Sync {
    /// The table's comment, or `None` if there is no such table. It fails for one that cannot commit
    /// together with the ledger.
    async fn comment(
        &self,
        db: &mut Session,
        table: &TableName,
        owner: Owner,
    ) -> Result<Option<String>>;
    /// None if there is no such table.
    async fn columns(&self, db: &mut Session, table: &TableName) -> Result<Vec<Column>>;
    /// Those that cover all rows, the primary key first.
    async fn indexes(&self, db: &mut Session, table: &TableName) -> Result<Vec<Index>>;
    async fn quirks(&self, db: &mut Session, table: &TableName) -> Result<Quirks>;
    /// Whether the table has a trigger, or a rule, that the server shows to this user.
    async fn shows_triggers(&self, db: &mut Session, table: &TableName) -> Result<bool>;
    /// Bytes that change when the table is replaced, or its columns, indexes or row security are
    /// altered. Every flush and load asks for them, so they must be cheap.
    async fn definition(&self, db: &mut Session, table: &TableName) -> Result<Vec<u8>>;
    /// The positions of the texts that no statement may hold, because the encoding of the database
    /// lacks one of their characters.
    async fn untranslatable(&self, _db: &mut Session, _texts: &[&[u8]]) -> Result<Vec<usize>> {
        Ok(Vec::new())
    }
    /// What numbers a column with [`Preset::Number`](crate::db::Preset::Number). `None` if that is a
    /// sequence which has never been drawn from, or which this user may not draw from.
    async fn numbering(
        &self,
        db: &mut Session,
        table: &TableName,
        column: &str,
    ) -> Result<Option<Numbering>>;
    /// The settings, other than those of the syncer's statements, under which the user may have
    /// meant a recount's source.
    async fn interpretations(
        &self,
        db: &mut Session,
        counted: &Keyed,
        source: &TableName,
        has_filter: bool,
    ) -> Result<Vec<Interpretation>>;
    /// Whether the column is the first of an index.
    async fn is_indexed(&self, db: &mut Session, table: &TableName, column: &str) -> Result<bool>;
    async fn estimated_rows(&self, db: &mut Session, table: &TableName) -> Result<u64>;
    async fn table_names(&self, db: &mut Session) -> Result<Vec<String>>;
    async fn may_create_tables(&self, db: &mut Session) -> Result<bool>;
    /// Whether a trigger runs before each INSERT. `None` if the server hides that from this user.
    async fn has_insert_trigger(&self, db: &mut Session, table: &TableName)
    -> Result<Option<bool>>;
    /// The version, and the settings that bear on durability and on being able to write.
    async fn server_risks(&self, db: &mut Session) -> Result<(String, Vec<Risk>)>;
    async fn table_risks(
        &self,
        db: &mut Session,
        table: &TableName,
        usage: &Usage,
    ) -> Result<Vec<Risk>>;
}

/// What the syncer does to a table.
pub struct Usage {
    /// The columns that every flush may change.
    pub written: Vec<String>,
    /// A flush is to keep automatic timestamps as they are.
    pub pins_timestamps: bool,
    pub inserts: bool,
}

/// Whose a table is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Owner {
    Application,
    /// The ledger and the rejects.
    Syncer,
}
