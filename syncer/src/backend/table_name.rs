//! A table's name, with its database or schema if that is not the connection's.

use std::fmt;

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

    pub fn quoted(&self, quote: impl Fn(&str) -> String) -> String {
        let schema = self.schema.as_ref().map(|schema| quote(schema) + ".");
        schema.unwrap_or_default() + &quote(&self.name)
    }
}

impl fmt::Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.quoted(str::to_owned).fmt(f)
    }
}
