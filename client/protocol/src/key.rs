//! This module defines a counter's key: `prefix{model:id}:column`, where the prefix may be empty.

const MAX_PREFIX: usize = 128;
const MAX_NAME: usize = 64;
const MAX_ID: usize = 1_024;
const MAX_KEY: usize = MAX_PREFIX + MAX_ID + 2 * MAX_NAME + "{:}:".len();

/// The number of slots in a Redis cluster.
pub const SLOTS: u16 = 16_384;
/// The text of an error message that says which names [`is_name`] accepts.
pub const NAME_RULE: &str = "a model or column is 1 to 64 of A-Z a-z 0-9 _";
/// The text of an error message that says which row ids [`is_id`] accepts.
pub const ID_RULE: &str = "an id is 1 to 1024 bytes, any but '}'";
/// The text of an error message that says which key prefixes [`is_prefix`] accepts.
pub const PREFIX_RULE: &str = "a prefix is up to 128 bytes, without braces or control characters";

/// Returns whether the bytes are a valid name for a model or a column.
#[inline]
pub fn is_name(name: &[u8]) -> bool {
    (1..=MAX_NAME).contains(&name.len())
        && name.iter().all(|byte| byte.is_ascii_alphanumeric() || *byte == b'_')
}

/// Returns whether the bytes are a valid row id.
#[inline]
pub fn is_id(id: &[u8]) -> bool {
    (1..=MAX_ID).contains(&id.len()) && !id.contains(&b'}')
}

/// Returns whether the bytes are a valid key prefix. The empty prefix is valid.
#[inline]
pub fn is_prefix(prefix: &[u8]) -> bool {
    let is_plain = |text: &str| !text.contains(|c: char| c == '{' || c == '}' || c.is_control());
    prefix.is_empty() || prefix.len() <= MAX_PREFIX && str::from_utf8(prefix).is_ok_and(is_plain)
}

/// The four parts of a counter's key, `prefix{model:id}:column`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Parts<'a> {
    /// The bytes before the key's opening brace, such as `staging:`. A prefix lets several
    /// environments share one Redis, and may be empty.
    pub prefix: &'a [u8],
    /// The model's name, without the prefix.
    pub model: &'a [u8],
    /// The row's id.
    pub id: &'a [u8],
    /// The column's name.
    pub column: &'a [u8],
}

impl<'a> Parts<'a> {
    /// Splits a key of the form `prefix{model:id}:column` into its parts, without checking that
    /// each part is valid.
    #[inline]
    pub fn split(key: &'a [u8]) -> Option<Self> {
        let (prefix, rest) = split_at(key, b'{')?;
        let (model, rest) = split_at(rest, b':')?;
        let (id, rest) = split_at(rest, b'}')?;
        Some(Self { prefix, model, id, column: rest.strip_prefix(b":")? })
    }

    /// Splits a key of the form `prefix{model:id}:column` into its parts. Returns `None` if the key
    /// has another form, or if any part is invalid.
    #[inline]
    pub fn parse(key: &'a [u8]) -> Option<Self> {
        // The length is checked first, because a Redis key can be 512 MB long, and scanning such a
        // key for separators would be slow.
        if key.len() > MAX_KEY {
            return None;
        }
        Self::split(key).filter(|Self { prefix, model, id, column }| {
            is_prefix(prefix) && is_name(model) && is_id(id) && is_name(column)
        })
    }
}

/// Returns the part of a counter's key that names its row, such as `{posts:1}` for
/// `{posts:1}:likes`. If the key is invalid, the result is an unspecified leading part of it.
#[inline]
pub fn row_of(key: &[u8]) -> &[u8] {
    let column = key.iter().rev().take(MAX_NAME + "}:".len()).position(|byte| *byte == b'}');
    &key[..key.len() - column.unwrap_or(0)]
}

/// Returns a model's name as commands and replies spell it: `posts`, or `staging:{posts}` under the
/// prefix `staging:`.
pub fn model_name(prefix: &str, model: &str) -> String {
    if prefix.is_empty() { model.to_owned() } else { format!("{prefix}{{{model}}}") }
}

/// Splits a name that [`model_name`] has built, such as `staging:{posts}`, into its key prefix and
/// its model. Returns `None` if either is invalid. `{posts}` means the same as `posts`.
pub fn split_model_name(name: &[u8]) -> Option<(&str, &str)> {
    let (prefix, model) = match name.strip_suffix(b"}") {
        Some(open) if open.len() <= MAX_KEY => split_at(open, b'{')?,
        _ => (&[][..], name),
    };
    if !is_prefix(prefix) || !is_name(model) {
        return None;
    }
    str::from_utf8(prefix).ok().zip(str::from_utf8(model).ok())
}

/// Joins the parts of a composite id (a row id made of several columns) with commas. Inside a part,
/// a comma becomes `\,` and a backslash becomes `\\`. An id of one part is not escaped.
pub fn join_id(parts: &[impl AsRef<[u8]>]) -> Vec<u8> {
    if let [only] = parts {
        return only.as_ref().to_vec();
    }
    let mut id = Vec::new();
    for part in parts {
        for byte in part.as_ref() {
            if matches!(byte, b',' | b'\\') {
                id.push(b'\\');
            }
            id.push(*byte);
        }
        id.push(b',');
    }
    id.pop();
    id
}

/// Splits a row id of two or more columns at its commas, and removes the escapes that [`join_id`]
/// added. Returns `None` if a backslash is followed by neither a comma nor a backslash.
pub fn split_id(id: &[u8]) -> Option<Vec<Vec<u8>>> {
    let (mut parts, mut bytes) = (vec![Vec::new()], id.iter());
    while let Some(byte) = bytes.next() {
        match byte {
            b',' => parts.push(Vec::new()),
            b'\\' => parts.last_mut()?.push(*bytes.next().filter(|next| b",\\".contains(next))?),
            _ => parts.last_mut()?.push(*byte),
        }
    }
    Some(parts)
}

/// Returns the cluster slot of any Redis key.
pub fn slot_of(key: &[u8]) -> u16 {
    let hashed = match split_at(key, b'{').and_then(|(_, rest)| split_at(rest, b'}')) {
        Some((tag, _)) if !tag.is_empty() => tag,
        _ => key,
    };
    crc16::State::<crc16::XMODEM>::calculate(hashed) % SLOTS
}

/// Returns the bytes before and after the first `separator`.
#[inline]
fn split_at(bytes: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let at = bytes.iter().position(|byte| *byte == separator)?;
    Some((&bytes[..at], &bytes[at + 1..]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_part_of_a_key_has_its_limits() {
        let is_valid = |lengths: [usize; 4]| {
            let [prefix, model, id, column] = lengths.map(|length| "a".repeat(length));
            Parts::parse(format!("{prefix}{{{model}:{id}}}:{column}").as_bytes()).is_some()
        };
        assert!(is_valid([0, 1, 1, 1]) && is_valid([128, 64, 1_024, 64]));
        for lengths in [[129, 1, 1, 1], [0, 65, 1, 1], [0, 1, 1_025, 1], [0, 1, 1, 65]] {
            assert!(!is_valid(lengths), "{lengths:?}");
        }
        for key in ["{:1}:n", "{a:}:n", "{a:1}:", "{a:1}n", "}{a:1}:n", "\n{a:1}:n", "{a-b:1}:n"] {
            assert_eq!(Parts::parse(key.as_bytes()), None, "{key}");
        }
        let parts = Parts { prefix: b"p:", model: b"a", id: b"{:\xff", column: b"n" };
        assert_eq!(Parts::parse(b"p:{a:{:\xff}:n"), Some(parts));
    }

    #[test]
    fn a_model_name_is_read_back() {
        for prefix in ["", "staging:"] {
            let name = model_name(prefix, "posts");
            assert_eq!(split_model_name(name.as_bytes()), Some((prefix, "posts")));
        }
        assert_eq!(split_model_name(b"{posts}"), Some(("", "posts")));
        assert_eq!(split_model_name(b"staging:{posts"), None);
    }

    #[test]
    fn a_composite_id_is_read_back() {
        let parts = [&b"a,b"[..], b"", b"\\"].map(Vec::from);
        assert_eq!(join_id(&parts), br"a\,b,,\\");
        assert_eq!(split_id(&join_id(&parts)).unwrap(), parts);
        assert_eq!(join_id(&["a,b"]), b"a,b");
        assert_eq!(split_id(br"a\b,c"), None);
    }

    #[test]
    fn a_slot_follows_the_hash_tag() {
        assert_eq!(slot_of(b"123456789"), 0x31c3);
        assert_eq!(slot_of(b"p:{123456789}:n"), 0x31c3);
        assert_ne!(slot_of(b"{}a"), slot_of(b"{}b"));
    }
}
