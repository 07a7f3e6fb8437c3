//! Turning the id in a key into exactly one row.
//!
//! A server may find row 12 for `12abc`, and `abc` for `ABC`. Two spellings of one row would be two
//! caches of one cell, so each row has one spelling: an id is parsed strictly before it is sent,
//! and the id that comes back is compared with it byte for byte.

use std::ops::RangeInclusive;

use uuid::Uuid;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum RowId {
    Integer(i128),
    Bytes(Vec<u8>),
}

#[derive(Debug, Clone)]
pub enum IdType {
    Integer(RangeInclusive<i128>),
    Text {
        max_chars: usize,
        strips_spaces: bool,
        holds_nul: bool,
    },
    Binary(RangeInclusive<usize>),
    /// BINARY(16), written in keys as UUID text.
    PackedUuid,
    /// A type of its own, which reads and writes UUID text.
    NativeUuid,
}

impl IdType {
    pub fn parse(&self, id: &[u8]) -> Result<RowId, &'static str> {
        let text = str::from_utf8(id).ok();
        let uuid = || {
            let uuid =
                Uuid::try_parse_ascii(id).ok().filter(|uuid| uuid.to_string().as_bytes() == id);
            uuid.ok_or("the id is not a UUID in lower case with hyphens")
        };
        let as_is =
            |fits: bool, problem| if fits { Ok(RowId::Bytes(id.to_vec())) } else { Err(problem) };
        match self {
            Self::Integer(range) => {
                let digits = id.strip_prefix(b"-").unwrap_or(id);
                let plain =
                    id == b"0" || digits.first().is_some_and(|digit| (b'1'..=b'9').contains(digit));
                match text.and_then(|text| text.parse().ok()).filter(|_| plain) {
                    Some(number) if range.contains(&number) => Ok(RowId::Integer(number)),
                    Some(_) => Err("the id is outside the range of the id column"),
                    None => Err("the id is not a plain decimal integer"),
                }
            }
            Self::Text { max_chars, strips_spaces, holds_nul } => {
                let text = text.ok_or("the id is not UTF-8")?;
                let fits = text.chars().count() <= *max_chars
                    && !(*strips_spaces && text.ends_with(' '))
                    && (*holds_nul || !text.contains('\0'));
                as_is(fits, "the id column cannot hold this id")
            }
            Self::Binary(lengths) => {
                as_is(lengths.contains(&id.len()), "the id has the wrong length")
            }
            Self::PackedUuid => Ok(RowId::Bytes(uuid()?.as_bytes().to_vec())),
            Self::NativeUuid => uuid().map(|_| RowId::Bytes(id.to_vec())),
        }
    }

    /// The reverse of [`parse`](Self::parse).
    pub fn spell(&self, id: &RowId) -> Vec<u8> {
        match (self, id) {
            (_, RowId::Integer(number)) => number.to_string().into_bytes(),
            (Self::PackedUuid, RowId::Bytes(id)) => {
                Uuid::from_slice(id).map_or(id.clone(), |uuid| uuid.to_string().into_bytes())
            }
            (_, RowId::Bytes(id)) => id.clone(),
        }
    }

    /// Whether the server may match an id to a row that is spelt otherwise.
    pub fn compares_loosely(&self) -> bool {
        matches!(self, Self::Text { .. })
    }

    /// Reads an id as the server sent it. The connection's charset makes text UTF-8.
    pub fn read(&self, bytes: &[u8]) -> Option<RowId> {
        match self {
            Self::Integer(_) => str::from_utf8(bytes).ok()?.parse().ok().map(RowId::Integer),
            _ => Some(RowId::Bytes(bytes.to_vec())),
        }
    }
}
