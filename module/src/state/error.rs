//! This module defines the error replies.

use super::Cap;

/// The result of anything that can end in an error reply.
pub type Result<T = (), E = Error> = std::result::Result<T, E>;

/// The reason why a command is refused. Its text is the error reply, which includes a client's
/// bytes only through [`quoted`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error(
        "ERR invalid counter key {0}: the form is {{model:id}}:column, as in \
         {{problems:1001}}:like_count (model and column: 1 to 64 of A-Z a-z 0-9 _; \
         id: 1 to 1024 bytes, any but '}}'; before it, a prefix of up to 128 bytes of text without braces)"
    )]
    BadKey(String),
    #[error("ERR invalid key {0}: the form is {{model}}:deadlines, as in {{coupons}}:deadlines")]
    BadDeadlinesKey(String),
    #[error("ERR {0}")]
    Invalid(&'static str),
    #[error("ERR {0} is not an integer, or does not fit in 64 signed bits")]
    NotInteger(&'static str),
    #[error("ERR {0} must be an integer from {1} to {2}")]
    OutOfRange(&'static str, i64, i64),
    #[error("ERR increment or decrement would overflow 64 signed bits")]
    Overflow,
    #[error("WRONGTYPE Operation against a key holding the wrong kind of value")]
    WrongType,
    #[error("READONLY You can't write against a read only replica.")]
    Replica,
    #[error("READONLY You can't write against a former primary: its replica has taken over.")]
    Retired,
    #[error("LIMIT {what} ({} is {limit})", cap.label())]
    Limit { what: &'static str, cap: Cap, limit: usize },
    #[error("BOUND the value {value} would cross {name} {bound}")]
    Bound { value: i64, name: &'static str, bound: i64 },
    #[error("MISMATCH the value {value} is not {expected}")]
    Mismatch { value: i64, expected: i64 },
    #[error("COLD {0} the column value: read it first with COUNTER.GET, then retry")]
    Cold(Need),
    #[error("NOROW {0} the column value, but the row does not exist")]
    NoRow(Need),
    #[error("UNDECLARED no syncer has declared the {0} {1}, and counter.strict is yes")]
    Undeclared(&'static str, String),
    #[error("FOREIGN this model belongs to another database, at {0}")]
    Foreign(String),
    #[error(
        "NOPERM the ACL key patterns of this user do not cover the {0} {1}: check the syncer's \
         prefix and its user"
    )]
    Forbidden(&'static str, String),
    #[error("UNBOUND this node knows no database for this model")]
    Unbound,
    #[error("TRYAGAIN the slot of these deadlines is being migrated")]
    Migrating,
    #[error(
        "TRYAGAIN this node has just started, and may have been replaced: its cluster will tell"
    )]
    Rejoining,
    #[error("TRYAGAIN the counter's slot is still being imported")]
    Importing,
    #[error(
        "ERR a replayed increment finds no delta to extend: an earlier change was skipped, as \
         happens when the default user, which replays the AOF, lacks `~* +@all`"
    )]
    NoDelta,
    #[error("ERR the module needs the command {0}, which this server has renamed or removed")]
    NoCommand(String),
    #[error("ERR counter data is corrupt")]
    Corrupt,
    #[error(
        "ERR counter data has format {0}, but this module reads formats up to {1}: \
         upgrade the module"
    )]
    NewerFormat(u32, u8),
    /// An error reply of a Redis command that the module called.
    #[error("{0}")]
    Server(String),
}

/// The feature that needed a counter's column value when none was available. Its text starts the
/// message of the error `COLD` (the value is not cached) or `NOROW` (the row does not exist).
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Need {
    #[error("MIN and MAX need")]
    Bound,
    #[error("SET needs")]
    Set,
}

/// Returns a client's bytes in a form fit for an error reply: escaped, cut short, and in quotes.
#[cold]
pub fn quoted(bytes: &[u8]) -> String {
    const SHOWN: usize = 80;
    let more = if bytes.len() > SHOWN { "..." } else { "" };
    format!("'{}{more}'", bytes[..bytes.len().min(SHOWN)].escape_ascii())
}
