//! This module defines the error type that this crate and the Rust client share.

/// The reason why a call to Redis failed. After any error except
/// [`OutcomeUnknown`](Self::OutcomeUnknown), the call has certainly not changed a counter.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The model, id or column is not valid in a counter's key, `{model:id}:column`.
    #[error("invalid counter key: {0}")]
    InvalidKey(&'static str),
    /// The URL cannot be used. The message never quotes it, as it may hold a password.
    #[error("invalid URL: {0}")]
    InvalidUrl(String),
    /// No server could take the command in time.
    #[error("Redis is unavailable: {0}")]
    Unavailable(String),
    /// The write was sent, but Redis did not answer. It may have been applied, so sending it again
    /// may count it twice.
    #[error("the outcome of the write is unknown: it may or may not have been applied ({0})")]
    OutcomeUnknown(String),
    /// The increment was refused, because it would have taken the counter below the minimum or
    /// above the maximum that the caller gave.
    #[error("the increment would take the value {value} across its bound")]
    #[non_exhaustive]
    Bound {
        /// The counter's value, which did not change.
        value: i64,
    },
    /// A call to set the counter was refused, because the counter did not have the value that the
    /// caller gave to `Set::if_equal`.
    #[error("the counter has the value {value}, and not the one that was expected")]
    #[non_exhaustive]
    Mismatch {
        /// The counter's value, which did not change.
        value: i64,
    },
    /// The counter's row does not exist in the database. Only a call that needs the current value
    /// fails in this way: setting the counter, or an increment with a minimum or maximum.
    #[error("the counter's row does not exist")]
    NoRow,
    /// No syncer loaded the counter's column from the database in time. Only a call that needs the
    /// current value fails in this way: setting the counter, or an increment with a minimum or
    /// maximum.
    #[error("the counter's column could not be loaded: check the syncer")]
    NotLoaded,
    /// Redis sent an error reply that no other variant covers.
    #[error("Redis refused: {code} {message}")]
    Refused {
        /// The reply's first word, such as `LIMIT`, `OOM`, `WRONGTYPE` or `NOPERM`.
        code: String,
        /// The text of the error reply after its first word.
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
