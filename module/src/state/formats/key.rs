//! This file converts keys and command arguments to the module's internal names of models.
//! `counter_protocol::key` has the grammar of keys.
//!
//! A key may have a prefix, as in `staging:{posts:1}:likes`. The same table name under two prefixes
//! makes two separate models. The internal name of a model with a prefix is the start of its keys,
//! `staging:{posts`. Commands and replies close the brace: `staging:{posts}`. Without a prefix, the
//! name is just `posts` everywhere.

use std::borrow::Cow;

use counter_protocol::key::{Parts, split_model_name};

use crate::state::{Error, Result, quoted};

/// Validates a whole key and returns its model.
pub fn model_of(key: &[u8]) -> Result<&[u8]> {
    let Parts { prefix, model, .. } =
        Parts::parse(key).ok_or_else(|| Error::BadKey(quoted(key)))?;
    Ok(if prefix.is_empty() { model } else { &key[..prefix.len() + 1 + model.len()] })
}

/// Returns the column of a valid key.
pub(crate) fn column_of(key: &[u8]) -> &str {
    key.rsplit(|b| *b == b':').next().and_then(|column| str::from_utf8(column).ok()).unwrap_or("")
}

/// Converts a model's name in a command, such as `staging:{posts}`, to the module's internal name,
/// `staging:{posts`. Returns `None` if the text is invalid.
pub fn model_named(text: &[u8]) -> Option<&[u8]> {
    let (prefix, model) = split_model_name(text)?;
    if prefix.is_empty() { Some(model.as_bytes()) } else { text.strip_suffix(b"}") }
}

/// Converts a model's internal name to the form that replies use. A name with a prefix gets a
/// closing brace, so `staging:{posts` becomes `staging:{posts}`.
pub fn shown(model: &[u8]) -> Cow<'_, [u8]> {
    if model.contains(&b'{') { [model, b"}"].concat().into() } else { model.into() }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::seeded_tests::{cases, mutate};

    #[test]
    fn a_valid_key_gives_a_model_that_commands_can_name() {
        let (mut valid, mut invalid) = (0, 0);
        cases(|random| {
            let mut part = |limit: usize| {
                "a".repeat(*random.choice(&[1, 2, 3, limit - 1, limit, limit + 1]).unwrap())
            };
            let key = format!("{}{{{}:{}}}:{}", &part(129)[1..], part(64), part(1024), part(64));
            let mut key = key.into_bytes();
            (0..random.u8(..3)).for_each(|_| mutate(random, &mut key));
            let Ok(model) = model_of(&key) else { return invalid += 1 };
            let parts = Parts::split(&key).unwrap();
            assert!(model.starts_with(parts.prefix) && model.ends_with(parts.model));
            assert_eq!(model_named(&shown(model)), Some(model));
            assert_eq!(column_of(&key).as_bytes(), parts.column);
            valid += 1;
        });
        assert!(valid > 0 && invalid > 0);
    }
}
