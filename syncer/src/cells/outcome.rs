//! This module decides what happens to an amount that should be added to a column. The amount is
//! applied, clamped (cut to fit the column), dropped, kept as a reject, or left pending in Redis.

use std::ops::RangeInclusive;

use serde::Deserialize;

use crate::rejects::Reason;

/// The model's setting for what to do with an amount whose row does not exist.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum OnMissingRow {
    #[default]
    Reject,
    Insert,
    Drop,
}

/// The model's setting for what to do with an amount that would take its column out of range.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum OnOutOfRange {
    #[default]
    Reject,
    Clamp,
}

/// The model's setting for an id that differs from its row's id only in spelling, such as `Bob` for
/// `bob`. The database's collation treats the two as equal. The amount is either kept as a reject
/// or applied to that row.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum OnOtherSpelling {
    #[default]
    Reject,
    Apply,
}

/// The result of looking up a counter's row and column in the database.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Found {
    /// The column's value, and the range of values that its type can hold. A NULL counts as 0.
    Value(i128, RangeInclusive<i128>),
    Missing,
    /// The counter's key names no usable row and column, and inserting a row would not help. The
    /// fields are the reason and the message for the reject.
    Nowhere(Reason, String),
    /// Another transaction has locked the row.
    Locked,
    /// The counter's deltas must stay in Redis for now. Either an earlier reject of the counter
    /// must be retried first, or the counter's column has been dropped or has an unusable type.
    Deferred,
}

/// What a flush, or the retry of a reject, does with the amount that should be added to a counter's
/// column.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Fate {
    Applied,
    Clamped,
    Dropped,
    Rejected(Reason, String),
    /// Another transaction has locked the row, so the amount stays pending.
    Locked,
    /// The amount stays in Redis for now. Either an earlier reject of the counter must be retried
    /// first, or the counter's column has been dropped or has an unusable type.
    Deferred,
}

/// What happens to one counter's amount (such as being applied or rejected), and how that changes
/// the column.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Outcome {
    pub fate: Fate,
    /// The amount that is really added to the column.
    pub change: i128,
    /// The column's value after the change. It is `None` if the row or column does not exist, or
    /// was not read.
    pub value: Option<i128>,
}

pub fn decide(found: Found, amount: i128, missing: OnMissingRow, range: OnOutOfRange) -> Outcome {
    let unchanged = |fate, value| Outcome { fate, change: 0, value };
    match found {
        Found::Locked => unchanged(Fate::Locked, None),
        Found::Deferred => unchanged(Fate::Deferred, None),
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
