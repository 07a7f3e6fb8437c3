//! This module represents a table's name, which may be qualified by a schema (in MySQL, a database)
//! other than the connection's default.

use std::fmt;

use itertools::Itertools;

use crate::db::Dialect;

/// The unquoted name of a table, with an optional schema (in MySQL, a database).
#[derive(Debug, Clone)]
pub struct TableName {
    pub schema: Option<String>,
    pub name: String,
}

impl TableName {
    /// Makes a table name without a schema. A dot in `name` is treated as part of the name.
    pub fn plain(name: &str) -> Self {
        Self { schema: None, name: name.to_owned() }
    }

    /// Parses `schema.table`, or a table's name alone.
    pub fn parse(text: &str) -> Self {
        match text.split_once('.').filter(|(schema, name)| !schema.is_empty() && !name.is_empty()) {
            Some((schema, name)) => Self { schema: Some(schema.into()), name: name.into() },
            None => Self::plain(text),
        }
    }

    /// Returns the name, quoted for SQL.
    pub fn quoted(&self, sql: &dyn Dialect) -> String {
        self.schema.iter().chain([&self.name]).map(|name| sql.name(name)).join(".")
    }
}

impl fmt::Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.schema.iter().chain([&self.name]).format(".").fmt(f)
    }
}
