//! The key grammar: `prefix{model:id}:column`.
//!
//! A model under another prefix is another model. Inside the module its name is the start of its
//! keys, such as `staging:{posts`, or without a prefix just `posts`. Commands and replies close the
//! brace: `staging:{posts}`.

use std::borrow::Cow;

use super::{Error, quoted};

const MAX_PREFIX: usize = 128;
const MAX_ID: usize = 1_024;
/// The longest id that a syncer of version 0.1.0 can read.
const SHORT_ID: usize = 191;

/// Whether this can be a model or column name.
pub fn valid_name(name: &[u8]) -> bool {
    (1..=64).contains(&name.len()) && name.iter().all(|b| b.is_ascii_alphanumeric() || *b == b'_')
}

/// Whether this can be a row id.
pub fn valid_id(id: &[u8]) -> bool {
    (1..=MAX_ID).contains(&id.len()) && !id.contains(&b'}')
}

/// Parts a key into its prefix, which may be empty, and what follows the opening brace.
pub fn after_prefix(key: &[u8]) -> Option<(&[u8], &[u8])> {
    let (prefix, rest) = split(key, b'{', MAX_PREFIX)?;
    let is_valid = |text: &str| !text.contains(|c: char| c == '}' || c.is_control());
    (prefix.is_empty() || str::from_utf8(prefix).is_ok_and(is_valid)).then_some((prefix, rest))
}

/// Validates a whole key and returns its model.
pub fn model_of(key: &[u8]) -> Result<&[u8], Error> {
    let parse = || {
        let (prefix, rest) = after_prefix(key)?;
        let (name, rest) = split(rest, b':', 64)?;
        let (id, rest) = split(rest, b'}', MAX_ID)?;
        let column = rest.strip_prefix(b":")?;
        let model = if prefix.is_empty() { name } else { &key[..prefix.len() + 1 + name.len()] };
        (valid_name(name) && valid_id(id) && valid_name(column)).then_some(model)
    };
    parse().ok_or_else(|| Error::BadKey(quoted(key)))
}

/// The column of a valid key.
pub(super) fn column_of(key: &[u8]) -> &str {
    key.rsplit(|b| *b == b':').next().and_then(|column| str::from_utf8(column).ok()).unwrap_or("")
}

/// Whether a valid key's id is too long for a syncer of version 0.1.0.
pub(super) fn has_long_id(key: &[u8]) -> bool {
    let id = || split(split(after_prefix(key)?.1, b':', 64)?.1, b'}', MAX_ID);
    key.len() > SHORT_ID && id().is_some_and(|(id, _)| id.len() > SHORT_ID)
}

/// The model that a command names.
pub fn model_named(text: &[u8]) -> Option<&[u8]> {
    let Some(open) = text.strip_suffix(b"}") else { return valid_name(text).then_some(text) };
    let (prefix, name) = after_prefix(open)?;
    valid_name(name).then_some(if prefix.is_empty() { name } else { open })
}

/// A model as replies name it.
pub fn shown(model: &[u8]) -> Cow<'_, [u8]> {
    if model.contains(&b'{') { [model, b"}"].concat().into() } else { model.into() }
}

fn split(bytes: &[u8], separator: u8, max_head: usize) -> Option<(&[u8], &[u8])> {
    let at = bytes.iter().take(max_head + 1).position(|b| *b == separator)?;
    Some((&bytes[..at], &bytes[at + 1..]))
}
