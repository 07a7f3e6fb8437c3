//! The only ways that a name or a value gets into a statement.
//!
//! Chunks differ in shape, so prepared statements would fill the server's cache and cost a round
//! trip each. Instead a value is an integer or a hex literal, which no `sql_mode` or character set
//! can read as anything else.

pub fn name(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}

pub fn bytes(bytes: &[u8]) -> String {
    format!("X'{}'", hex::encode(bytes))
}

/// Plain words stay readable in the server's logs.
pub fn text(text: &str) -> String {
    if text.bytes().all(|b| b.is_ascii_alphanumeric() || b"_-:. ".contains(&b)) {
        return format!("'{text}'");
    }
    format!("_utf8mb4 {}", bytes(text.as_bytes()))
}
