//! This module checks that the ACL key patterns of a syncer's user allow the counters that its
//! commands touch. Redis cannot check this itself, because those commands declare no keys.

use crate::ffi::{Access, Context, User};
use crate::state::{Error, Permits, Result, State, model_of, quoted, shown};

/// Bytes that no real ACL key pattern contains, so that only a wildcard matches them. If a user may
/// access a key with these bytes in some part, the user is taken to be allowed any text there.
const ANYTHING: &[u8] = b"\x01\x02\x03\x04\x05";

/// The ACL key patterns of the user who sent the running command.
pub struct Patterns {
    /// The user whose patterns are checked, or `None` if every key is allowed.
    user: Option<User>,
    access: Access,
    /// The text that every key of one model starts with, such as `{posts:`. It is set once a check
    /// has shown that the user may access all of that model's keys. Later keys that start with this
    /// text need no check of their own.
    whole_model: Option<Vec<u8>>,
}

/// Returns the text that every key of the model starts with, such as `{posts` or `staging:{posts`.
fn key_start(model: &[u8]) -> Vec<u8> {
    if model.contains(&b'{') { model.to_vec() } else { [b"{", model].concat() }
}

impl Patterns {
    pub fn of(ctx: Context, access: Access) -> Self {
        let user = ctx.user().filter(|user| !user.may(access, ANYTHING));
        Self { user, access, whole_model: None }
    }

    fn matches(&self, parts: &[&[u8]]) -> bool {
        self.user.as_ref().is_none_or(|user| user.may(self.access, &parts.concat()))
    }

    fn covers_whole(&mut self, model: &[u8]) -> bool {
        let start = [&key_start(model)[..], b":"].concat();
        let is_covered = self.matches(&[&start, ANYTHING, b"}:", ANYTHING]);
        if is_covered {
            self.whole_model = Some(start);
        }
        is_covered
    }

    /// Returns whether the user's ACL key patterns allow the model's counters for at least one of
    /// `columns`. If `columns` is empty, it is enough that they allow the key `{model}:deadlines`,
    /// which tracks when the model's rows expire.
    fn covers_some(&mut self, model: &[u8], columns: &[&str]) -> bool {
        let start = key_start(model);
        self.covers_whole(model)
            || columns.iter().any(|column| self.matches(&[&start, b":1}:", column.as_bytes()]))
            || columns.is_empty() && self.matches(&[&start, b"}:deadlines"])
    }

    pub fn require_model(&mut self, model: &[u8], columns: &[&str]) -> Result {
        if self.covers_some(model, columns) {
            return Ok(());
        }
        Err(Error::Forbidden("model", quoted(&shown(model))))
    }

    pub fn require_keys<'k>(&mut self, mut keys: impl Iterator<Item = &'k [u8]>) -> Result {
        if self.user.is_none() {
            return Ok(());
        }
        keys.find(|key| !self.key(key)).map_or(Ok(()), |k| Err(Error::Forbidden("key", quoted(k))))
    }
}

impl Permits for Patterns {
    fn model(&mut self, state: &State, model: &[u8]) -> bool {
        let declared = || state.bindings().get(model).into_iter().flat_map(|b| &b.columns);
        self.user.is_none()
            || self.covers_some(model, &declared().map(String::as_str).collect::<Vec<_>>())
    }

    #[inline]
    fn key(&mut self, key: &[u8]) -> bool {
        self.user.is_none()
            || self.whole_model.as_ref().is_some_and(|start| key.starts_with(start))
            || model_of(key).is_ok_and(|model| self.covers_whole(model))
            || self.matches(&[key])
    }
}
