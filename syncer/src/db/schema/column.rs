//! A column, in the terms that the syncer cares about.

use std::ops::RangeInclusive;

use crate::db::{Comparison, IdType};

#[derive(PartialEq, Eq)]
pub struct Column {
    pub name: String,
    /// Its type, for messages.
    pub full_type: String,
    /// What its dialect needs to write a value of this type.
    pub sql_type: String,
    pub kind: Kind,
    /// `None` if it cannot be an id.
    pub id_type: Option<IdType>,
    /// How its type is compared. An index may need another way.
    pub comparison: Comparison,
    pub origin: Origin,
    pub preset: Preset,
    /// An INSERT must name it.
    pub needs_value: bool,
    /// `SELECT *` leaves it out.
    pub is_invisible: bool,
    /// Every UPDATE sets it to the time, unless that assigns it.
    pub is_auto_timestamp: bool,
    /// The table is partitioned by it, and the dialect needs to know.
    pub is_partition_key: bool,
}

#[derive(Clone, PartialEq, Eq)]
pub enum Kind {
    Integer(RangeInclusive<i128>),
    /// A column that can hold fractions. Any text column can.
    Number(Storage, Size),
    Date,
    /// A date and a time with no zone.
    LocalTime,
    Instant,
    Enum,
    Other,
}

/// How a column keeps its number.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Storage {
    Integer,
    Decimal,
    Single,
    Double,
    Text,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Size {
    /// How many in all, and how many of them after the point, if the type says so.
    pub digits: Option<(u32, i32)>,
    pub is_unsigned: bool,
}

/// Where a column's values come from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    Application,
    /// The server numbers the rows, unless an INSERT gives the number.
    Sequence,
    Expression,
}

/// What a column gets from an INSERT that does not name it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Preset {
    /// NULL, if the column allows that.
    Nothing,
    /// The same value in every row.
    Constant,
    /// The next number of a sequence, or of AUTO_INCREMENT.
    Number,
    /// The value of some other expression.
    Computed,
}

impl Kind {
    pub fn signed(bits: u32) -> Self {
        Self::Integer(-(1 << (bits - 1))..=(1 << (bits - 1)) - 1)
    }

    /// The id type of a number, a date or a time, which keeps this many `digits` of a second.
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

    /// Whether its type is a numeric one.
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
    /// The `scale` to propose. `None` for a column that needs none, or cannot be a counter.
    pub fn natural_scale(&self) -> Option<u32> {
        let Kind::Number(storage, size) = self.kind else { return None };
        Some(match (storage, size.digits) {
            // More would leave too little of a counter's 64 bits for the whole part.
            (_, Some((_, after_point))) => after_point.clamp(0, 9) as u32,
            (Storage::Text, _) => 0,
            (Storage::Single, _) => 2,
            _ => 6,
        })
    }
}
