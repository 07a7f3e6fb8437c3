//! This module defines the syncer's errors. It is also the one place that decides how the syncer
//! reacts to each error.

/// A result whose error type defaults to the syncer's [`enum@Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Any error of the syncer: from the config, from Redis or from the database.
#[derive(Debug, Clone, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Config(String),
    /// A table does not have the shape that the config needs.
    #[error("{0}")]
    Schema(String),
    #[error("the model {model} {reason}. To move the model here: counter-syncer bind {model}")]
    Foreign { model: String, reason: String },
    /// The database is not the one that Redis has recorded for the model, or it has lost committed
    /// flushes since the syncer last checked it.
    #[error("the database has been replaced, or has gone back in time")]
    Displaced,
    #[error(transparent)]
    Redis(#[from] counter_client::Error),
    #[error("the database is unavailable: {0}")]
    Unreachable(String),
    #[error("the database's certificate was not accepted: {0}")]
    Certificate(String),
    #[error("the database did not answer in time")]
    Timeout,
    #[error("{message}")]
    Sql { cause: Cause, message: String },
    #[error("the database sent what cannot be decoded: {0}")]
    Undecodable(&'static str),
    /// A write of some rows waited too long for a lock, or deadlocked.
    #[error("a row that the write needs, as for a trigger or a foreign key, is locked")]
    Contended,
    /// The transaction met something unexpected, such as another syncer flushing the same deltas,
    /// and was rolled back. It can be repeated at once.
    #[error("{0}")]
    Overtaken(&'static str),
}

/// The meaning of a database server's error. The code for MySQL and the code for PostgreSQL each
/// translate their server's error codes into these causes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    /// A constraint, a type or a trigger refuses a row's data.
    Data,
    /// The table has no partition for a new row.
    NoPartition,
    LockTimeout,
    Deadlock,
    /// A table or a row was changed while the statement was using it.
    Outdated,
    /// The whole server is shutting down, is out of connections, or has become read-only.
    Outage,
    /// The user, the password or the database name is wrong.
    Login,
    Grant,
    Unknown,
}

/// What to do about a failed transaction.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Remedy {
    /// Read the table's definition again, and repeat the transaction at once.
    Repeat,
    /// Retry the batch in parts, because some of its rows, or its size, may be to blame.
    Isolate,
    /// Leave the whole batch for later, because no row is to blame.
    Wait,
}

/// The advice that an operator is given when the ledger table or the rejects table has vanished.
pub const OWN_TABLE_GONE: &str = "if a syncer has run here, the table or the whole database was \
    dropped since. Restore it from the backup that your tables came from; or, to go on with an empty \
    one, have a user who may create tables run what `counter-syncer schema` prints. If a schema tool \
    dropped it, tell that tool to ignore counter_ledger and counter_rejects";

pub const GRANTS: &str = "`counter-syncer schema` prints the grants that are needed";

/// Escapes the control characters in `text`. A server's message may quote users' data, which must
/// not be able to forge lines or terminal escapes in a log.
pub fn printable(text: &str) -> String {
    let escape =
        |c: char| if c.is_control() { c.escape_default().collect() } else { String::from(c) };
    text.chars().map(escape).collect()
}

impl Error {
    pub fn sql(cause: Cause, message: &str, hint: Option<&str>) -> Self {
        let hint = hint.map(|hint| format!(" ({hint})")).unwrap_or_default();
        Self::Sql { cause, message: printable(message) + &hint }
    }

    fn is_any(&self, causes: &[Cause]) -> bool {
        matches!(self, Self::Sql { cause, .. } if causes.contains(cause))
    }

    /// Returns whether a write failed because of a row's data. Only such an error turns a delta
    /// into a reject. After any other error the delta stays pending in Redis, because waiting loses
    /// nothing, while a needless reject needs an operator's attention.
    pub fn belongs_to_row(&self) -> bool {
        self.is_any(&[Cause::Data, Cause::NoPartition])
    }

    pub fn lacks_partition(&self) -> bool {
        self.is_any(&[Cause::NoPartition])
    }

    /// Turns a lock time-out or a deadlock into [`Error::Contended`], which means that a row is
    /// locked. Callers use this for statements on particular rows, so that only the counters of
    /// those rows wait for the lock.
    pub fn or_contended(self) -> Self {
        if self.is_any(&[Cause::LockTimeout, Cause::Deadlock]) { Self::Contended } else { self }
    }

    /// Returns what to do about a transaction that failed with this error. An unrecognized error
    /// gets [`Remedy::Isolate`], which retries the batch in parts. That is safe for any error, so
    /// recognizing the cause only saves time.
    pub fn remedy(&self) -> Remedy {
        match self {
            Self::Config(_) | Self::Schema(_) | Self::Redis(_) | Self::Certificate(_) => {
                Remedy::Wait
            }
            Self::Foreign { .. } | Self::Displaced => Remedy::Wait,
            Self::Overtaken(_) | Self::Undecodable(_) => Remedy::Repeat,
            _ if self.is_any(&[Cause::Deadlock, Cause::Outdated]) => Remedy::Repeat,
            // A time-out on a row's lock never gets here, because callers turn it into
            // `Error::Contended`. So this time-out was on a whole table or on the ledger, and
            // splitting the batch would not help.
            _ if self.is_any(&[Cause::LockTimeout]) => Remedy::Wait,
            _ => Remedy::Isolate,
        }
    }

    /// Returns whether the whole server is unreachable, full or read-only, so that no open
    /// connection to it is worth keeping.
    pub fn is_outage(&self) -> bool {
        matches!(self, Self::Unreachable(_)) || self.is_any(&[Cause::Outage])
    }

    /// Returns whether Redis has replied with the `expected` error code.
    pub fn is_refusal(&self, expected: &str) -> bool {
        matches!(self, Self::Redis(counter_client::Error::Refused { code, .. }) if code == expected)
    }

    /// Returns whether this error suggests that the model does not belong to this database. If so,
    /// the syncer must check the model's binding (Redis's record of its database) again.
    pub fn casts_doubt(&self) -> bool {
        matches!(self, Self::Displaced) || self.is_refusal("FOREIGN") || self.is_refusal("UNBOUND")
    }

    pub fn lacks_grant(&self) -> bool {
        self.is_any(&[Cause::Grant])
    }

    /// Returns whether only an operator can fix this error. A syncer that is starting has no reason
    /// to wait for such an error to pass. A syncer that is already running waits and retries after
    /// every error.
    pub fn needs_operator(&self) -> bool {
        use counter_client::Error::{InvalidUrl, Refused};
        match self {
            Self::Config(_) | Self::Schema(_) | Self::Certificate(_) => true,
            Self::Foreign { .. } | Self::Redis(InvalidUrl(_)) => true,
            Self::Redis(Refused { code, .. }) => {
                ["NOAUTH", "NOPERM", "ERR"].contains(&code.as_str())
            }
            _ => self.is_any(&[Cause::Login, Cause::Grant]),
        }
    }

    /// Returns the value of the `kind` label under which the error metric counts this error. For an
    /// error of the database, it returns the `database` argument.
    pub fn kind(&self, database: &'static str) -> &'static str {
        match self {
            Self::Redis(_) => "redis",
            Self::Config(_) | Self::Schema(_) | Self::Foreign { .. } => "schema",
            _ => database,
        }
    }
}
