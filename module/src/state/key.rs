//! The key grammar: `{model:id}:column`.

use super::{Error, quoted};

/// Whether this can be a model or column name.
pub fn valid_name(name: &[u8]) -> bool {
    (1..=64).contains(&name.len()) && name.iter().all(|b| b.is_ascii_alphanumeric() || *b == b'_')
}

/// Whether this can be a row id.
pub fn valid_id(id: &[u8]) -> bool {
    (1..=191).contains(&id.len()) && !id.contains(&b'}')
}

/// Validates a whole key and returns its model.
pub fn model_of(key: &[u8]) -> Result<&[u8], Error> {
    let parse = || {
        let (model, rest) = split(key.strip_prefix(b"{")?, b':', 64)?;
        let (id, rest) = split(rest, b'}', 191)?;
        let column = rest.strip_prefix(b":")?;
        (valid_name(model) && valid_id(id) && valid_name(column)).then_some(model)
    };
    parse().ok_or_else(|| Error::BadKey(quoted(key)))
}

fn split(bytes: &[u8], separator: u8, max_head: usize) -> Option<(&[u8], &[u8])> {
    let at = bytes.iter().take(max_head + 1).position(|b| *b == separator)?;
    Some((&bytes[..at], &bytes[at + 1..]))
}
