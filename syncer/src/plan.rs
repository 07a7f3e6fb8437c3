//! What becomes of an amount that is owed to a column.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum OnMissingRow {
    #[default]
    Reject,
    Insert,
    Drop,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum OnOutOfRange {
    #[default]
    Reject,
    Clamp,
}

/// For a text id that the collation matches to a row that is spelt otherwise.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum OnOtherSpelling {
    #[default]
    Reject,
    Apply,
}

/// Why an amount is in the rejects. The names are part of the stored format.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
#[value(rename_all = "snake_case")]
pub enum Reason {
    MissingRow,
    OutOfRange,
    BadId,
    Refused,
    UnknownColumn,
    UnknownModel,
}

impl Reason {
    pub fn name(self) -> &'static str {
        match self {
            Self::MissingRow => "missing_row",
            Self::OutOfRange => "out_of_range",
            Self::BadId => "bad_id",
            Self::Refused => "refused",
            Self::UnknownColumn => "unknown_column",
            Self::UnknownModel => "unknown_model",
        }
    }
}

/// What the database has for a counter.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Found {
    /// The column's value, where NULL is 0, and the values that its type can hold.
    Value(i128, RangeInclusive<i128>),
    Missing,
    /// There is no such cell, and inserting a row would not make one.
    Nowhere(Reason, String),
    /// Another transaction has the row.
    Locked,
    /// It must wait: for a configured column that is gone or has changed its type, or for a reject.
    HeldUp,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Fate {
    Applied,
    Clamped,
    Dropped,
    Rejected(Reason, String),
    /// This and the next leave the deltas pending.
    Locked,
    HeldUp,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Outcome {
    pub fate: Fate,
    /// What is added to the column.
    pub change: i128,
    /// The column afterwards. `None` if there is no such cell, or it was not read.
    pub value: Option<i128>,
}

pub fn decide(found: Found, amount: i128, missing: OnMissingRow, range: OnOutOfRange) -> Outcome {
    let unchanged = |fate, value| Outcome { fate, change: 0, value };
    match found {
        Found::Locked => unchanged(Fate::Locked, None),
        Found::HeldUp => unchanged(Fate::HeldUp, None),
        Found::Missing | Found::Nowhere(..) if amount == 0 => unchanged(Fate::Applied, None),
        Found::Missing if missing == OnMissingRow::Drop => unchanged(Fate::Dropped, None),
        Found::Missing => {
            unchanged(Fate::Rejected(Reason::MissingRow, "no row has this id".into()), None)
        }
        Found::Nowhere(reason, detail) => unchanged(Fate::Rejected(reason, detail), None),
        Found::Value(old, limits) => {
            let (min, max) = limits.into_inner();
            let wanted = old.saturating_add(amount);
            let new = wanted.clamp(min, max);
            if new != wanted && range == OnOutOfRange::Reject {
                let detail = format!("{old} {amount:+} is outside {min} to {max}");
                return unchanged(Fate::Rejected(Reason::OutOfRange, detail), Some(old));
            }
            let fate = if new == wanted { Fate::Applied } else { Fate::Clamped };
            Outcome { fate, change: new - old, value: Some(new) }
        }
    }
}
