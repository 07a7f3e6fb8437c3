//! This module quotes names and values for MySQL. None gets into a statement in any other way.
//!
//! The syncer uses no prepared statements. The SQL differs from batch to batch, so they would fill
//! the server's cache and cost an extra round trip each. Instead a value is written into the SQL as
//! an integer, a plain word or a hex literal, which mean the same under every `sql_mode` and
//! character set.

pub fn name(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}

pub fn bytes(bytes: &[u8]) -> String {
    format!("X'{}'", hex::encode(bytes))
}

/// Returns `text` as an SQL literal. Plain words are simply quoted, so that they stay readable in
/// the server's logs, and any other text is written in hex.
pub fn text(text: &str) -> String {
    if text.bytes().all(|b| b.is_ascii_alphanumeric() || b"_-:. ".contains(&b)) {
        return format!("'{text}'");
    }
    format!("_utf8mb4 {}", bytes(text.as_bytes()))
}
