//! This module defines the traits for the SQL that differs between databases. [`Dialect`] quotes
//! names and values. It also gives access to [`RowSql`] for the user's rows, and to [`OwnTableSql`]
//! for the syncer's own tables.

use crate::db::{Column, IdColumn, Keyed, Numbering, Part, RowId, TableName, Units};

/// A database's rules for quoting names and values in SQL. The syncer uses these methods for every
/// name and value that it puts into a statement.
pub trait Dialect: Sync {
    fn name(&self, name: &str) -> String;
    /// Normalizes a name, so that two names which the server treats as the same compare equal.
    fn fold(&self, name: &str) -> String;
    fn text(&self, text: &str) -> String;
    fn bytes(&self, bytes: &[u8]) -> String;
    /// Formats an integer from the config as an SQL literal that the server accepts for a column of
    /// any type. A boolean from the config is passed as 1 or 0.
    fn number(&self, number: i64) -> String;
    fn keywords(&self) -> &'static Keywords;
    fn for_rows(&self) -> &'static dyn RowSql;
    fn for_own_tables(&self) -> &'static dyn OwnTableSql;
}

/// The keywords and short SQL fragments that differ between databases, and two flags for features
/// that only some databases have.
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
    /// An SQL expression for the current time in UTC, to the millisecond. That is the precision of
    /// the times in the rejects table.
    pub now_in_ms: &'static str,
    /// An SQL condition that is true if the running transaction is READ COMMITTED.
    pub is_read_committed: &'static str,
    /// An SQL expression for the name that the database server gives itself, such as its host and
    /// port.
    pub own_name: &'static str,
    /// A statement that restores the server's default settings for parsing SQL, until the
    /// transaction ends. The syncer needs it for SQL that the user wrote, so that this SQL means
    /// the same as in the user's own SQL client. The field is `None` if the syncer's connections
    /// already use those defaults.
    pub as_in_a_client: Option<&'static str>,
    /// A statement that makes later queries of the transaction fail if row-level security would
    /// hide rows from them.
    pub refuse_hidden_rows: Option<&'static str>,
    /// Whether the UPDATE that [`RowSql::add`] builds returns the rows that it wrote. Some servers
    /// can skip a row in an UPDATE without giving an error. For them this must be true, because the
    /// syncer detects a skipped row by its absence from the returned rows.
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
    /// Returns the SQL condition that a row has one of these ids. The condition tests only the id
    /// columns. If the config limits the model to rows with `fixed` values in other columns, the
    /// caller must add those tests.
    fn id_in(&self, table: &Keyed, ids: &[&RowId]) -> String;
    /// Returns the maximum number of ids to put in one [`id_in`](Self::id_in) condition. With more,
    /// the server might scan the table instead of using the index.
    fn most_ids(&self, _table: &Keyed) -> usize {
        usize::MAX
    }
    /// Returns an SQL condition that compares a row's id with `id`, in the order of the table's
    /// index. With `Side::After` it matches the rows after `id`. With `Side::UpTo` it matches the
    /// rows up to and including `id`.
    fn ids_beside(&self, table: &Keyed, id: &RowId, side: Side) -> String;
    /// Rewrites a statement that finds rows by id, so that the server reads the timestamps in those
    /// ids as UTC, and not in the session's time zone.
    fn in_utc(&self, _table: &Keyed, statement: String) -> String {
        statement
    }
    /// Returns the SQL that names the table in a statement that finds rows by id. It may include a
    /// hint that tells the server which index to use.
    fn by_id(&self, table: &Keyed) -> String {
        table.name.clone()
    }
    /// Returns the SELECT expression for a counter column, in the form that [`Units::read`]
    /// decodes.
    fn stored(&self, column: &str, units: &Units) -> String;
    /// Returns SQL that casts a counter column so that it can be compared with a number. If the
    /// column has text that is not a number, the cast may give any value.
    fn as_number(&self, column: &str, units: &Units) -> String;
    /// Returns SQL that casts a floating-point column to the nearest decimal number, so that its
    /// values can be summed exactly.
    fn as_decimal(&self, column: &str) -> String;
    /// Returns the UPDATE that adds the amounts in `addition` to their counter columns. If
    /// [`Keywords::update_returns_rows`] is set, the UPDATE also returns each row that it wrote:
    /// first the changed columns, then the id.
    fn add(&self, table: &Keyed, addition: &Addition) -> String;
    /// Returns the statement that advances a sequence past a given id. It is needed after an INSERT
    /// has set that id explicitly, or the sequence would later generate the same id again. Returns
    /// `None` if the server advances the sequence by itself.
    fn pass_number(&self, _numbering: &Numbering, _id: i128) -> Option<String> {
        None
    }
    /// Returns an SQL expression for the current time, in the form that `column` stores: a date, a
    /// timestamp or a number of Unix seconds.
    fn now_for(&self, column: &Column) -> String;
    /// Returns the SELECT expression that reads a time column as a date and time, or as NULL.
    /// `is_instant` says that the column stores absolute points in time, as MySQL's TIMESTAMP does.
    /// The expression then gives the time in UTC.
    fn time_of(&self, column: &str, is_instant: bool) -> String;
}

/// The SQL that creates and writes the syncer's own tables (the ledger and the rejects table), and
/// that grants the syncer's database user its privileges.
pub trait OwnTableSql: Dialect {
    /// Returns the clause that turns an INSERT into an upsert on `key`. The caller appends the
    /// assignments for a row that already exists.
    fn on_duplicate(&self, key: &str) -> String;
    /// Returns the SQL by which an upsert refers to the value that it tried to insert into
    /// `column`. The assignments that update an existing row can use this expression.
    fn incoming(&self, column: &str) -> String;
    fn delete_some(&self, table: &str, condition: &str, limit: usize) -> String;
    fn seconds(&self, number: &str) -> String;
    fn seconds_between(&self, from: &str, to: &str) -> String;
    /// Returns the statements that create the tables `counter_ledger` and `counter_rejects`.
    /// `comments` has the SQL comment for each of the two tables.
    fn create(&self, comments: [String; 2]) -> [String; 2];
    /// Returns the statement that upgrades the table `counter_rejects` from format version 1: it
    /// widens the `row_id` column to fit the longest ids, and sets the table's comment. Returns
    /// `None` if no release created that version on this kind of database.
    fn widen_rejects(&self, _comment: &str) -> Option<String> {
        None
    }
    /// Returns the statements that grant the privileges in `rights` on a table to `user`. `host` is
    /// the host part of a MySQL account, and PostgreSQL ignores it.
    fn grant(&self, rights: &str, table: &TableName, user: &str, host: &str) -> Vec<String>;
    /// Returns the GRANT that lets a database user refer to the types of a table's columns, as a
    /// cast does. Returns `None` if no grant is needed.
    fn grant_for_types(&self, _table: &TableName, _user: &str) -> Option<String> {
        None
    }
    /// Returns any further GRANT that a database user needs to add rows to a table, besides the
    /// INSERT privilege. In PostgreSQL, the user must also be allowed to use the table's sequences.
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

/// The amounts to add to one counter column, one amount for each row. A NULL in the column is
/// treated as 0. But if a row's amount is 0, its NULL stays NULL.
pub struct Changes<'a> {
    /// The column's name, quoted for SQL.
    pub column: &'a str,
    pub units: &'a Units,
    /// The amount for each row, in the order of [`Addition::ids`].
    pub amounts: Vec<i128>,
}

/// The side of a given id on which [`RowSql::ids_beside`] selects rows, in the order of the table's
/// index.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    After,
    /// The given id and all ids before it.
    UpTo,
}
