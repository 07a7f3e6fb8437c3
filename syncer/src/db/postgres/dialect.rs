//! This module defines PostgreSQL's quoting, its keywords, and the SQL that controls its
//! transactions.

use super::sql;
use crate::db::{Dialect, Keywords, OwnTableSql, RowSql, TransactionSql};

/// The statement that limits every lock wait of a transaction to one second.
pub const LOCK_WAIT: &str = "set local lock_timeout = '1s'";

pub const KEYWORDS: Keywords = Keywords {
    // A flush locks its rows with this clause. The stronger FOR UPDATE would also block the
    // application from inserting a row whose foreign key refers to a locked row.
    row_lock: "FOR NO KEY UPDATE",
    overriding_id: " OVERRIDING SYSTEM VALUE",
    same: "IS NOT DISTINCT FROM",
    now: "(statement_timestamp() AT TIME ZONE 'UTC')",
    now_in_ms: "date_trunc('milliseconds', statement_timestamp() AT TIME ZONE 'UTC')",
    is_read_committed: "current_setting('transaction_isolation') = 'read committed'",
    // This SQL expression gives a name that identifies the database. The address alone is not
    // enough, because many servers have the address 127.0.0.1. So the name includes the system
    // identifier that `initdb` gave the server. It includes the schema too, because each schema can
    // have its own ledger, and so counts as a separate database.
    own_name: "concat(host(inet_server_addr()), ':', current_setting('port'), \
        ', system ', (select system_identifier from pg_control_system()), ', schema ', current_schema())",
    as_in_a_client: None,
    refuse_hidden_rows: Some("set local row_security = off"),
    update_returns_rows: true,
    can_refuse_to_wait: true,
};

/// PostgreSQL's dialect, which is the same on every supported version.
pub struct Sql;

impl Dialect for Sql {
    fn name(&self, name: &str) -> String {
        sql::name(name)
    }

    fn fold(&self, name: &str) -> String {
        name.to_owned()
    }

    fn text(&self, text: &str) -> String {
        sql::text(text)
    }

    fn bytes(&self, bytes: &[u8]) -> String {
        sql::bytes(bytes)
    }

    /// Writes the number in quotes, so that PostgreSQL converts it to the type of the column that
    /// it is used with. That way 1 and 0 also work for a boolean column.
    fn number(&self, number: i64) -> String {
        format!("'{number}'")
    }

    fn keywords(&self) -> &'static Keywords {
        &KEYWORDS
    }

    fn for_rows(&self) -> &'static dyn RowSql {
        &Self
    }

    fn for_own_tables(&self) -> &'static dyn OwnTableSql {
        &Self
    }
}

impl TransactionSql for Sql {
    /// Returns a COMMIT with an empty SELECT before it. If an earlier error has aborted the
    /// transaction, a COMMIT alone would roll back and still report success. The SELECT fails in
    /// that case, so the caller learns that nothing was committed.
    fn commit(&self) -> &'static str {
        "SELECT; COMMIT"
    }

    fn interrupt(&self, connection: u64) -> String {
        format!("SELECT pg_cancel_backend({connection})")
    }

    fn without_waiting(&self, write: String) -> String {
        format!("set local lock_timeout = '5ms'; {write}; {LOCK_WAIT}")
    }

    /// Wraps the SQL statement in `write` so that deferrable constraints are checked right after
    /// it, instead of at COMMIT. They are not checked while the statement runs, because a trigger
    /// may insert a child row before the parent row that it refers to.
    fn with_constraints_checked(&self, write: String) -> String {
        format!("set constraints all deferred; {write}; set constraints all immediate")
    }

    fn with_savepoint(&self, write: &str) -> Option<(String, &'static str)> {
        Some((format!("SAVEPOINT part; {write}; RELEASE part"), "ROLLBACK TO part; RELEASE part"))
    }
}
