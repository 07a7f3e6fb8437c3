//! The key grammar: `prefix{model:id}:column`.
//!
//! A model under another prefix is another model. Inside the module its name is the start of its
//! keys, such as `staging:{posts`, or without a prefix just `posts`. Commands and replies close the
//! brace: `staging:{posts}`.

use std::borrow::Cow;

use counter_protocol::key::{Parts, split_model_name};

use super::{Error, quoted};

/// The longest id that a syncer of version 0.1.0 can read.
const SHORT_ID: usize = 191;

/// Validates a whole key and returns its model.
pub fn model_of(key: &[u8]) -> Result<&[u8], Error> {
    let Parts { prefix, model, .. } =
        Parts::parse(key).ok_or_else(|| Error::BadKey(quoted(key)))?;
    Ok(if prefix.is_empty() { model } else { &key[..prefix.len() + 1 + model.len()] })
}

/// Returns the column of a valid key.
pub(super) fn column_of(key: &[u8]) -> &str {
    key.rsplit(|b| *b == b':').next().and_then(|column| str::from_utf8(column).ok()).unwrap_or("")
}

/// Whether a valid key's id is too long for a syncer of version 0.1.0.
pub(super) fn has_long_id(key: &[u8]) -> bool {
    key.len() > SHORT_ID && Parts::split(key).is_some_and(|parts| parts.id.len() > SHORT_ID)
}

/// The model that a command names.
pub fn model_named(text: &[u8]) -> Option<&[u8]> {
    let (prefix, model) = split_model_name(text)?;
    if prefix.is_empty() { Some(model.as_bytes()) } else { text.strip_suffix(b"}") }
}

/// A model as replies name it.
pub fn shown(model: &[u8]) -> Cow<'_, [u8]> {
    if model.contains(&b'{') { [model, b"}"].concat().into() } else { model.into() }
}
