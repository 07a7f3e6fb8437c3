//! This module translates PostgreSQL's error codes into the syncer's errors, with hints for the
//! operator.

use sqlx::postgres::PgDatabaseError;

use crate::error::{Cause, Error, GRANTS, OWN_TABLE_GONE, printable};

const NO_PRIVILEGE: &str = "42501";
/// The name of the PostgreSQL server's internal function that refuses a query when `row_security`
/// is off and a row-security policy would hide rows. That error has the same code as a missing
/// privilege, although no GRANT would help. Every error names the function that raised it, so the
/// syncer tells the two errors apart by this name.
const HIDES_ROWS: &str = "check_enable_rls";

fn cause(error: &PgDatabaseError) -> Cause {
    // The connection pooler PgBouncer reports all its own errors with one code. So a login that it
    // refuses can be recognized only by one of these phrases in the message.
    let refuses_login = ["authentication failed", "no such database", "no such user"];
    match (error.code(), error.code().get(..2).unwrap_or_default()) {
        // A row that fails the WITH CHECK of a row-security policy gets the same code as a missing
        // grant. Only the name of the server function that raised the error differs.
        (NO_PRIVILEGE, _) if error.routine() == Some("ExecWithCheckOptions") => Cause::Data,
        (NO_PRIVILEGE, _) if error.routine() == Some(HIDES_ROWS) => Cause::Unknown,
        (NO_PRIVILEGE, _) => Cause::Grant,
        ("3D000" | "3F000", _) | (_, "28") => Cause::Login,
        (_, "08") if refuses_login.iter().any(|text| error.message().contains(text)) => {
            Cause::Login
        }
        ("23514", _) if error.routine() == Some("ExecFindPartition") => Cause::NoPartition,
        ("55P03", _) => Cause::LockTimeout,
        ("40P01", _) => Cause::Deadlock,
        // These codes mean: a row moved to another partition; a table or column is unknown; or a
        // column's type has changed.
        ("40001" | "42P01" | "42703" | "42804" | "42883", _) => Cause::Outdated,
        // These codes mean: the server is read-only, ended an idle transaction, has too many
        // connections, or is shutting down or starting. Class 08 is a connection failure.
        ("25006" | "25P03" | "53300" | "57P01" | "57P02" | "57P03" | "57P04" | "57P05", _)
        | (_, "08") => Cause::Outage,
        // This code means that a sequence has run out of numbers. It is in class 22, which the next
        // arm treats as bad data in one row, whose delta then becomes a reject. But here every new
        // row would fail, so the error is not attributed to a row's data.
        ("2200H", _) => Cause::Unknown,
        // An error in one of these classes is caused by one row's data: a trigger finds no matching
        // CASE or too many rows, a value is bad, a constraint fails, or a trigger calls RAISE.
        (_, "20" | "21" | "22" | "23" | "44" | "45" | "P0") => Cause::Data,
        _ => Cause::Unknown,
    }
}

fn hint(cause: Cause, error: &PgDatabaseError) -> Option<&'static str> {
    let is_own =
        ["\"counter_ledger\"", "\"counter_rejects\""].iter().any(|t| error.message().contains(t));
    Some(match (error.code(), cause) {
        ("3D000", _) => "the database does not exist, or was dropped: check its name in the URL",
        ("3F000", _) => "no schema of the search_path exists, or this user lacks USAGE on it",
        ("42P01", _) if is_own => OWN_TABLE_GONE,
        ("25006", _) => "the database URL must lead to the writable primary",
        _ if error.routine() == Some(HIDES_ROWS) => {
            "a recount must see all rows: run it as a user with BYPASSRLS, who for a view that is \
             not security_invoker must be its owner"
        }
        (_, Cause::Login) => {
            "check the user and password in the database URL, and write a % in them as %25"
        }
        (_, Cause::Grant) if error.message().contains("for schema") => {
            "`counter-syncer schema` prints the tables and grants that are needed: run that with \
             the syncer's search_path"
        }
        (_, Cause::Grant) => GRANTS,
        _ => return None,
    })
}

/// Converts an error of the database driver into the syncer's error type. The server's DETAIL text
/// is left out, because it can quote a whole row.
pub fn translate(error: sqlx::Error) -> Error {
    let Some(error) =
        error.as_database_error().and_then(|e| e.try_downcast_ref::<PgDatabaseError>())
    else {
        return Error::Unreachable(printable(&error.to_string()));
    };
    let cause = cause(error);
    Error::sql(
        cause,
        &format!("PostgreSQL error {}: {}", error.code(), error.message()),
        hint(cause, error),
    )
}

/// Returns whether an error from [`translate`] says that the server has no connection to spare.
pub fn is_full(error: &Error) -> bool {
    error.to_string().starts_with("PostgreSQL error 53300")
}
