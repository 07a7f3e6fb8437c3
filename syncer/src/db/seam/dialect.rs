//! The SQL that differs between databases. [`Dialect`] is what every job needs, and it leads to the
//! SQL for the user's rows and for the syncer's own tables.

use crate::db::{Column, IdColumn, Keyed, Numbering, Part, RowId, TableName, Units};

/// How a database quotes. A name or a value gets into a statement only through these methods.
pub trait Dialect: Sync {
    fn name(&self, name: &str) -> String;
    /// Returns the form in which two names are equal if they mean the same.
    fn fold(&self, name: &str) -> String;
    fn text(&self, text: &str) -> String;
    fn bytes(&self, bytes: &[u8]) -> String;
    /// Writes an integer or a flag from the config so that it suits a column of any type.
    fn number(&self, number: i64) -> String;
    fn keywords(&self) -> &'static Keywords;
    fn for_rows(&self) -> &'static dyn RowSql;
    fn for_own_tables(&self) -> &'static dyn OwnTableSql;
}

/// The fixed pieces of a database's SQL, and two facts about what it can do.
pub struct Keywords {
    /// The weakest lock that keeps other writers off a row.
    pub row_lock: &'static str,
    /// The words between an INSERT's columns and its values that let it set a numbered id.
    pub overriding_id: &'static str,
    /// The equality operator under which NULL equals NULL.
    pub same: &'static str,
    /// The time in UTC, to the microsecond.
    pub now: &'static str,
    /// The time in UTC, to the millisecond, as the rejects store it.
    pub now_in_ms: &'static str,
    /// The condition that the running transaction is READ COMMITTED.
    pub is_read_committed: &'static str,
    /// An expression for the name that the server gives itself.
    pub own_name: &'static str,
    /// A statement after which the transaction reads SQL as the user's own client would. It is
    /// `None` if the syncer's connections already do so.
    pub as_in_a_client: Option<&'static str>,
    /// A statement after which the transaction fails where row security would hide rows from it.
    pub refuse_hidden_rows: Option<&'static str>,
    /// Whether [`RowSql::add`] returns the rows that it wrote. It must do so on a server that can
    /// skip a row without an error.
    pub update_returns_rows: bool,
    /// Whether a write can be told to fail at once when it meets a lock.
    pub can_refuse_to_wait: bool,
}

/// The SQL that finds rows of a user's table by their id, reads them, and adds to them.
pub trait RowSql: Dialect {
    /// Writes a part of an id so that the server can compare it through the column's index.
    fn part(&self, column: &IdColumn, part: &Part) -> String;
    /// Writes a part of an id as a value for an INSERT.
    fn new_part(&self, column: &IdColumn, part: &Part) -> String {
        self.part(column, part)
    }
    /// Selects an id column in the form that its [`IdType`](crate::db::IdType) reads.
    fn selected(&self, column: &IdColumn) -> String;
    /// Returns the condition for these ids, whatever the fixed columns hold.
    fn id_in(&self, table: &Keyed, ids: &[&RowId]) -> String;
    /// Returns the most ids for which the server is sure to answer [`id_in`](Self::id_in) from the
    /// index.
    fn most_ids(&self, _table: &Keyed) -> usize {
        usize::MAX
    }
    /// Returns the condition for the ids on one side of this one, in the order of the index.
    fn ids_beside(&self, table: &Keyed, id: &RowId, side: Side) -> String;
    /// Makes a statement that names rows by id take the instants in those ids as UTC.
    fn in_utc(&self, _table: &Keyed, statement: String) -> String {
        statement
    }
    /// Names the table in a statement that finds its rows by id.
    fn by_id(&self, table: &Keyed) -> String {
        table.name.clone()
    }
    /// Selects a counter column in the form that [`Units::read`] takes.
    fn stored(&self, column: &str, units: &Units) -> String;
    /// Casts a counter column for a comparison with a number. Text that is no number may give any.
    fn as_number(&self, column: &str, units: &Units) -> String;
    /// Casts a floating-point column to the decimal number nearest to its value, for adding up.
    fn as_decimal(&self, column: &str) -> String;
    /// Returns the UPDATE for an addition. If [`Keywords::update_returns_rows`], that gives back the
    /// changed columns and then the id of each row that it wrote.
    fn add(&self, table: &Keyed, addition: &Addition) -> String;
    /// Returns the statement that moves a sequence past an id which an INSERT has used, or `None` if
    /// the server does that itself.
    fn pass_number(&self, _numbering: &Numbering, _id: i128) -> Option<String> {
        None
    }
    /// Returns the present time as a value for this column, which holds a time or Unix seconds.
    fn now_for(&self, column: &Column) -> String;
    /// Selects a time column as a date and a time, or NULL. A column of instants is given in UTC.
    fn time_of(&self, column: &str, is_instant: bool) -> String;
}

/// The SQL that creates and writes the ledger and the rejects, and grants the syncer its rights.
pub trait OwnTableSql: Dialect {
    /// Returns the words that follow an INSERT, before the assignments for a row whose `key` exists.
    fn on_duplicate(&self, key: &str) -> String;
    /// Names, in such an assignment, the value that the INSERT had for a column.
    fn incoming(&self, column: &str) -> String;
    fn delete_some(&self, table: &str, condition: &str, limit: usize) -> String;
    fn seconds(&self, number: &str) -> String;
    fn seconds_between(&self, from: &str, to: &str) -> String;
    /// Returns the DDL of `counter_ledger` and `counter_rejects`, which get these comments.
    fn create(&self, comments: [String; 2]) -> [String; 2];
    /// Returns the statement that makes `counter_rejects` of format 1 hold the longest ids, and gives
    /// it this comment. The result is `None` if no release wrote that format to this database.
    fn widen_rejects(&self, _comment: &str) -> Option<String> {
        None
    }
    /// Returns the grants of some rights on a table. Only MySQL's accounts have a `host`.
    fn grant(&self, rights: &str, table: &TableName, user: &str, host: &str) -> Vec<String>;
    /// Returns the grant that a user needs to name the types of a table's columns in a statement.
    fn grant_for_types(&self, _table: &TableName, _user: &str) -> Option<String> {
        None
    }
    /// Returns the grant that a user needs, beyond INSERT, to add rows to a table.
    fn grant_for_inserts(&self, _table: &TableName, _user: &str) -> Option<String> {
        None
    }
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

/// Which ids [`RowSql::ids_beside`] selects.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    After,
    /// The id itself, and those before it.
    UpTo,
}
