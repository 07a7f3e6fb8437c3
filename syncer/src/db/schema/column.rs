//! This module describes a table's column in terms that suit both MySQL and PostgreSQL.

use std::ops::RangeInclusive;

use crate::db::{Comparison, IdType};

/// A column of a table, with the facts about it that the syncer needs.
#[derive(PartialEq, Eq)]
pub struct Column {
    pub name: String,
    /// The column's type as the server prints it, for messages.
    pub full_type: String,
    /// The piece of SQL that a statement uses to convert a value to this column's type. It is a
    /// type name in PostgreSQL, and a character set and collation in MySQL.
    pub sql_type: String,
    pub kind: Kind,
    /// The type that the column's values have as part of a row's id. It is `None` if the syncer
    /// does not support ids in a column of this SQL type.
    pub id_type: Option<IdType>,
    /// The cast and operators that SQL uses by default to compare values of the column's type. A
    /// query may have to name different ones to use a particular index on the column.
    pub comparison: Comparison,
    pub origin: Origin,
    pub preset: Preset,
    /// Whether an INSERT must give this column a value.
    pub needs_value: bool,
    /// Whether `SELECT *` leaves this column out.
    pub is_invisible: bool,
    /// Whether every UPDATE that does not assign this column sets it to the current time.
    pub is_auto_timestamp: bool,
    /// Whether the table is partitioned by this column. Only PostgreSQL reports and needs this.
    pub is_partition_key: bool,
}

/// The family of SQL types that a column belongs to.
#[derive(Clone, PartialEq, Eq)]
pub enum Kind {
    Integer(RangeInclusive<i128>),
    /// A column that can store a number but has no integer type: a decimal, a floating-point or a
    /// text column. Text is included because it can store a number as digits.
    Number(Storage, Size),
    Date,
    /// A date and a time with no zone.
    LocalTime,
    Instant,
    Enum,
    Other,
}

/// The way in which a column stores its number.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Storage {
    Integer,
    Decimal,
    Single,
    Double,
    Text,
}

/// The declared precision and sign of a numeric column.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Size {
    /// The total number of digits, and the number of digits after the decimal point, if the type
    /// declares them. For DECIMAL(10, 2) this is `(10, 2)`.
    pub digits: Option<(u32, i32)>,
    pub is_unsigned: bool,
}

/// Where a column's values come from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    Application,
    /// The server generates the value from a sequence or AUTO_INCREMENT, unless the INSERT gives
    /// one.
    Sequence,
    Expression,
}

/// The value that a column gets when an INSERT leaves it out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Preset {
    /// The column has no default, so it gets NULL if it allows NULL.
    Nothing,
    /// The column gets the same default value in every row.
    Constant,
    /// The column gets the next number of a sequence, or of AUTO_INCREMENT.
    Number,
    /// The column gets the result of some other expression, such as `now()`.
    Computed,
}

impl Kind {
    pub fn signed(bits: u32) -> Self {
        Self::Integer(-(1 << (bits - 1))..=(1 << (bits - 1)) - 1)
    }

    /// Returns the type that this column's values have as part of a row's id. This handles only
    /// whole numbers, dates and times, and returns `None` for any other kind of column. `digits` is
    /// the number of fractional digits of a second that a time column keeps.
    pub fn id_type(&self, digits: usize) -> Option<IdType> {
        match self {
            Self::Integer(range) => Some(IdType::Integer(range.clone())),
            Self::Number(
                Storage::Decimal,
                Size { digits: Some((all @ ..=38, 0)), is_unsigned },
            ) => {
                let max = 10_i128.pow(*all) - 1;
                Some(IdType::Integer(if *is_unsigned { 0 } else { -max }..=max))
            }
            Self::Date => Some(IdType::Date),
            Self::LocalTime => Some(IdType::DateTime { digits, is_instant: false }),
            Self::Instant => Some(IdType::DateTime { digits, is_instant: true }),
            _ => None,
        }
    }

    /// Returns whether the SQL type is numeric. It returns false for a text column, even if the
    /// text is a number.
    pub fn is_number(&self) -> bool {
        !matches!(self, Self::Number(Storage::Text, _))
            && matches!(self, Self::Integer(_) | Self::Number(..))
    }

    pub fn integer_range(&self) -> Option<RangeInclusive<i128>> {
        match self {
            Self::Integer(range) => Some(range.clone()),
            _ => None,
        }
    }
}

impl Column {
    /// Returns the value to suggest for this column's `scale` setting in the config. The scale is
    /// the number of decimal places that a counter keeps. Returns `None` if the column needs no
    /// scale, or cannot be a counter.
    pub fn natural_scale(&self) -> Option<u32> {
        let Kind::Number(storage, size) = self.kind else { return None };
        Some(match (storage, size.digits) {
            // The suggestion is at most 9 decimal places. A counter stores the digits before and
            // after the point in one 64-bit integer, so more places would leave too few digits
            // before the point.
            (_, Some((_, after_point))) => after_point.clamp(0, 9) as u32,
            (Storage::Text, _) => 0,
            (Storage::Single, _) => 2,
            _ => 6,
        })
    }
}
