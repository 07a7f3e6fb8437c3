//! A table's id, which may have several columns, and how a key spells it.

use counter_protocol::key::{join_id, split_id};
use itertools::Itertools;
use smallvec::SmallVec;

use super::id::Misfit;
use crate::db::{Comparison, IdType, Part, Row, RowSql};
use crate::error::{Error, Result};

/// The id of a row: one value for each id column.
pub type RowId = SmallVec<[Part; 1]>;

/// A column that helps to find a row: either a part of the id, or one of the model's `fixed`
/// columns.
#[derive(Clone)]
pub struct IdColumn {
    /// The column's name, quoted for SQL.
    pub name: String,
    pub id_type: IdType,
    /// The SQL fragment with which the dialect converts a value to the column's type.
    pub sql_type: String,
    /// The way in which the index that finds the rows compares this column.
    pub comparison: Comparison,
    pub is_partition_key: bool,
    /// Whether statements convert this column's instants to the session's time zone instead of
    /// running in UTC. [`Keyed::in_session_zone`] sets this.
    pub is_in_session_zone: bool,
}

impl IdColumn {
    pub fn is_instant(&self) -> bool {
        matches!(self.id_type, IdType::DateTime { is_instant: true, .. })
    }

    /// Returns the column's name with the cast and collation that its index needs.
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
    /// The positions in `columns`, sorted into the order in which the index has those columns.
    pub order: Vec<usize>,
    /// The model's `fixed` columns, each with the value that it has in all rows of the model.
    pub fixed: Vec<(IdColumn, Part)>,
}

impl Keyed {
    /// Returns the names of the id columns, joined by commas.
    pub fn names(&self) -> String {
        self.columns.iter().map(|column| &column.name).join(", ")
    }

    /// Returns the id columns with the casts and collations that the index needs, joined by commas.
    pub fn operands(&self) -> String {
        self.columns.iter().map(IdColumn::operand).join(", ")
    }

    /// Returns the ORDER BY list that sorts rows in the order of the index.
    pub fn sort_keys(&self) -> String {
        let columns = self.order.iter().map(|at| &self.columns[*at]);
        columns.map(|column| column.comparison.sort_key(&column.name)).join(", ")
    }

    /// Narrows `condition` to the model's rows, by adding an equality test for each fixed column.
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

    /// Returns the spelling of `id` in a key. This is the reverse of [`parse`](Self::parse).
    pub fn spell(&self, id: &RowId) -> Vec<u8> {
        let parts = self.columns.iter().zip(id).map(|(column, part)| column.id_type.spell(part));
        join_id(&parts.collect_vec())
    }

    /// Returns a made-up id, spelt as in a key.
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

    /// Returns the id columns, followed by the fixed columns.
    pub fn all_columns(&self) -> impl Iterator<Item = &IdColumn> {
        self.columns.iter().chain(self.fixed.iter().map(|(column, _)| column))
    }

    /// Returns whether an id column or a fixed column holds instants that must be compared in UTC.
    /// MySQL compares instants in the session's zone, so its statements then have to switch to UTC.
    pub fn has_instant(&self) -> bool {
        self.all_columns().any(|column| column.is_instant() && !column.is_in_session_zone)
    }

    /// Returns a copy of this table for statements that keep the session's time zone, and convert
    /// the instants in ids to that zone. Such statements may confuse the two instants of a local
    /// time that occurs twice.
    pub fn in_session_zone(&self) -> Self {
        let mut keyed = self.clone();
        let fixed = keyed.fixed.iter_mut().map(|(column, _)| column);
        keyed.columns.iter_mut().chain(fixed).for_each(|column| column.is_in_session_zone = true);
        keyed
    }
}
