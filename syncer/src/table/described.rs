//! This module reads a table's columns and indexes from the database's catalog.

use crate::db::{Column, Dialect, IdColumn, Index, Owner, RowSql, Session, TableName};
use crate::error::{Error, Result};

/// Works out which table a table name from the config refers to. A name such as `shop.posts` means
/// the table `posts` in the database or schema `shop`. The exception is when the current database
/// or schema has a table that is literally called `shop.posts`.
pub async fn resolve(session: &mut Session, text: &str) -> Result<TableName> {
    let (plain, parsed) = (TableName::plain(text), TableName::parse(text));
    let is_plain =
        parsed.schema.is_none() || !session.catalog.columns(session, &plain).await?.is_empty();
    Ok(if is_plain { plain } else { parsed })
}

pub fn find_column<'a>(sql: &dyn Dialect, columns: &'a [Column], name: &str) -> Option<&'a Column> {
    columns.iter().find(|column| sql.fold(&column.name) == sql.fold(name))
}

/// A table's columns and indexes, as the database's catalog lists them.
pub struct Described {
    pub name: TableName,
    pub columns: Vec<Column>,
    /// The indexes that the server will use to find rows, with the primary key first.
    pub indexes: Vec<Index>,
    /// The indexes that the server will not use to find rows, such as invisible or partial ones.
    /// They still matter, because a unique one can refuse a row.
    pub unusable_indexes: Vec<Index>,
    pub sql: &'static dyn RowSql,
}

impl Described {
    /// Reads a table's columns and indexes from the catalog. Returns `None` if there is no such
    /// table.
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

    /// Returns the catalog's description of `id`, which is one of the columns that make up a row's
    /// id.
    pub fn column_of(&self, id: &IdColumn) -> Option<&Column> {
        self.columns.iter().find(|column| self.sql.name(&column.name) == id.name)
    }

    /// Returns the column called `name`, or fails if the table has none. The argument `key` is the
    /// config setting that named the column, for the error message.
    pub fn require(&self, key: &str, name: &str) -> Result<&Column> {
        self.column(name).ok_or_else(|| self.problem(format!("has no {key} column `{name}`")))
    }

    pub fn problem(&self, text: impl AsRef<str>) -> Error {
        Error::Schema(format!("table `{}` {}", self.name, text.as_ref()))
    }
}
