//! The only ways that a name or a value gets into a statement.

use super::dialect::Sql;
use crate::db::TableName;

pub fn name(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\"").replace('\0', "\u{fffd}"))
}

pub fn table(table: &TableName) -> String {
    table.quoted(&Sql)
}

/// The `E` form reads the same whatever `standard_conforming_strings` is. Text cannot hold NUL, so
/// that is replaced: an id with one has been turned away before.
pub fn text(text: &str) -> String {
    let prefix = if text.contains('\\') { "E" } else { "" };
    let escaped = text.replace('\\', "\\\\").replace('\'', "''").replace('\0', "\u{fffd}");
    format!("{prefix}'{escaped}'")
}

pub fn bytes(bytes: &[u8]) -> String {
    format!("E'\\\\x{}'::bytea", hex::encode(bytes))
}

/// `elements` are as that type writes them.
pub fn array(elements: impl Iterator<Item = String>, element_type: &str) -> String {
    let quoted =
        |element: String| format!("\"{}\"", element.replace('\\', "\\\\").replace('"', "\\\""));
    let elements: Vec<String> = elements.map(quoted).collect();
    format!("{}::{element_type}[]", text(&format!("{{{}}}", elements.join(","))))
}

/// What follows FROM to find, as `s`, the sequences that the table's defaults draw from.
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
