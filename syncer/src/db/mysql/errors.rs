//! This module translates MySQL's error numbers into the syncer's errors, with hints for the
//! operator.

use sqlx::mysql::MySqlDatabaseError;

use crate::error::{Cause, Error, GRANTS, OWN_TABLE_GONE, printable};

fn cause(number: u16, state: &str) -> Cause {
    // An error whose SQLSTATE starts with one of these is caused by one row's data. 02: a trigger's
    // query finds no row. 20: no arm of a trigger's CASE matches. 21000: a trigger's query finds
    // too many rows. 22: a value is bad. 23: a constraint fails. 45: a trigger raises a SIGNAL.
    const DATA_STATES: [&str; 6] = ["02", "20", "21000", "22", "23", "45"];
    match number {
        1044 | 1142 | 1143 => Cause::Grant,
        1045 | 1049 | 1698 => Cause::Login,
        1526 => Cause::NoPartition,
        1205 => Cause::LockTimeout,
        1213 => Cause::Deadlock,
        // 1020: MariaDB found that the row changed after it was read. 1054, 1146 and 1176: a
        // column, table or index is unknown. 1412: the table's definition has changed.
        1020 | 1054 | 1146 | 1176 | 1412 => Cause::Outdated,
        1040 | 1047 | 1053 | 1290 | 1836 | 1927 => Cause::Outage,
        // 1118: the row is too large. 1172: a query found too many rows. 1265: a value was
        // truncated. 1364: a column has no default. 1366: a value is bad. 1643 and 1644: a trigger
        // raised a SIGNAL, whose SQLSTATE may not be in `DATA_STATES`. 3819: a CHECK failed in
        // MySQL.
        1118 | 1172 | 1265 | 1364 | 1366 | 1643 | 1644 | 3819 => Cause::Data,
        _ if DATA_STATES.iter().any(|class| state.starts_with(class)) => Cause::Data,
        _ => Cause::Unknown,
    }
}

fn hint(number: u16, message: &str) -> Option<&'static str> {
    Some(match number {
        1045 | 1698 => {
            "check the user and password in the database URL, and write a % in them as %25"
        }
        1044 => {
            "the database may not exist: check its name in the URL. If it does, \
             `counter-syncer schema` prints the grants that are needed"
        }
        1046 | 1049 => "the database does not exist, or was dropped: check its name in the URL",
        1146 if [".counter_ledger'", ".counter_rejects'"].iter().any(|t| message.contains(t)) => {
            OWN_TABLE_GONE
        }
        1142 | 1143 => GRANTS,
        1290 | 1836 => "the database URL must lead to the writable primary",
        1665 => "set binlog_format to ROW or MIXED",
        _ => return None,
    })
}

pub fn translate(error: sqlx::Error) -> Error {
    let Some(error) =
        error.as_database_error().and_then(|e| e.try_downcast_ref::<MySqlDatabaseError>())
    else {
        return Error::Unreachable(printable(&error.to_string()));
    };
    let (number, message) = (error.number(), error.message());
    let cause = cause(number, error.code().unwrap_or_default());
    Error::sql(cause, &format!("MySQL error {number}: {message}"), hint(number, message))
}
