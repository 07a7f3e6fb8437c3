//! This module defines the values that the Redis module and a syncer exchange, and how commands
//! spell them.
//!
//! The module stores [`DeltaId`] and [`Binding`] field by field, so no field of those two can ever
//! be added, moved or removed.

use std::collections::BTreeSet;
use std::fmt;

/// The name of a delta within its model, on every node and in the ledger.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct DeltaId {
    /// A random number that a node draws for each model, anew after every start and role change.
    pub run: u64,
    /// The delta's number within its run, counted from 1.
    pub sequence: u64,
}

impl DeltaId {
    /// Reads an id as `Display` writes it, such as `00000000000000a1-17`.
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
    /// The id by which the ledger recognises a delta that it has settled before.
    pub id: DeltaId,
    /// The sum of the delta's increments.
    pub amount: i64,
}

/// What one node knows of the database that a model belongs to.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Binding {
    /// The random identity that the database keeps in its ledger.
    pub database: u64,
    /// The database's address at the last flush, or at the time of binding if there was no flush.
    pub address: String,
    /// The time of the last flush, or else of the binding, in Unix milliseconds.
    pub flushed_at: i64,
    /// The ids of deltas that were settled lately, newest first. The true database's ledger has
    /// them all, while a stale copy of that database does not.
    pub witnesses: Vec<DeltaId>,
    /// The model's columns that syncers have declared.
    pub columns: BTreeSet<String>,
    /// The time at which the database was last found to lack a witness, in Unix milliseconds.
    pub lost_at: Option<i64>,
}

/// The change that `COUNTER.DRAIN BIND` makes to a model's [`Binding`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Bind {
    /// Binds a model that has no database yet, or adds columns to a model that is already bound to
    /// the syncer's database.
    First,
    /// Notes that the model's database lacks flushes that it had acknowledged.
    Lost,
    /// Takes the model from whichever database has it.
    Moved,
    /// Frees a model that this database has, so that any database may bind it.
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

    /// Reads a [`word`](Self::word), in upper or lower case.
    pub fn parse(word: &[u8]) -> Option<Self> {
        let all = [Self::First, Self::Lost, Self::Moved, Self::None];
        all.into_iter().find(|how| word.eq_ignore_ascii_case(how.word().as_bytes()))
    }
}

/// What a syncer's ACK or FILL says of a counter's column.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Answer {
    /// The syncer has read this value from the column.
    Value(i64),
    /// The counter's row does not exist.
    Missing,
    /// The syncer cannot tell the value, for example because its config lacks the column.
    Unknown,
    /// The syncer has added the leased deltas to the column without reading it.
    Added,
}

impl Answer {
    /// Reads an integer, `MISSING` or `UNKNOWN`, as `Display` writes them.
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

/// A column value that no Redis integer can hold reads as nil, like a missing row.
impl From<i128> for Answer {
    fn from(value: i128) -> Self {
        i64::try_from(value).map_or(Self::Missing, Self::Value)
    }
}

/// Writes the answer as a command's argument. Only a packed ACK can say [`Answer::Added`], so that
/// answer is written as `UNKNOWN`.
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
