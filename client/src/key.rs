//! This module defines row ids and counter keys. The client validates both before it sends them to
//! Redis.

use std::fmt;
use std::str::FromStr;

use counter_protocol::key::{self, Parts};

use crate::Error;

/// A row's id, made from an integer, text, bytes or a `bool`. An id of several columns is made from
/// a tuple of such values.
///
/// ```
/// let key = counter_client::Key::new("hits", ("/a,b", "2026-12-20"), "count").unwrap();
/// assert_eq!(key.id(), br"/a\,b,2026-12-20");
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Id(Vec<u8>);

macro_rules! id_from {
    ($($source:ty),* => |$id:ident| $bytes:expr) => {$(
        impl From<$source> for Id {
            fn from($id: $source) -> Self {
                Self($bytes)
            }
        }
    )*};
}

id_from!(i32, u32, i64, u64, usize => |id| id.to_string().into_bytes());
id_from!(&str, &String, String => |id| id.as_bytes().to_vec());
id_from!(&[u8], Vec<u8> => |id| id.to_vec());
id_from!(bool => |flag| vec![b'0' + u8::from(flag)]);

macro_rules! id_from_tuple {
    ($(($($kind:ident $part:ident),+))*) => {$(
        impl<$($kind: Into<Id>),+> From<($($kind),+)> for Id {
            fn from(($($part),+): ($($kind),+)) -> Self {
                Self(key::join_id(&[$($part.into().0),+]))
            }
        }
    )*};
}

id_from_tuple! {
    (A a, B b)
    (A a, B b, C c)
    (A a, B b, C c, D d)
    (A a, B b, C c, D d, E e)
    (A a, B b, C c, D d, E e, F f)
}

impl Id {
    pub(crate) fn checked(&self) -> Result<&[u8], Error> {
        if key::is_id(&self.0) { Ok(&self.0) } else { Err(Error::InvalidKey(key::ID_RULE)) }
    }
}

pub(crate) fn checked_name(name: &str) -> Result<&[u8], Error> {
    let name = name.as_bytes();
    if key::is_name(name) { Ok(name) } else { Err(Error::InvalidKey(key::NAME_RULE)) }
}

/// Returns the prefix if it is valid.
pub(crate) fn checked_prefix(prefix: &str) -> Result<&str, Error> {
    let is_valid = key::is_prefix(prefix.as_bytes());
    if is_valid { Ok(prefix) } else { Err(Error::InvalidKey(key::PREFIX_RULE)) }
}

/// A valid counter key, without the [prefix](crate::Client::with_prefix): `{model:id}:column`.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Key {
    bytes: Vec<u8>,
    id_at: usize,
    column_at: usize,
}

impl Key {
    /// Builds a key from its parts.
    ///
    /// ```
    /// let key = counter_client::Key::new("problems", 1001, "like_count").unwrap();
    /// assert_eq!(key.to_string(), "{problems:1001}:like_count");
    /// ```
    pub fn new(model: &str, id: impl Into<Id>, column: &str) -> Result<Self, Error> {
        let id = id.into();
        let bytes = [b"{", checked_name(model)?, b":", id.checked()?, b"}:", checked_name(column)?]
            .concat();
        Ok(Self { id_at: model.len() + 2, column_at: bytes.len() - column.len(), bytes })
    }

    /// Parses a key of the form `{model:id}:column`, without a prefix.
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        if let Some(Parts { prefix: [], model, id, column }) = Parts::split(bytes)
            && let (Ok(model), Ok(column)) = (str::from_utf8(model), str::from_utf8(column))
        {
            return Self::new(model, id, column);
        }
        Err(Error::InvalidKey("the form is {model:id}:column"))
    }

    /// Returns the model's name.
    pub fn model(&self) -> &str {
        str::from_utf8(&self.bytes[1..self.id_at - 1]).unwrap_or_default()
    }

    /// Returns the row's id.
    pub fn id(&self) -> &[u8] {
        &self.bytes[self.id_at..self.column_at - 2]
    }

    /// Returns the column's name.
    pub fn column(&self) -> &str {
        str::from_utf8(&self.bytes[self.column_at..]).unwrap_or_default()
    }

    /// Returns the key as Redis stores it, but without any prefix.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }
}

impl FromStr for Key {
    type Err = Error;

    fn from_str(key: &str) -> Result<Self, Error> {
        Self::parse(key.as_bytes())
    }
}

/// Writes the key with every byte that is not printable ASCII escaped, so that it is safe to log.
impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.bytes.escape_ascii().fmt(f)
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Key({self})")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_client_takes_the_same_keys_as_the_module() {
        let long = format!("{{{}:{}}}:{}", "a".repeat(64), "1".repeat(1_024), "b".repeat(64));
        for key in ["{a:1}:b", &long].map(str::as_bytes) {
            for at in 0..key.len() {
                for put in [&b""[..], b"aa", b"{", b"}", b":", b"-", b"\0", b"\xff"] {
                    let bytes = [&key[..at], put, &key[at + 1..]].concat();
                    let (ours, theirs) = (Key::parse(&bytes).ok(), Parts::parse(&bytes));
                    assert_eq!(
                        ours.as_ref().map(|k| (
                            k.model().as_bytes(),
                            k.id(),
                            k.column().as_bytes()
                        )),
                        theirs.filter(|p| p.prefix.is_empty()).map(|p| (p.model, p.id, p.column))
                    );
                }
            }
        }
    }
}
