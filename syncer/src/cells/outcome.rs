//! This module decides what becomes of an amount that is to be added to a column: whether it is
//! applied, clamped, dropped, rejected or left pending.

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

/// The model's setting for what to do with a text id that the collation matches to a row with
/// another spelling, such as `Bob` for `bob`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum OnOtherSpelling {
    #[default]
    Reject,
    Apply,
}

/// What the database has for a counter.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Found {
    /// The column's value, where NULL is 0, and the values that its type can hold.
    Value(i128, RangeInclusive<i128>),
    Missing,
    /// The counter's key names no usable row and column, and inserting a row would not help. The
    /// fields are the reason and the message for the reject.
    Nowhere(Reason, String),
    /// Another transaction has locked the row.
    Locked,
    /// The counter's deltas must stay in Redis for now: either an earlier reject of the counter
    /// must be retried first, or its configured column is gone or has an unusable type.
    Deferred,
}

/// What a flush, or the retry of a reject, does with the amount that a counter is owed.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Fate {
    Applied,
    Clamped,
    Dropped,
    Rejected(Reason, String),
    /// Another transaction has locked the row, so the amount stays pending.
    Locked,
    /// The amount stays in Redis for now: either an earlier reject of the counter must be retried
    /// first, or its configured column is gone or has an unusable type.
    Deferred,
}

/// The fate of one amount, and its effect on the column.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Outcome {
    pub fate: Fate,
    /// The amount that is really added to the column.
    pub change: i128,
    /// The column's value after the change, or `None` if there is no such cell or it was not read.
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
