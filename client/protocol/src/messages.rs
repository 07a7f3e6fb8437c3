//! This module defines the values that the Redis module and a syncer exchange, and how those values
//! are written in commands and replies.
//!
//! The Redis module serializes [`DeltaId`] and [`Binding`] field by field, and later releases must
//! still read that data. So never add, move or remove a field of those two types.

use std::collections::BTreeSet;
use std::fmt;

/// The id of a delta, which is unique within the delta's model. Every Redis node and the ledger
/// know the delta by this same id.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct DeltaId {
    /// A random number that keeps the delta ids of different Redis nodes apart. A node picks one
    /// for each model, and picks again whenever it starts or changes between primary and replica.
    pub run: u64,
    /// The delta's serial number among the deltas that have the same `run`, counted from 1.
    pub sequence: u64,
}

impl DeltaId {
    /// Parses a delta id in the form that `Display` writes, such as `00000000000000a1-17`.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let (run, sequence) = short_text(text, 40)?.split_once('-')?;
        Some(Self { run: u64::from_str_radix(run, 16).ok()?, sequence: sequence.parse().ok()? })
    }
}

impl fmt::Display for DeltaId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}-{}", self.run, self.sequence)
    }
}

/// An amount that must be added to a counter's column exactly once.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Delta {
    /// The delta's id. The ledger records it when the delta is applied or rejected, so that a later
    /// flush of the same delta is skipped.
    pub id: DeltaId,
    /// The sum of the delta's increments.
    pub amount: i64,
}

/// A Redis node's record of which database a model belongs to. It keeps a syncer of another
/// database, such as a staging copy, from taking the model's deltas.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Binding {
    /// The random number that identifies the database. The database stores it in its ledger.
    pub database: u64,
    /// The database's address at the time of the model's last flush. Before any flush, this is its
    /// address when the model was assigned to it.
    pub address: String,
    /// The time of the model's last flush, in Unix milliseconds. Before any flush, this is the time
    /// at which the model was assigned to the database.
    pub flushed_at: i64,
    /// The ids of a few recently flushed deltas, newest first. They reveal an outdated copy of the
    /// database: the real database's ledger has all these ids, while the copy's ledger does not.
    pub witnesses: Vec<DeltaId>,
    /// The names of the model's counter columns, as syncers have reported them to this node.
    pub columns: BTreeSet<String>,
    /// When a syncer last found that the database had lost committed flushes, in Unix milliseconds.
    /// The sign of such a loss is that the ledger lacks an id in `witnesses`.
    pub lost_at: Option<i64>,
}

/// The change that the command `COUNTER.DRAIN BIND` makes to a model's [`Binding`], which is
/// Redis's record of the database that the model belongs to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Bind {
    /// Assigns the model to the syncer's database, if the model belongs to no database yet. If it
    /// already belongs to that database, this only adds to the model's list of columns.
    First,
    /// Records that the model's database has lost flushes that it had reported as committed.
    Lost,
    /// Assigns the model to the syncer's database, even if it belongs to another database now.
    Moved,
    /// Removes the model's assignment to the syncer's database, so that any database may claim the
    /// model.
    None,
}

impl Bind {
    /// Returns the word that follows `BIND` in the command.
    pub fn word(self) -> &'static str {
        match self {
            Self::First => "FIRST",
            Self::Lost => "LOST",
            Self::Moved => "MOVED",
            Self::None => "NONE",
        }
    }

    /// Parses the word that follows `BIND` in the command, in upper or lower case. This is the
    /// reverse of [`word`](Self::word).
    pub fn parse(word: &[u8]) -> Option<Self> {
        let all = [Self::First, Self::Lost, Self::Moved, Self::None];
        all.into_iter().find(|how| word.eq_ignore_ascii_case(how.word().as_bytes()))
    }
}

/// What a syncer reports to Redis about a counter's column, after a flush (with `COUNTER.ACK`) or
/// after a load (with `COUNTER.FILL`).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Answer {
    /// The syncer has read this value from the column.
    Value(i64),
    /// The counter's row does not exist.
    Missing,
    /// The syncer cannot tell the value, for example because its config lacks the column.
    Unknown,
    /// The syncer's flush has added the counter's deltas to the column, but has not read the
    /// column's new value.
    Added,
}

impl Answer {
    /// Parses a command argument that is an integer, `MISSING` or `UNKNOWN`. These are the forms
    /// that `Display` writes.
    pub fn parse(word: &[u8]) -> Option<Self> {
        if word.eq_ignore_ascii_case(b"MISSING") {
            Some(Self::Missing)
        } else if word.eq_ignore_ascii_case(b"UNKNOWN") {
            Some(Self::Unknown)
        } else {
            short_text(word, 20)?.parse().ok().map(Self::Value)
        }
    }
}

/// Converts a column's value to an answer. A value that does not fit in 64 bits cannot be a Redis
/// integer, so it is reported as a missing row, and reads of the counter return nil.
impl From<i128> for Answer {
    fn from(value: i128) -> Self {
        i64::try_from(value).map_or(Self::Missing, Self::Value)
    }
}

/// Writes the answer as a text argument of a command. [`Answer::Added`] has no text form, and is
/// written as `UNKNOWN`. Only the binary form of `COUNTER.ACK` can express that answer.
impl fmt::Display for Answer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Value(value) => value.fmt(f),
            Self::Missing => f.write_str("MISSING"),
            Self::Unknown | Self::Added => f.write_str("UNKNOWN"),
        }
    }
}

/// Returns the bytes as text, unless there are more than `max_len` of them or they are not UTF-8.
fn short_text(bytes: &[u8], max_len: usize) -> Option<&str> {
    if bytes.len() > max_len { None } else { str::from_utf8(bytes).ok() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_word_is_read_back() {
        let id = DeltaId { run: 0xa1, sequence: 17 };
        assert_eq!(id.to_string(), "00000000000000a1-17");
        assert_eq!(DeltaId::parse(id.to_string().as_bytes()), Some(id));
        for how in [Bind::First, Bind::Lost, Bind::Moved, Bind::None] {
            assert_eq!(Bind::parse(how.word().to_lowercase().as_bytes()), Some(how));
        }
        for answer in [Answer::Value(i64::MIN), Answer::Missing, Answer::Unknown] {
            assert_eq!(Answer::parse(answer.to_string().as_bytes()), Some(answer));
        }
        assert_eq!(Answer::from(i128::from(u64::MAX)), Answer::Missing);
    }
}
