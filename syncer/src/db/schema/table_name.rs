//! A table's name, with its database or schema if that is not the connection's.

use std::fmt;

use itertools::Itertools;

use crate::db::Dialect;

#[derive(Debug, Clone)]
pub struct TableName {
    pub schema: Option<String>,
    pub name: String,
}

impl TableName {
    /// The whole text is the name, also if it has a dot.
    pub fn plain(name: &str) -> Self {
        Self { schema: None, name: name.to_owned() }
    }

    /// A dot between two names parts the schema from the table.
    pub fn parse(text: &str) -> Self {
        match text.split_once('.').filter(|(schema, name)| !schema.is_empty() && !name.is_empty()) {
            Some((schema, name)) => Self { schema: Some(schema.into()), name: name.into() },
            None => Self::plain(text),
        }
    }

    /// Returns the name as SQL.
    pub fn quoted(&self, sql: &dyn Dialect) -> String {
        self.schema.iter().chain([&self.name]).map(|name| sql.name(name)).join(".")
    }
}

impl fmt::Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.schema.iter().chain([&self.name]).format(".").fmt(f)
    }
}
