//! Errors, and the one place that decides whose they are.

use sqlx::mysql::MySqlDatabaseError;

pub type Result<T> = std::result::Result<T, Error>;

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
    #[error("MySQL is unavailable: {0}")]
    Unreachable(String),
    #[error(
        "MySQL's certificate was not accepted: {0} (ssl-ca must hold its issuer. If it does not \
         name the host, as one that the server made itself, add ssl-mode=verify_ca)"
    )]
    Certificate(String),
    #[error("MySQL did not answer in time")]
    Timeout,
    #[error("MySQL error {number}: {message}{}", hint(*number, message))]
    Sql { number: u16, state: String, message: String },
    #[error("MySQL sent what cannot be decoded: {0}")]
    Undecodable(&'static str),
    /// A write of some rows waited too long for a lock, or deadlocked.
    #[error("a row that the write needs, as for a trigger or a foreign key, is locked")]
    Contended,
    /// The transaction was rolled back, and can be repeated at once.
    #[error("{0}")]
    Overtaken(&'static str),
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
pub const OWN_TABLE_GONE: &str = "the syncer creates it at its start, so if one is running, the \
    table or the whole database was dropped since. Restore it from the backup that your tables came \
    from; or, to go on with an empty ledger, restart the syncer";

const ACCESS_DENIED: [u16; 4] = [1044, 1045, 1049, 1698];
const NO_GRANT: [u16; 3] = [1044, 1142, 1143];
const LOCK_WAIT_TIMEOUT: u16 = 1205;
const DEADLOCK: u16 = 1213;

fn hint(number: u16, message: &str) -> String {
    let hint = match number {
        1045 | 1698 => "check the user and password in the mysql URL, and write a % in them as %25",
        1044 => {
            "the database may not exist: check its name in the mysql URL. If it does, \
             `counter-syncer schema` prints the grants that are needed"
        }
        1046 | 1049 => {
            "the database does not exist, or was dropped: check its name in the mysql URL"
        }
        1146 if [".counter_ledger'", ".counter_rejects'"].iter().any(|t| message.contains(t)) => {
            OWN_TABLE_GONE
        }
        _ if NO_GRANT.contains(&number) => {
            "`counter-syncer schema` prints the grants that are needed"
        }
        1290 | 1836 => "the mysql URL must lead to the writable primary",
        1665 => "set binlog_format to ROW or MIXED",
        _ => return String::new(),
    };
    format!(" ({hint})")
}

/// A server's message may quote users' data, which must not forge lines or escapes in a log.
pub fn printable(text: &str) -> String {
    let escape =
        |c: char| if c.is_control() { c.escape_default().collect() } else { String::from(c) };
    text.chars().map(escape).collect()
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        match error.as_database_error().and_then(|e| e.try_downcast_ref::<MySqlDatabaseError>()) {
            Some(error) => Self::Sql {
                number: error.number(),
                state: error.code().unwrap_or_default().to_owned(),
                message: printable(error.message()),
            },
            None => Self::Unreachable(printable(&error.to_string())),
        }
    }
}

impl Error {
    fn is_any(&self, numbers: &[u16]) -> bool {
        matches!(self, Self::Sql { number, .. } if numbers.contains(number))
    }

    /// Whether a failed write is the fault of a row's data, and so makes a reject. A row that
    /// fails otherwise stays pending: waiting loses nothing, while a wrong reject needs an operator.
    pub fn belongs_to_row(&self) -> bool {
        // A trigger that finds no row, no CASE or too many rows; bad data; a constraint; a SIGNAL.
        const CLASSES: [&str; 6] = ["02", "20", "21000", "22", "23", "45"];
        let Self::Sql { state, .. } = self else { return false };
        let by_class = CLASSES.iter().any(|class| state.starts_with(class));
        // Row too large, too many rows, truncation, no default, bad value, no partition, SIGNAL of
        // another class, MySQL's CHECK.
        by_class || self.is_any(&[1118, 1172, 1265, 1364, 1366, 1526, 1643, 1644, 3819])
    }

    /// For a write that concerns single counters, whose locks are then theirs to wait for.
    pub fn or_contended(self) -> Self {
        if self.is_any(&[LOCK_WAIT_TIMEOUT, DEADLOCK]) { Self::Contended } else { self }
    }

    /// The lists only save time. An error that is in none of them is isolated, which suits any.
    pub fn remedy(&self) -> Remedy {
        match self {
            Self::Config(_) | Self::Schema(_) | Self::Redis(_) | Self::Certificate(_) => {
                Remedy::Wait
            }
            Self::Foreign { .. } | Self::Displaced => Remedy::Wait,
            Self::Overtaken(_) | Self::Undecodable(_) => Remedy::Repeat,
            // MariaDB's write conflict; an unknown column, table or index; a table that has changed.
            _ if self.is_any(&[DEADLOCK, 1020, 1054, 1146, 1176, 1412]) => Remedy::Repeat,
            // A wait for single rows is `Contended`, so this one was for a table or for the ledger.
            _ if self.is_any(&[LOCK_WAIT_TIMEOUT]) => Remedy::Wait,
            _ => Remedy::Isolate,
        }
    }

    /// The server as a whole is away, full or demoted, so every connection to it is suspect.
    pub fn is_mysql_outage(&self) -> bool {
        matches!(self, Self::Unreachable(_)) || self.is_any(&[1040, 1047, 1053, 1290, 1836, 1927])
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
        self.is_any(&NO_GRANT)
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
            _ => self.is_any(&ACCESS_DENIED) || self.lacks_grant(),
        }
    }

    /// The `kind` label of the error metric.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Redis(_) => "redis",
            Self::Config(_) | Self::Schema(_) | Self::Foreign { .. } => "schema",
            _ => "mysql",
        }
    }
}
