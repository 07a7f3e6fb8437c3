//! This module defines the traits for the SQL that differs between databases. [`Dialect`] quotes
//! names and values. It also gives access to [`RowSql`] for the user's rows, and to [`OwnTableSql`]
//! for the syncer's own tables.

use crate::db::{Column, IdColumn, Keyed, Numbering, Part, RowId, TableName, Units};

/// A database's rules for quoting. A name or a value gets into a statement only through these
/// methods.
pub trait Dialect: Sync {
    fn name(&self, name: &str) -> String;
    /// Normalizes a name, so that two names which the server treats as the same compare equal.
    fn fold(&self, name: &str) -> String;
    fn text(&self, text: &str) -> String;
    fn bytes(&self, bytes: &[u8]) -> String;
    /// Returns an integer from the config, or a boolean as 1 or 0, as an SQL literal that suits a
    /// column of any type.
    fn number(&self, number: i64) -> String;
    fn keywords(&self) -> &'static Keywords;
    fn for_rows(&self) -> &'static dyn RowSql;
    fn for_own_tables(&self) -> &'static dyn OwnTableSql;
}

/// The fixed pieces of a database's SQL, and two facts about what it can do.
pub struct Keywords {
    /// The clause of a SELECT that takes the weakest row lock which still keeps other writers out.
    pub row_lock: &'static str,
    /// The words between an INSERT's columns and its values that let the INSERT set an id which the
    /// server would otherwise generate.
    pub overriding_id: &'static str,
    /// The equality operator under which NULL equals NULL.
    pub same: &'static str,
    /// An SQL expression for the current time in UTC, to the microsecond.
    pub now: &'static str,
    /// An SQL expression for the current time in UTC, to the millisecond, as the rejects store it.
    pub now_in_ms: &'static str,
    /// An SQL condition that is true if the running transaction is READ COMMITTED.
    pub is_read_committed: &'static str,
    /// An SQL expression for the name that the database server gives itself, such as its host and
    /// port.
    pub own_name: &'static str,
    /// A statement that makes the server parse SQL, for the rest of the transaction, with the
    /// default settings that the user's own SQL client would get. It is meant for SQL that the user
    /// wrote. The field is `None` if the syncer's connections already parse SQL that way.
    pub as_in_a_client: Option<&'static str>,
    /// A statement that makes later queries of the transaction fail if row-level security would
    /// hide rows from them.
    pub refuse_hidden_rows: Option<&'static str>,
    /// Whether the UPDATE from [`RowSql::add`] returns the rows that it wrote. This must be true
    /// for a server whose UPDATE can skip a row without an error, because the returned rows are how
    /// the syncer notices the skipped one.
    pub update_returns_rows: bool,
    /// Whether a write can be told to fail at once when it meets a lock.
    pub can_refuse_to_wait: bool,
}

/// The SQL that finds rows of a user's table by their id, reads them, and adds to them.
pub trait RowSql: Dialect {
    /// Returns SQL for the value of one id column, in a form that lets the server use the index
    /// when it compares the column with that value.
    fn part(&self, column: &IdColumn, part: &Part) -> String;
    /// Returns SQL for the value of one id column, for use in an INSERT.
    fn new_part(&self, column: &IdColumn, part: &Part) -> String {
        self.part(column, part)
    }
    /// Returns the SELECT expression for an id column, in the form that
    /// [`IdType::read`](crate::db::IdType::read) decodes.
    fn selected(&self, column: &IdColumn) -> String;
    /// Returns the SQL condition that a row has one of these ids. It tests only the id columns, and
    /// not the columns that the config fixes to one value for the whole model.
    fn id_in(&self, table: &Keyed, ids: &[&RowId]) -> String;
    /// Returns the maximum number of ids to put in one [`id_in`](Self::id_in) condition. With more,
    /// the server might scan the table instead of using the index.
    fn most_ids(&self, _table: &Keyed) -> usize {
        usize::MAX
    }
    /// Returns the SQL condition that a row's id comes after `id`, or is at most `id`, as `side`
    /// says. Ids are compared in the order of the table's index.
    fn ids_beside(&self, table: &Keyed, id: &RowId, side: Side) -> String;
    /// Rewrites a statement that finds rows by id, so that the server reads the timestamps in those
    /// ids as UTC, and not in the session's time zone.
    fn in_utc(&self, _table: &Keyed, statement: String) -> String {
        statement
    }
    /// Returns the table reference, with any index hint, for a statement that finds rows by id.
    fn by_id(&self, table: &Keyed) -> String {
        table.name.clone()
    }
    /// Returns the SELECT expression for a counter column, in the form that [`Units::read`]
    /// decodes.
    fn stored(&self, column: &str, units: &Units) -> String;
    /// Casts a counter column so that it can be compared with a number. Text that is not a number
    /// may give any value.
    fn as_number(&self, column: &str, units: &Units) -> String;
    /// Casts a floating-point column to the nearest decimal number, so that it can be summed
    /// exactly.
    fn as_decimal(&self, column: &str) -> String;
    /// Returns the UPDATE that applies `addition`. If [`Keywords::update_returns_rows`] is set, the
    /// UPDATE returns the changed columns and then the id of each row that it wrote.
    fn add(&self, table: &Keyed, addition: &Addition) -> String;
    /// Returns the statement that advances a sequence past an id which an INSERT has given
    /// explicitly, so that the sequence does not give out that id later. Returns `None` if the
    /// server does that itself.
    fn pass_number(&self, _numbering: &Numbering, _id: i128) -> Option<String> {
        None
    }
    /// Returns the present time as a value for this column, which holds a time or Unix seconds.
    fn now_for(&self, column: &Column) -> String;
    /// Returns the SELECT expression that gives a time column as a date and time, or NULL. If
    /// `is_instant`, the time is given in UTC.
    fn time_of(&self, column: &str, is_instant: bool) -> String;
}

/// The SQL that creates and writes the ledger and the rejects, and grants the syncer its rights.
pub trait OwnTableSql: Dialect {
    /// Returns the clause that turns an INSERT into an upsert on `key`. The caller appends the
    /// assignments for a row that already exists.
    fn on_duplicate(&self, key: &str) -> String;
    /// Returns the expression by which an upsert's assignment refers to the value that the INSERT
    /// had for `column`.
    fn incoming(&self, column: &str) -> String;
    fn delete_some(&self, table: &str, condition: &str, limit: usize) -> String;
    fn seconds(&self, number: &str) -> String;
    fn seconds_between(&self, from: &str, to: &str) -> String;
    /// Returns the DDL of `counter_ledger` and `counter_rejects`, with these table comments.
    fn create(&self, comments: [String; 2]) -> [String; 2];
    /// Returns the statement that upgrades the table `counter_rejects` from format version 1: it
    /// widens the `row_id` column to fit the longest ids, and sets the table's comment. Returns
    /// `None` if no release created that version on this kind of database.
    fn widen_rejects(&self, _comment: &str) -> Option<String> {
        None
    }
    /// Returns the statements that grant `rights` on a table. Only MySQL's accounts have a `host`.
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

/// The amounts that one UPDATE adds to the counter columns of some rows.
pub struct Addition<'a> {
    pub ids: Vec<&'a RowId>,
    pub changes: Vec<Changes<'a>>,
    /// Further SQL assignments for the UPDATE's SET clause.
    pub also: Vec<String>,
}

/// The amounts to add to one counter column, one for each row. If the column is NULL in a row, the
/// amount is added to 0, except that an amount of 0 leaves it NULL.
pub struct Changes<'a> {
    /// The column's name, quoted for SQL.
    pub column: &'a str,
    pub units: &'a Units,
    /// The amount for each row, in the order of [`Addition::ids`].
    pub amounts: Vec<i128>,
}

/// Which ids [`RowSql::ids_beside`] selects.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    After,
    /// The given id and all ids before it.
    UpTo,
}
