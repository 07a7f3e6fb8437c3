//! What a database supplies: its connection, its SQL, and its catalog. The flush and everything else
//! that uses them is written once, in `store`.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;

use super::column::Column;
use super::comparison::Comparison;
use super::id::Part;
use super::keyed::{IdColumn, Keyed, RowId};
use super::row::Row;
use super::table_name::TableName;
use super::units::Units;
use crate::error::Result;

pub trait Backend: Sync {
    fn schemes(&self) -> &'static [&'static str];
    fn server_at(&self, url: &str) -> std::result::Result<Arc<dyn Server>, String>;
    fn dialect(&self) -> &'static dyn Dialect;
}

/// Where a URL leads. It holds secrets.
#[async_trait]
pub trait Server: Send + Sync {
    /// `mysql` or `postgres`: its name in metrics, in `/readyz` and in `check`.
    fn label(&self) -> &'static str;
    /// Without the credentials.
    fn address(&self) -> String;
    fn user(&self) -> &str;
    /// Where a table is that is named without its database or schema, as far as the URL tells.
    fn default_schema(&self) -> String;
    /// Whether the URL names the only authority that the certificate may come from.
    fn names_its_ca(&self) -> bool;
    /// On the connection, transactions are READ COMMITTED, and no lock is waited for longer than a
    /// second. The server ends a transaction that is `idle`, so a frozen syncer frees its locks.
    async fn connect(&self, idle: Duration) -> Result<Box<dyn Connection>>;
    /// What `check` finds wrong with the URL's hosts together. It opens one connection at a time.
    async fn risk(&self) -> Option<Risk> {
        None
    }
}

#[derive(Default)]
pub struct Reply {
    pub rows: Vec<Row>,
    /// The rows that a write matched, changed or not.
    pub matched: u64,
}

/// Whether a statement is part of a transaction that [`Connection::begin`] has started.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    Alone,
    Transaction,
}

#[async_trait]
pub trait Connection: Send {
    fn dialect(&self) -> &'static dyn Dialect;
    fn catalog(&self) -> &'static dyn Catalog;
    /// Whether the server also closes a connection that is idle between transactions.
    fn closes_when_idle(&self) -> bool;
    /// The statements that start a transaction. The last returns the id for [`Dialect::interrupt`].
    fn begin(&self) -> Vec<String>;
    async fn send(&mut self, sql: String, scope: Scope) -> Result<Reply>;
    async fn ping(&mut self) -> Result<()>;
    async fn close(self: Box<Self>);
}

/// What to add to some rows.
pub struct Addition<'a> {
    pub ids: Vec<&'a RowId>,
    pub changes: Vec<Changes<'a>>,
    /// Further assignments.
    pub also: Vec<String>,
}

/// What to add to one column. NULL counts as 0, but stays if the change is 0.
pub struct Changes<'a> {
    /// Quoted.
    pub column: &'a str,
    pub units: &'a Units,
    /// One for each id.
    pub amounts: Vec<i128>,
}

/// A database's SQL. A name or a value gets into a statement only through these methods.
pub trait Dialect: Sync {
    fn name(&self, name: &str) -> String;
    fn table(&self, table: &TableName) -> String {
        table.quoted(|name| self.name(name))
    }
    /// The form in which two names are equal if they mean the same.
    fn fold(&self, name: &str) -> String;
    fn text(&self, text: &str) -> String;
    fn bytes(&self, bytes: &[u8]) -> String;
    /// An integer or a flag from the config, for a column of whatever type.
    fn number(&self, number: i64) -> String;

    /// A value that can be compared through the column's index.
    fn part(&self, column: &IdColumn, part: &Part) -> String;
    /// A value to insert.
    fn new_part(&self, column: &IdColumn, part: &Part) -> String;
    /// The column, in the form that its [`IdType`](super::IdType) reads.
    fn selected(&self, column: &IdColumn) -> String;
    /// The condition for the model's rows, all of them or those that meet `condition`.
    fn within(&self, table: &Keyed, condition: String) -> String {
        let fixed = table.fixed.iter().map(|(c, part)| c.equals(&self.part(c, part)));
        fixed.chain([condition]).collect::<Vec<_>>().join(" AND ")
    }
    /// The condition for these ids, whatever the fixed columns hold.
    fn id_in(&self, table: &Keyed, ids: &mut dyn Iterator<Item = &RowId>) -> String;
    /// The most ids for which the server is sure to answer [`id_in`](Self::id_in) from the index.
    fn most_ids(&self, table: &Keyed) -> usize;
    /// The condition for the ids on one side of this one, in the order of the index.
    fn ids_beside(&self, table: &Keyed, id: &RowId, side: Side) -> String;
    /// A statement that names rows by id, made to take the instants among its parts as UTC.
    fn in_utc(&self, table: &Keyed, statement: String) -> String;
    /// A counter column, in the form that [`Units::read`] takes.
    fn stored(&self, column: &str, units: &Units) -> String;
    /// A counter column, to compare it with a number. A text that is no number may give any.
    fn as_number(&self, column: &str, units: &Units) -> String;
    /// A floating-point column as the decimal number that is nearest to its value, for adding up.
    fn as_decimal(&self, column: &str) -> String;
    /// The table, in a statement that finds its rows by id.
    fn by_id(&self, table: &Keyed) -> String;
    /// The weakest lock that keeps other writers off a row.
    fn row_lock(&self) -> &'static str;
    /// An UPDATE. Where [`update_returns_rows`](Self::update_returns_rows), it returns all the columns, and then the
    /// id, of each row that it wrote.
    fn add(&self, table: &Keyed, addition: &Addition) -> String;
    /// Whether [`add`](Self::add) returns the rows that it wrote. It must, if the server can pass
    /// over a row without an error.
    fn update_returns_rows(&self) -> bool;
    /// What goes between an INSERT's columns and its values, if one column is the id.
    fn overriding_id(&self) -> &'static str;
    /// Moves a numbering past an id that an INSERT has given. `None` if the server does that itself.
    fn pass_number(&self, _numbering: &Numbering, _id: i128) -> Option<String> {
        None
    }
    /// What follows an INSERT, before the assignments for a row whose `key` exists.
    fn on_duplicate(&self, key: &str) -> String;
    /// In those assignments, the value that was to be inserted.
    fn incoming(&self, column: &str) -> String;
    fn delete_some(&self, table: &str, condition: &str, limit: usize) -> String;
    /// Equality under which NULL equals NULL.
    fn same(&self) -> &'static str;

    /// The time in UTC, to the microsecond.
    fn now(&self) -> &'static str;
    /// The time in UTC, to the millisecond, as the rejects store it.
    fn now_in_ms(&self) -> &'static str;
    /// The present time, as a value for this time column or column of Unix seconds.
    fn now_for(&self, column: &Column) -> String;
    fn seconds(&self, number: &str) -> String;
    fn seconds_between(&self, from: &str, to: &str) -> String;
    /// A time column as a date and a time, or NULL. A column of instants is given in UTC.
    fn time_of(&self, column: &str, is_instant: bool) -> String;

    /// Has the rest of a transaction read SQL as a new session of the server would, and not as the
    /// syncer's own statements need. `None` if the two do not differ.
    fn as_in_a_client(&self) -> Option<&'static str> {
        None
    }
    /// Makes the rest of a transaction fail where row security would hide rows from it.
    fn refuse_hidden_rows(&self) -> Option<&'static str> {
        None
    }
    /// It must fail if the transaction is not committed.
    fn commit(&self) -> &'static str;
    /// Ends the running statement of another connection.
    fn interrupt(&self, connection: u64) -> String;
    /// A write that fails rather than wait for a lock. `None` if the server has no such thing.
    fn without_waiting(&self, write: &str) -> Option<String>;
    /// A write that checks deferred constraints too, as no row could be blamed for a failed COMMIT.
    fn with_constraints_checked(&self, write: String) -> String;
    /// Where a failed statement ends its transaction: a write that does not, and what to send if
    /// it fails.
    fn with_savepoint(&self, write: &str) -> Option<(String, &'static str)>;
    fn is_read_committed(&self) -> &'static str;
    /// What the server calls itself.
    fn own_name(&self) -> &'static str;

    /// Creates `counter_ledger` and `counter_rejects`, in that order, with these comments.
    fn own_tables(&self, comments: [String; 2]) -> [String; 2];
    /// Makes `counter_rejects` of format 1 hold the longest ids, and gives it this comment. `None` if
    /// no release has had that format here.
    fn widen_rejects(&self, comment: &str) -> Option<String>;
    /// `host` is for a database whose accounts have one.
    fn grant(&self, rights: &str, table: &TableName, user: &str, host: &str) -> Vec<String>;
    /// What a user needs to name the types of a table's columns in a statement.
    fn grant_for_types(&self, _table: &TableName, _user: &str) -> Option<String> {
        None
    }
    /// What a user needs, beyond INSERT, to add rows to a table.
    fn grant_for_inserts(&self, table: &TableName, user: &str) -> Option<String>;
}

/// Runs a catalog's queries.
#[async_trait]
pub trait Ask: Send {
    async fn ask(&mut self, query: String) -> Result<Vec<Row>>;
}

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
    /// zone, which [`Dialect::in_utc`] overrides.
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
        db: &mut dyn Ask,
        table: &TableName,
        owner: Owner,
    ) -> Result<Option<String>>;
    /// None if there is no such table.
    async fn columns(&self, db: &mut dyn Ask, table: &TableName) -> Result<Vec<Column>>;
    /// Those that cover all rows, the primary key first.
    async fn indexes(&self, db: &mut dyn Ask, table: &TableName) -> Result<Vec<Index>>;
    async fn quirks(&self, db: &mut dyn Ask, table: &TableName) -> Result<Quirks>;
    /// Whether the table has a trigger, or a rule, that the server shows to this user.
    async fn shows_triggers(&self, db: &mut dyn Ask, table: &TableName) -> Result<bool>;
    /// Bytes that change when the table is replaced, or its columns, indexes or row security are
    /// altered. Every flush and load asks for them, so they must be cheap.
    async fn definition(&self, db: &mut dyn Ask, table: &TableName) -> Result<Vec<u8>>;
    /// The positions of the texts that no statement may hold, because the encoding of the database
    /// lacks one of their characters.
    async fn untranslatable(&self, _db: &mut dyn Ask, _texts: &[&[u8]]) -> Result<Vec<usize>> {
        Ok(Vec::new())
    }
    /// What numbers a column with [`Preset::Number`](super::Preset::Number). `None` if that is a
    /// sequence which has never been drawn from, or which this user may not draw from.
    async fn numbering(
        &self,
        db: &mut dyn Ask,
        table: &TableName,
        column: &str,
    ) -> Result<Option<Numbering>>;
    /// The settings, other than those of the syncer's statements, under which the user may have
    /// meant a recount's source.
    async fn interpretations(
        &self,
        db: &mut dyn Ask,
        counted: &Keyed,
        source: &TableName,
        has_filter: bool,
    ) -> Result<Vec<Interpretation>>;
    /// Whether the column is the first of an index.
    async fn is_indexed(&self, db: &mut dyn Ask, table: &TableName, column: &str) -> Result<bool>;
    async fn estimated_rows(&self, db: &mut dyn Ask, table: &TableName) -> Result<u64>;
    async fn table_names(&self, db: &mut dyn Ask) -> Result<Vec<String>>;
    async fn may_create_tables(&self, db: &mut dyn Ask) -> Result<bool>;
    /// Whether a trigger runs before each INSERT. `None` if the server hides that from this user.
    async fn has_insert_trigger(&self, db: &mut dyn Ask, table: &TableName)
    -> Result<Option<bool>>;
    /// The version, and the settings that bear on durability and on being able to write.
    async fn server_risks(&self, db: &mut dyn Ask) -> Result<(String, Vec<Risk>)>;
    async fn table_risks(
        &self,
        db: &mut dyn Ask,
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

/// Which ids [`Dialect::ids_beside`] selects.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    After,
    /// The id itself, and those before it.
    UpTo,
}

/// Whose a table is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Owner {
    Application,
    /// The ledger and the rejects.
    Syncer,
}
