//! Errors, and the one place that decides what is done about each.

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, Clone, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Config(String),
    /// A table is not as the config needs it.
    #[error("{0}")]
    Schema(String),
    #[error("the model {model} {reason}. To move the model here: counter-syncer bind {model}")]
    Foreign { model: String, reason: String },
    /// The database is not, or no longer as, the one that the model was found to belong to.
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
    /// The transaction was rolled back, and can be repeated at once.
    #[error("{0}")]
    Overtaken(&'static str),
}

/// What an error of the server means. Each backend sorts its own codes into these.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    /// A constraint, a type or a trigger refuses a row's data.
    Data,
    /// No partition takes a new row.
    NoPartition,
    LockTimeout,
    Deadlock,
    /// A table or a row has changed under the statement.
    Outdated,
    /// The server as a whole is going away, full or demoted.
    Outage,
    /// A wrong user, password or database name.
    Login,
    Grant,
    Unknown,
}

/// What to do about a failed transaction.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Remedy {
    /// Run it again at once, on a fresh look at the table.
    Repeat,
    /// Some of its rows, or their number, may be to blame.
    Isolate,
    /// No row is to blame.
    Wait,
}

/// What to do when the syncer's own tables have vanished under it.
pub const OWN_TABLE_GONE: &str = "if a syncer has run here, the table or the whole database was \
    dropped since. Restore it from the backup that your tables came from; or, to go on with an empty \
    one, have a user who may create tables run what `counter-syncer schema` prints. If a schema tool \
    dropped it, tell that tool to ignore counter_ledger and counter_rejects";

pub const GRANTS: &str = "`counter-syncer schema` prints the grants that are needed";

/// A server's message may quote users' data, which must not forge lines or escapes in a log.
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

    /// Whether a failed write is the fault of a row's data, and so makes a reject. A row that
    /// fails otherwise stays pending: waiting loses nothing, while a wrong reject needs an operator.
    pub fn belongs_to_row(&self) -> bool {
        self.is_any(&[Cause::Data, Cause::NoPartition])
    }

    pub fn lacks_partition(&self) -> bool {
        self.is_any(&[Cause::NoPartition])
    }

    /// For a write that concerns single counters, whose locks are then theirs to wait for.
    pub fn or_contended(self) -> Self {
        if self.is_any(&[Cause::LockTimeout, Cause::Deadlock]) { Self::Contended } else { self }
    }

    /// Knowing the cause only saves time. An error without one is isolated, which suits any.
    pub fn remedy(&self) -> Remedy {
        match self {
            Self::Config(_) | Self::Schema(_) | Self::Redis(_) | Self::Certificate(_) => {
                Remedy::Wait
            }
            Self::Foreign { .. } | Self::Displaced => Remedy::Wait,
            Self::Overtaken(_) | Self::Undecodable(_) => Remedy::Repeat,
            _ if self.is_any(&[Cause::Deadlock, Cause::Outdated]) => Remedy::Repeat,
            // A wait for single rows is `Contended`, so this one was for a table or for the ledger.
            _ if self.is_any(&[Cause::LockTimeout]) => Remedy::Wait,
            _ => Remedy::Isolate,
        }
    }

    /// The server as a whole is away, full or demoted, so every connection to it is suspect.
    pub fn is_outage(&self) -> bool {
        matches!(self, Self::Unreachable(_)) || self.is_any(&[Cause::Outage])
    }

    /// Whether Redis has replied with this error code.
    pub fn is_refusal(&self, expected: &str) -> bool {
        matches!(self, Self::Redis(counter_client::Error::Refused { code, .. }) if code == expected)
    }

    /// Whether it must be judged afresh whose the model is.
    pub fn casts_doubt(&self) -> bool {
        matches!(self, Self::Displaced) || self.is_refusal("FOREIGN") || self.is_refusal("UNBOUND")
    }

    pub fn lacks_grant(&self) -> bool {
        self.is_any(&[Cause::Grant])
    }

    /// Whether waiting is pointless at start-up. Once running, the syncer waits out every error.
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

    /// The `kind` label of the error metric, given that of the database.
    pub fn kind(&self, database: &'static str) -> &'static str {
        match self {
            Self::Redis(_) => "redis",
            Self::Config(_) | Self::Schema(_) | Self::Foreign { .. } => "schema",
            _ => database,
        }
    }
}
