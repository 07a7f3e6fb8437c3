//! This module quotes names and values for MySQL. Every name or value in the syncer's SQL
//! statements goes through it.
//!
//! The syncer uses no prepared statements. The SQL differs from batch to batch, so prepared
//! statements would fill the server's cache and cost an extra round trip each. Instead a value is
//! written into the SQL as an integer, a quoted plain word or a hex literal. These forms mean the
//! same under every `sql_mode` and character set.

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
