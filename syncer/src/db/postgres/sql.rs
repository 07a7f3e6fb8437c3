//! This module quotes names and values for PostgreSQL. Every name or value in the syncer's SQL
//! statements goes through it.

use super::dialect::Sql;
use crate::db::TableName;

pub fn name(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\"").replace('\0', "\u{fffd}"))
}

pub fn table(table: &TableName) -> String {
    table.quoted(&Sql)
}

/// Returns `text` as an SQL literal. Text with a backslash uses the `E'...'` form, which means the
/// same whether `standard_conforming_strings` is on or off. PostgreSQL's text cannot contain NUL,
/// so NUL is replaced by U+FFFD. That never alters a row's id, because an id with a NUL is refused
/// before it gets here.
pub fn text(text: &str) -> String {
    let prefix = if text.contains('\\') { "E" } else { "" };
    let escaped = text.replace('\\', "\\\\").replace('\'', "''").replace('\0', "\u{fffd}");
    format!("{prefix}'{escaped}'")
}

pub fn bytes(bytes: &[u8]) -> String {
    format!("E'\\\\x{}'::bytea", hex::encode(bytes))
}

/// Returns an array literal of `element_type`. Each element must be in that type's text form.
pub fn array(elements: impl Iterator<Item = String>, element_type: &str) -> String {
    let quoted =
        |element: String| format!("\"{}\"", element.replace('\\', "\\\\").replace('"', "\\\""));
    let elements: Vec<String> = elements.map(quoted).collect();
    format!("{}::{element_type}[]", text(&format!("{{{}}}", elements.join(","))))
}

/// Returns the tables and the WHERE clause of a query, to be put after the word FROM. The query
/// finds the sequences that the column defaults of the table `of` use. The sequences have the alias
/// `s`.
pub fn sequences_of(of: &TableName) -> String {
    format!(
        "pg_attrdef as a join pg_depend on classid = 'pg_attrdef'::regclass and objid = a.oid \
         join pg_class as s on s.oid = refobjid and s.relkind = 'S' where adrelid = {}::regclass",
        text(&table(of))
    )
}

/// Wraps PL/pgSQL in a DO statement.
pub fn block(body: &str) -> String {
    if body.contains('$') { format!("DO {}", text(body)) } else { format!("DO $$ {body} $$") }
}
