//! This module lists the reasons for which a delta can be rejected.

use serde::Serialize;

/// Why an amount is in the rejects.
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
    /// The reasons that often go away by themselves, so the syncer retries their rejects
    /// automatically. A missing row may be about to commit, and an unknown column about to be
    /// configured.
    pub const RETRIED: [Self; 2] = [Self::MissingRow, Self::UnknownColumn];
    pub const ALL: [Self; 6] = {
        use Reason::*;
        [MissingRow, OutOfRange, BadId, Refused, UnknownColumn, UnknownModel]
    };

    /// Returns the word that stands for this reason in the table `counter_rejects`. The words are
    /// part of that table's stored format, so they must not change.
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
