//! This module defines the types that an id column can have, and how a value of each type is spelt
//! in a Redis key.
//!
//! A database may find row 12 when asked for `12abc`, and row `abc` when asked for `ABC`. If two
//! keys could name the same row and column, Redis would cache that value twice, and the copies
//! could disagree. So each id has only one valid spelling. An id is parsed strictly before it is
//! sent to the database, and the id of the row that comes back is compared with it byte for byte.

use std::ops::RangeInclusive;

use jiff::civil::DateTime;
use uuid::Uuid;

/// The value of one id column.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Part {
    Integer(i128),
    Bytes(Vec<u8>),
}

/// The type of an id column, which decides how a Redis key spells the column's values.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum IdType {
    Integer(RangeInclusive<i128>),
    /// A boolean. Redis keys spell it as 1 or 0, as they would if the column were a small integer.
    Boolean,
    Text {
        max_chars: usize,
        strips_spaces: bool,
        holds_nul: bool,
    },
    Binary(RangeInclusive<usize>),
    /// A UUID stored as BINARY(16), which Redis keys spell as UUID text. `swapped` means that the
    /// column stores the UUID's time fields in swapped order, as MySQL's `UUID_TO_BIN(id, 1)` does.
    PackedUuid {
        swapped: bool,
    },
    /// The database's own UUID type, which reads and writes UUID text.
    NativeUuid,
    Date,
    /// A date and time that keeps `digits` fractional digits of a second. `is_instant` is true for
    /// a type that stores an absolute point in time, such as MySQL's TIMESTAMP or PostgreSQL's
    /// `timestamptz`. Redis keys then spell the time in UTC.
    DateTime {
        digits: usize,
        is_instant: bool,
    },
    /// An SQL enum, with its members in their declared order.
    Enum(Vec<String>),
}

/// The reason why an id in a Redis key is not a valid value for the table's id column.
pub struct Misfit {
    pub problem: &'static str,
    /// The correct spelling of the value that was probably meant, if one can be guessed.
    pub meant: Option<Vec<u8>>,
}

fn misfit(problem: &'static str) -> Misfit {
    Misfit { problem, meant: None }
}

/// Checks the spelling of an id. Returns the id if `given` equals the correct spelling in `right`.
/// Otherwise returns an error with the message `problem`, and with `right` as a suggestion.
fn exactly(given: &[u8], right: Option<String>, problem: &'static str) -> Result<Part, Misfit> {
    match right.map(String::into_bytes) {
        Some(right) if right == given => Ok(Part::Bytes(right)),
        meant => Err(Misfit { problem, meant }),
    }
}

/// Strips trailing zeros from a time's fraction of a second, and the point if no digit is left.
fn without_trailing_zeros(time: &str) -> &str {
    if time.contains('.') { time.trim_end_matches('0').trim_end_matches('.') } else { time }
}

/// Parses a date and time. Years before 1 are refused, as not every server writes them with four
/// digits.
fn civil_time(text: Option<&str>) -> Option<DateTime> {
    let time = text?.trim_end_matches(['Z', 'z']).parse::<DateTime>().ok();
    time.filter(|time| time.year() >= 1)
}

impl IdType {
    pub fn parse(&self, id: &[u8]) -> Result<Part, Misfit> {
        let text = str::from_utf8(id).ok();
        let uuid = || {
            let uuid = Uuid::try_parse_ascii(id).ok();
            let problem = "is not a UUID in lower case with hyphens";
            exactly(id, uuid.map(|uuid| uuid.to_string()), problem)
                .map(|_| uuid.unwrap_or_default())
        };
        let as_is = |fits: bool, problem| {
            if fits { Ok(Part::Bytes(id.to_vec())) } else { Err(misfit(problem)) }
        };
        match self {
            Self::Integer(range) => {
                let digits = id.strip_prefix(b"-").unwrap_or(id);
                let plain =
                    id == b"0" || digits.first().is_some_and(|digit| (b'1'..=b'9').contains(digit));
                let number = text.and_then(|text| text.parse::<i128>().ok());
                match number {
                    Some(number) if plain && range.contains(&number) => Ok(Part::Integer(number)),
                    Some(_) if plain => Err(misfit("is outside the range of its column")),
                    _ => Err(Misfit {
                        problem: "is not a plain decimal integer",
                        meant: number.map(|number| number.to_string().into_bytes()),
                    }),
                }
            }
            Self::Boolean => {
                let flag = match id.to_ascii_lowercase().as_slice() {
                    b"1" | b"t" | b"true" => Some(1),
                    b"0" | b"f" | b"false" => Some(0),
                    _ => None,
                };
                exactly(id, flag.map(|flag| flag.to_string()), "is not 1 or 0")?;
                Ok(Part::Integer(flag.unwrap_or_default()))
            }
            Self::Text { max_chars, strips_spaces, holds_nul } => {
                let text = text.ok_or(misfit("is not UTF-8"))?;
                let fits = text.chars().count() <= *max_chars
                    && !(*strips_spaces && text.ends_with(' '))
                    && (*holds_nul || !text.contains('\0'));
                as_is(fits, "is a text that its column cannot hold")
            }
            Self::Binary(lengths) => as_is(lengths.contains(&id.len()), "has the wrong length"),
            Self::PackedUuid { swapped } => {
                let b = uuid()?.into_bytes();
                let time_first = || [&b[6..8], &b[4..6], &b[..4], &b[8..]].concat();
                Ok(Part::Bytes(if *swapped { time_first() } else { b.to_vec() }))
            }
            Self::NativeUuid => uuid().map(|_| Part::Bytes(id.to_vec())),
            Self::Date => {
                let date = civil_time(text).map(|time| time.date().to_string());
                exactly(id, date, "is not a date written as YYYY-MM-DD")
            }
            Self::DateTime { digits, .. } => {
                let spelt = civil_time(text).map(|time| {
                    let fraction = format!("{:09}", time.subsec_nanosecond());
                    let time = format!("{}.{}", time.strftime("%F %T"), &fraction[..*digits]);
                    without_trailing_zeros(&time).to_owned()
                });
                exactly(id, spelt, "is not a time of its column, written as YYYY-MM-DD HH:MM:SS")
            }
            Self::Enum(members) => {
                let exact = members.iter().find(|member| member.as_bytes() == id);
                let near = || members.iter().find(|m| m.as_bytes().eq_ignore_ascii_case(id));
                exactly(id, exact.or_else(near).cloned(), "is not a member of its enum")
            }
        }
    }

    /// Returns the value of one id column (`part`) as a Redis key spells it. This is the reverse of
    /// [`parse`](Self::parse).
    pub fn spell(&self, part: &Part) -> Vec<u8> {
        match (self, part) {
            (_, Part::Integer(number)) => number.to_string().into_bytes(),
            (Self::PackedUuid { swapped }, Part::Bytes(b)) if b.len() == 16 => {
                let time_last = || [&b[4..8], &b[2..4], &b[..2], &b[8..]].concat();
                let uuid = Uuid::from_slice(&if *swapped { time_last() } else { b.clone() });
                uuid.unwrap_or_default().to_string().into_bytes()
            }
            (_, Part::Bytes(id)) => id.clone(),
        }
    }

    /// Returns whether the server may match an id to a row whose id is spelt differently, as when a
    /// collation ignores case.
    pub fn compares_loosely(&self) -> bool {
        matches!(self, Self::Text { .. })
    }

    /// Decodes an id value from a query result. Text arrives as UTF-8, the connection's charset.
    pub fn read(&self, bytes: &[u8]) -> Option<Part> {
        let text = || str::from_utf8(bytes).ok();
        match self {
            Self::Integer(_) | Self::Boolean => text()?.parse().ok().map(Part::Integer),
            Self::DateTime { .. } => Some(Part::Bytes(without_trailing_zeros(text()?).into())),
            _ => Some(Part::Bytes(bytes.to_vec())),
        }
    }

    /// Returns a made-up value of this type, spelt as in a Redis key, to show as an example. A real
    /// id from the table is not used, because it could be a secret, such as an API key.
    pub fn example(&self) -> String {
        let today = || jiff::Timestamp::now().strftime("%F").to_string();
        match self {
            Self::Integer(range) => 42.clamp(*range.start(), *range.end()).to_string(),
            Self::Boolean => "1".into(),
            Self::Text { max_chars, .. } => "text".chars().take(*max_chars).collect(),
            Self::Binary(lengths) => "b".repeat(4.clamp(*lengths.start(), *lengths.end())),
            Self::PackedUuid { .. } | Self::NativeUuid => {
                "0b5e7c1a-3f42-4d6e-9a80-12c4e6f8a0b2".into()
            }
            Self::Date => today(),
            Self::DateTime { .. } => today() + " 13:00:00",
            Self::Enum(members) => members.first().cloned().unwrap_or_default(),
        }
    }
}
