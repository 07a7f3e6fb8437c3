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
    #[error(transparent)]
    Redis(#[from] counter_client::Error),
    #[error("MySQL is unavailable: {0}")]
    Unreachable(String),
    #[error("MySQL did not answer in time")]
    Timeout,
    #[error("MySQL error {number}: {message}{}", hint(*number))]
    Sql { number: u16, state: String, message: String },
    /// Writing the rows ran into a lock beyond them, as through a trigger or a foreign key.
    #[error("the write waited too long for a lock, or deadlocked")]
    Contended,
    /// The transaction was rolled back, and can be repeated at once.
    #[error("{0}")]
    Overtaken(&'static str),
}

const ACCESS_DENIED: [u16; 4] = [1044, 1045, 1049, 1698];
const NO_GRANT: [u16; 3] = [1044, 1142, 1143];
const LOCK_WAIT_TIMEOUT: u16 = 1205;
const DEADLOCK: u16 = 1213;

fn hint(number: u16) -> &'static str {
    match number {
        1045 | 1698 => {
            " (check the user and password in the mysql URL, and write a % in them as %25)"
        }
        _ if NO_GRANT.contains(&number) => {
            " (`counter-syncer schema` prints the grants that are needed)"
        }
        1290 | 1836 => " (the mysql URL must lead to the writable primary)",
        1665 => " (set binlog_format to ROW or MIXED)",
        _ => "",
    }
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

    /// Whether a failed write is the fault of a row's data, and so makes a reject. Anything not
    /// listed is the server's: waiting loses nothing, while a wrong reject needs an operator.
    pub fn belongs_to_row(&self) -> bool {
        // A trigger that finds no row, no CASE or too many rows; bad data; a constraint; a SIGNAL.
        const CLASSES: [&str; 6] = ["02", "20", "21", "22", "23", "45"];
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

    /// Unknown column, unknown table, unknown index, table changed.
    pub fn hints_at_new_schema(&self) -> bool {
        self.is_any(&[1054, 1146, 1176, 1412])
    }

    pub fn is_worth_repeating(&self) -> bool {
        // 1020 is MariaDB's write conflict.
        matches!(self, Self::Overtaken(_))
            || self.is_any(&[DEADLOCK, 1020])
            || self.hints_at_new_schema()
    }

    /// The server as a whole is away, full or demoted, so every connection to it is suspect.
    pub fn is_mysql_outage(&self) -> bool {
        matches!(self, Self::Unreachable(_)) || self.is_any(&[1040, 1047, 1053, 1290, 1836, 1927])
    }

    pub fn lacks_grant(&self) -> bool {
        self.is_any(&NO_GRANT)
    }

    /// Whether waiting is pointless at start-up. Once running, the syncer waits out every error.
    pub fn needs_operator(&self) -> bool {
        use counter_client::Error::{InvalidUrl, Refused};
        match self {
            Self::Config(_) | Self::Schema(_) | Self::Redis(InvalidUrl(_)) => true,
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
            Self::Config(_) | Self::Schema(_) => "schema",
            _ => "mysql",
        }
    }
}
