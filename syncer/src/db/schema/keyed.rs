//! This module describes the id columns by which the syncer finds a table's rows, and how a Redis
//! key spells an id. An id may consist of several columns.

use counter_protocol::key::{join_id, split_id};
use itertools::Itertools;
use smallvec::SmallVec;

use super::id::Misfit;
use crate::db::{Comparison, IdType, Part, Row, RowSql};
use crate::error::{Error, Result};

/// The id of a row: one value for each id column.
pub type RowId = SmallVec<[Part; 1]>;

/// A column that the syncer uses to find a row. It is either part of the row's id, or listed in the
/// model's `fixed` setting. That setting limits a model to the rows in which a column has one given
/// value.
#[derive(Clone)]
pub struct IdColumn {
    /// The column's name, quoted for SQL.
    pub name: String,
    pub id_type: IdType,
    /// The piece of SQL that a statement uses to convert a value to this column's type. It is a
    /// type name in PostgreSQL, and a character set and collation in MySQL.
    pub sql_type: String,
    /// The cast, collation and operators with which SQL must compare this column, so that the
    /// server uses the index to find the rows.
    pub comparison: Comparison,
    pub is_partition_key: bool,
    /// The time zone in which statements compare this column, if it stores absolute points in time
    /// as MySQL's TIMESTAMP does. If false, a statement runs in UTC. If true, a statement runs in
    /// the database session's time zone, and converts the UTC time in the id to that zone.
    /// [`Keyed::in_session_zone`] sets this to true.
    pub is_in_session_zone: bool,
}

impl IdColumn {
    pub fn is_instant(&self) -> bool {
        matches!(self.id_type, IdType::DateTime { is_instant: true, .. })
    }

    /// Returns the column's name as SQL, with the cast and collation that a comparison needs in
    /// order to use the column's index.
    pub fn operand(&self) -> String {
        self.comparison.operand(&self.name)
    }

    /// Returns the SQL condition that this column equals `value`, which is an SQL expression.
    pub fn equals(&self, value: &str) -> String {
        self.comparison.equals(&self.name, value)
    }
}

/// A table, together with the index and the columns by which its rows are found.
#[derive(Clone)]
pub struct Keyed {
    /// The table's name, quoted for SQL.
    pub name: String,
    /// The name of the index that finds the rows, quoted for SQL.
    pub index: String,
    /// The id columns, in the order in which a Redis key lists their values.
    pub columns: Vec<IdColumn>,
    /// The order in which the database index lists the id columns, as positions in `columns`. For
    /// example, `[1, 0]` means that the index starts with `columns[1]`.
    pub order: Vec<usize>,
    /// The columns in the model's `fixed` setting, each with its configured value. Only the rows
    /// that have these values belong to the model.
    pub fixed: Vec<(IdColumn, Part)>,
}

impl Keyed {
    /// Returns the names of the id columns, joined by commas.
    pub fn names(&self) -> String {
        self.columns.iter().map(|column| &column.name).join(", ")
    }

    /// Returns the id columns as a comma-separated SQL list. Each has the cast and collation that a
    /// query needs in order to use the table's index.
    pub fn operands(&self) -> String {
        self.columns.iter().map(IdColumn::operand).join(", ")
    }

    /// Returns the ORDER BY list that sorts rows in the order of the index.
    pub fn sort_keys(&self) -> String {
        let columns = self.order.iter().map(|at| &self.columns[*at]);
        columns.map(|column| column.comparison.sort_key(&column.name)).join(", ")
    }

    /// Extends the SQL `condition` so that it matches only rows of this model. The config can limit
    /// a model to the rows in which certain columns have fixed values. This adds a test for each of
    /// those columns.
    pub fn within(&self, sql: &dyn RowSql, condition: String) -> String {
        let fixed = self.fixed.iter().map(|(column, part)| column.equals(&sql.part(column, part)));
        fixed.chain([condition]).join(" AND ")
    }

    /// Parses the id of a Redis key into one value per id column. The error says what is wrong and,
    /// if possible, gives the right spelling.
    pub fn parse(&self, id: &[u8]) -> Result<RowId, String> {
        let advice = |meant: Option<Vec<u8>>| {
            meant.map(|id| format!(": write {}", String::from_utf8_lossy(&id))).unwrap_or_default()
        };
        if let [column] = self.columns.as_slice() {
            let part = column.id_type.parse(id);
            let explain = |Misfit { problem, meant }| format!("the id {problem}{}", advice(meant));
            return part.map(|part| [part].into()).map_err(explain);
        }
        let parts = split_id(id).filter(|parts| parts.len() == self.columns.len()).ok_or_else(|| {
            format!(
                "the id needs {} parts, joined by commas: {}. Inside a part, write \\, for a comma \
                 and \\\\ for a backslash",
                self.columns.len(),
                self.names()
            )
        })?;
        let parsed = || self.columns.iter().zip(&parts).map(|(c, part)| (c, c.id_type.parse(part)));
        let explain = |column: &IdColumn, problem: &str| {
            let meant = parsed().map(|(column, part)| match part {
                Ok(part) => Some(column.id_type.spell(&part)),
                Err(misfit) => misfit.meant,
            });
            let meant = meant.collect::<Option<Vec<_>>>().map(|parts| join_id(&parts));
            format!("the id's {} {problem}{}", column.name, advice(meant))
        };
        parsed().map(|(column, part)| part.map_err(|m| explain(column, m.problem))).collect()
    }

    /// Returns `id` as a Redis key spells it. This is the reverse of [`parse`](Self::parse).
    pub fn spell(&self, id: &RowId) -> Vec<u8> {
        let parts = self.columns.iter().zip(id).map(|(column, part)| column.id_type.spell(part));
        join_id(&parts.collect_vec())
    }

    /// Returns a made-up row id, spelt as in a Redis key, to show to the user as an example.
    pub fn example(&self) -> Vec<u8> {
        join_id(&self.columns.iter().map(|column| column.id_type.example()).collect_vec())
    }

    /// Reads an id from consecutive fields of a result row, starting at position `first`.
    pub fn read(&self, row: &Row, first: usize) -> Result<RowId> {
        let part = |(at, column): (usize, &IdColumn)| {
            let part = row.bytes(first + at)?.and_then(|bytes| column.id_type.read(bytes));
            part.ok_or(Error::Undecodable("an id is malformed"))
        };
        self.columns.iter().enumerate().map(part).collect()
    }

    pub fn compares_loosely(&self) -> bool {
        self.columns.iter().any(|column| column.id_type.compares_loosely())
    }

    /// Returns all columns that are used to find a row. The id columns come first. Then come the
    /// `fixed` columns, which must have a configured value for a row to belong to the model.
    pub fn all_columns(&self) -> impl Iterator<Item = &IdColumn> {
        self.columns.iter().chain(self.fixed.iter().map(|(column, _)| column))
    }

    /// Returns whether a MySQL statement on this table has to switch to UTC. That is the case if it
    /// finds rows by a column of absolute points in time (instants), such as a TIMESTAMP: Redis
    /// keys give such times in UTC, but MySQL would read them in the session's time zone. A column
    /// is ignored if statements convert its times to the session's zone instead.
    pub fn has_instant(&self) -> bool {
        self.all_columns().any(|column| column.is_instant() && !column.is_in_session_zone)
    }

    /// Returns a copy of `self` for building statements that run in the database session's time
    /// zone instead of UTC. Such statements convert the UTC times in row ids to that zone. When
    /// daylight saving time ends, two UTC times have the same local time, so such a statement may
    /// confuse two ids.
    pub fn in_session_zone(&self) -> Self {
        let mut keyed = self.clone();
        let fixed = keyed.fixed.iter_mut().map(|(column, _)| column);
        keyed.columns.iter_mut().chain(fixed).for_each(|column| column.is_in_session_zone = true);
        keyed
    }
}
