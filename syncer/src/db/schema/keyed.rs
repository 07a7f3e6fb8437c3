//! A table's id, which may have several columns, and how a key spells it.

use counter_protocol::key::{join_id, split_id};
use itertools::Itertools;
use smallvec::SmallVec;

use super::id::Misfit;
use crate::db::{Comparison, IdType, Part, Row, RowSql};
use crate::error::{Error, Result};

/// A part for each id column.
pub type RowId = SmallVec<[Part; 1]>;

/// A column that is part of an id, or that is fixed.
#[derive(Clone)]
pub struct IdColumn {
    /// Quoted.
    pub name: String,
    pub id_type: IdType,
    /// See [`Column::sql_type`](super::Column::sql_type).
    pub sql_type: String,
    /// That of the index which finds the rows.
    pub comparison: Comparison,
    pub is_partition_key: bool,
    /// See [`Keyed::in_session_zone`].
    pub is_in_session_zone: bool,
}

impl IdColumn {
    pub fn is_instant(&self) -> bool {
        matches!(self.id_type, IdType::DateTime { is_instant: true, .. })
    }

    /// See [`Comparison::operand`].
    pub fn operand(&self) -> String {
        self.comparison.operand(&self.name)
    }

    /// The condition that it has the value, which is SQL.
    pub fn equals(&self, value: &str) -> String {
        self.comparison.equals(&self.name, value)
    }
}

/// A table, and how its rows are found.
#[derive(Clone)]
pub struct Keyed {
    /// This and the next are quoted.
    pub name: String,
    pub index: String,
    /// In the order of a key's parts.
    pub columns: Vec<IdColumn>,
    /// The positions of those columns, in the order of the index.
    pub order: Vec<usize>,
    /// Further columns, each with the value that it has in all rows of the model.
    pub fixed: Vec<(IdColumn, Part)>,
}

impl Keyed {
    /// The names of the id columns, with commas.
    pub fn names(&self) -> String {
        self.columns.iter().map(|column| &column.name).join(", ")
    }

    /// The id columns as the index compares them, with commas.
    pub fn operands(&self) -> String {
        self.columns.iter().map(IdColumn::operand).join(", ")
    }

    /// What to sort by, to get the rows in the order of the index.
    pub fn sort_keys(&self) -> String {
        let columns = self.order.iter().map(|at| &self.columns[*at]);
        columns.map(|column| column.comparison.sort_key(&column.name)).join(", ")
    }

    /// Narrows a condition to the model's rows, by adding one for each fixed column.
    pub fn within(&self, sql: &dyn RowSql, condition: String) -> String {
        let fixed = self.fixed.iter().map(|(column, part)| column.equals(&sql.part(column, part)));
        fixed.chain([condition]).join(" AND ")
    }

    /// The error says what is wrong, and if it can, the right spelling.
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

    /// The reverse of [`parse`](Self::parse).
    pub fn spell(&self, id: &RowId) -> Vec<u8> {
        let parts = self.columns.iter().zip(id).map(|(column, part)| column.id_type.spell(part));
        join_id(&parts.collect_vec())
    }

    /// A made-up id, as a key spells it.
    pub fn example(&self) -> Vec<u8> {
        join_id(&self.columns.iter().map(|column| column.id_type.example()).collect_vec())
    }

    /// The id whose first part is that field of the row.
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

    /// The id columns, and then the fixed ones.
    pub fn all_columns(&self) -> impl Iterator<Item = &IdColumn> {
        self.columns.iter().chain(self.fixed.iter().map(|(column, _)| column))
    }

    /// Whether a statement that names its rows must run in UTC, on a server that compares instants in
    /// the session's zone.
    pub fn has_instant(&self) -> bool {
        self.all_columns().any(|column| column.is_instant() && !column.is_in_session_zone)
    }

    /// The same table, for statements that keep the session's zone and convert their instants
    /// instead. Those may confuse the two instants of a local time that occurs twice.
    pub fn in_session_zone(&self) -> Self {
        let mut keyed = self.clone();
        let fixed = keyed.fixed.iter_mut().map(|(column, _)| column);
        keyed.columns.iter_mut().chain(fixed).for_each(|column| column.is_in_session_zone = true);
        keyed
    }
}
