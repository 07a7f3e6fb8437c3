//! This module defines the error type of the connections and of the client.

/// Why a call failed. Except for [`OutcomeUnknown`](Self::OutcomeUnknown), nothing was counted.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A model, id or column breaks the key grammar.
    #[error("invalid counter key: {0}")]
    InvalidKey(&'static str),
    /// The URL cannot be used. The message never quotes it, as it may hold a password.
    #[error("invalid URL: {0}")]
    InvalidUrl(String),
    /// No server could take the command in time.
    #[error("Redis is unavailable: {0}")]
    Unavailable(String),
    /// The write was sent but not answered, so sending it again may count twice.
    #[error("the outcome of the write is unknown: it may or may not have been applied ({0})")]
    OutcomeUnknown(String),
    /// The increment would have crossed its minimum or maximum.
    #[error("the increment would take the value {value} across its bound")]
    #[non_exhaustive]
    Bound {
        /// The counter's value, which did not change.
        value: i64,
    },
    /// The counter did not have the value that `Set::if_equal` demanded.
    #[error("the counter has the value {value}, and not the one that was expected")]
    #[non_exhaustive]
    Mismatch {
        /// The counter's value, which did not change.
        value: i64,
    },
    /// A bounded increment or a set found that the row does not exist.
    #[error("the counter's row does not exist")]
    NoRow,
    /// A bounded increment or a set needs the column value, and no syncer delivered it in time.
    #[error("the counter's column could not be loaded: check the syncer")]
    NotLoaded,
    /// Redis sent an error reply that no other variant covers.
    #[error("Redis refused: {code} {message}")]
    Refused {
        /// The reply's first word, such as `LIMIT`, `OOM`, `WRONGTYPE` or `NOPERM`.
        code: String,
        /// The rest of the reply.
        message: String,
    },
    /// The reply to a read had an unknown shape.
    #[error("unexpected reply: {0}")]
    UnexpectedReply(String),
}

const NO_MODULE: &str = "the counter module is not loaded, or is too old: \
                         add `loadmodule /path/to/libcounter.so` to redis.conf";

impl Error {
    pub(crate) fn from_reply(code: &str, message: Option<&str>) -> Self {
        let message = message.unwrap_or_default().to_owned();
        let value = message
            .strip_prefix("the value ")
            .and_then(|rest| rest.split(' ').next()?.parse().ok());
        match (code, value) {
            ("BOUND", Some(value)) => Self::Bound { value },
            ("MISMATCH", Some(value)) => Self::Mismatch { value },
            ("NOROW", _) => Self::NoRow,
            ("COLD", _) => Self::NotLoaded,
            ("ERR", _) if message.starts_with("unknown command 'COUNTER.") => {
                Self::Refused { code: code.to_owned(), message: NO_MODULE.to_owned() }
            }
            _ => Self::Refused { code: code.to_owned(), message },
        }
    }
}
