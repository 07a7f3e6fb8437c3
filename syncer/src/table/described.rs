//! A table as its catalog describes it.

use crate::db::{Column, Dialect, IdColumn, Index, Owner, RowSql, Session, TableName};
use crate::error::{Error, Result};

/// The table that the config means. A name with a dot is that of a table in another database or
/// schema, unless a table here has that very name.
pub async fn resolve(session: &mut Session, text: &str) -> Result<TableName> {
    let (plain, parsed) = (TableName::plain(text), TableName::parse(text));
    let is_plain =
        parsed.schema.is_none() || !session.catalog.columns(session, &plain).await?.is_empty();
    Ok(if is_plain { plain } else { parsed })
}

pub fn find_column<'a>(sql: &dyn Dialect, columns: &'a [Column], name: &str) -> Option<&'a Column> {
    columns.iter().find(|column| sql.fold(&column.name) == sql.fold(name))
}

pub struct Described {
    pub name: TableName,
    pub columns: Vec<Column>,
    /// Those that the server will use, the primary key first.
    pub indexes: Vec<Index>,
    /// The others, which can still refuse a row.
    pub unusable_indexes: Vec<Index>,
    pub sql: &'static dyn RowSql,
}

impl Described {
    /// `None` if there is no such table.
    pub async fn read(session: &mut Session, table: &str) -> Result<Option<Self>> {
        let (name, catalog) = (resolve(session, table).await?, session.catalog);
        if catalog.comment(session, &name, Owner::Application).await?.is_none() {
            return Ok(None);
        }
        let columns = catalog.columns(session, &name).await?;
        let indexes = catalog.indexes(session, &name).await?;
        let (indexes, unusable_indexes) = indexes.into_iter().partition(|index| index.is_usable);
        Ok(Some(Self { name, columns, indexes, unusable_indexes, sql: session.sql.for_rows() }))
    }

    pub fn column(&self, name: &str) -> Option<&Column> {
        find_column(self.sql, &self.columns, name)
    }

    /// The column that a part of the id is kept in.
    pub fn column_of(&self, id: &IdColumn) -> Option<&Column> {
        self.columns.iter().find(|column| self.sql.name(&column.name) == id.name)
    }

    /// The column that a key of the config names.
    pub fn require(&self, key: &str, name: &str) -> Result<&Column> {
        self.column(name).ok_or_else(|| self.problem(format!("has no {key} column `{name}`")))
    }

    pub fn problem(&self, text: impl AsRef<str>) -> Error {
        Error::Schema(format!("table `{}` {}", self.name, text.as_ref()))
    }
}
