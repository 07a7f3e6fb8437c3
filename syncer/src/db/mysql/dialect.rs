//! This module defines MySQL's quoting, its keywords, and the SQL that controls its transactions.

use super::connection::SERVERS_MODE;
use super::sql;
use crate::db::{Dialect, Keywords, OwnTableSql, RowSql, TransactionSql};

/// The two families of servers that speak MySQL's protocol.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Flavor {
    Mysql,
    Mariadb,
}

const MYSQL: Keywords = Keywords {
    row_lock: "FOR UPDATE",
    overriding_id: "",
    same: "<=>",
    now: "UTC_TIMESTAMP(6)",
    now_in_ms: "UTC_TIMESTAMP(3)",
    is_read_committed: "@@transaction_isolation = 'READ-COMMITTED'",
    own_name: "concat(@@hostname, ':', @@port)",
    as_in_a_client: Some(SERVERS_MODE),
    refuse_hidden_rows: None,
    update_returns_rows: false,
    // MySQL's shortest lock time-out is one second, so a write that meets a locked row cannot be
    // told to fail at once.
    can_refuse_to_wait: false,
};
const MARIADB: Keywords = Keywords {
    is_read_committed: "@@tx_isolation = 'READ-COMMITTED'",
    can_refuse_to_wait: true,
    ..MYSQL
};

impl Dialect for Flavor {
    fn name(&self, name: &str) -> String {
        sql::name(name)
    }

    fn fold(&self, name: &str) -> String {
        name.to_lowercase()
    }

    fn text(&self, text: &str) -> String {
        sql::text(text)
    }

    fn bytes(&self, bytes: &[u8]) -> String {
        sql::bytes(bytes)
    }

    fn number(&self, number: i64) -> String {
        number.to_string()
    }

    fn keywords(&self) -> &'static Keywords {
        if *self == Self::Mysql { &MYSQL } else { &MARIADB }
    }

    fn for_rows(&self) -> &'static dyn RowSql {
        if *self == Self::Mysql { &Self::Mysql } else { &Self::Mariadb }
    }

    fn for_own_tables(&self) -> &'static dyn OwnTableSql {
        if *self == Self::Mysql { &Self::Mysql } else { &Self::Mariadb }
    }
}

impl TransactionSql for Flavor {
    fn commit(&self) -> &'static str {
        "COMMIT"
    }

    fn interrupt(&self, connection: u64) -> String {
        format!("KILL QUERY {connection}")
    }

    /// Rewrites the SQL statement in `write` so that it fails at once if a row is locked. Only
    /// MariaDB allows a lock time-out of zero, so for MySQL the statement is returned unchanged.
    /// The statement may already start with a SET STATEMENT clause, from [`RowSql::in_utc`]. The
    /// time-out is then added to that clause, because MariaDB ignores the outer of two nested
    /// clauses.
    fn without_waiting(&self, write: String) -> String {
        const SET: &str = "SET STATEMENT innodb_lock_wait_timeout = 0";
        match write.strip_prefix("SET STATEMENT ") {
            _ if *self == Self::Mysql => write,
            Some(rest) => format!("{SET}, {rest}"),
            None => format!("{SET} FOR {write}"),
        }
    }
}
