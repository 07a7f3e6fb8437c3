//! Quotes names and values for MySQL. Nothing gets into a statement in any other way.
//!
//! Batches differ in shape, so prepared statements would fill the server's cache and cost a round
//! trip each. Instead a value is written as an integer, a plain word or a hex literal, which no
//! `sql_mode` or character set can read as anything else.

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
