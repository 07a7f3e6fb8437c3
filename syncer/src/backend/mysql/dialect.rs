//! MySQL's SQL.

use std::collections::BTreeMap;
use std::fmt::{self, Display};

use itertools::Itertools;

use super::sql;
use crate::backend::id::{IdType, RowId};
use crate::backend::seam::{Addition, Dialect, Keyed};

const LEDGER: &str = "  run CHAR(16) CHARACTER SET ascii COLLATE ascii_bin NOT NULL,
  model VARCHAR(64) CHARACTER SET ascii COLLATE ascii_bin NOT NULL,
  first_seq BIGINT UNSIGNED NOT NULL,
  last_seq BIGINT UNSIGNED NOT NULL,
  PRIMARY KEY (run, model, first_seq)";
const REJECTS: &str = "  model VARCHAR(64) CHARACTER SET ascii COLLATE ascii_bin NOT NULL,
  row_id VARBINARY(191) NOT NULL,
  column_name VARCHAR(64) CHARACTER SET ascii COLLATE ascii_bin NOT NULL,
  reason VARCHAR(32) CHARACTER SET ascii COLLATE ascii_bin NOT NULL,
  amount DECIMAL(38, 0) NOT NULL,
  deltas BIGINT UNSIGNED NOT NULL,
  detail VARCHAR(255) CHARACTER SET utf8mb4 NOT NULL,
  first_at DATETIME(3) NOT NULL,
  last_at DATETIME(3) NOT NULL,
  retry_at DATETIME(3) NULL,
  PRIMARY KEY (model, reason, row_id, column_name),
  KEY retry_at (retry_at)";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Flavor {
    Mysql,
    Mariadb,
}

fn literal(table: &Keyed, id: &RowId) -> impl Display {
    fmt::from_fn(move |f| match (&table.id_type, id) {
        (_, RowId::Integer(number)) => number.fmt(f),
        // Converted here, as one id that the column's charset lacks would fail the statement.
        (IdType::Text { .. }, RowId::Bytes(id)) => {
            write!(f, "CONVERT(_utf8mb4 {} {}", sql::bytes(id), table.id_sql_type)
        }
        (IdType::NativeUuid, RowId::Bytes(id)) => sql::text(&String::from_utf8_lossy(id)).fmt(f),
        (_, RowId::Bytes(id)) => sql::bytes(id).fmt(f),
    })
}

impl Dialect for Flavor {
    fn name(&self, name: &str) -> String {
        sql::name(name)
    }

    fn table(&self, name: &str) -> String {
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

    fn id(&self, table: &Keyed, id: &RowId) -> String {
        literal(table, id).to_string()
    }

    /// Strict mode refuses it if the column's charset cannot hold it.
    fn new_id(&self, table: &Keyed, id: &RowId) -> String {
        match (&table.id_type, id) {
            (IdType::Text { .. }, RowId::Bytes(id)) => format!("_utf8mb4 {}", sql::bytes(id)),
            _ => self.id(table, id),
        }
    }

    fn id_in(&self, table: &Keyed, ids: &mut dyn Iterator<Item = &RowId>) -> String {
        format!("{} IN ({})", table.id, ids.map(|id| literal(table, id)).format(","))
    }

    /// The hint keeps a long list of ids from becoming a scan.
    fn by_id(&self, table: &Keyed) -> String {
        format!("{} FORCE INDEX ({})", table.name, table.index)
    }

    fn row_lock(&self) -> &'static str {
        "FOR UPDATE"
    }

    /// One CASE arm per distinct change, not per row: most counters change by the same few amounts.
    fn add(&self, table: &Keyed, Addition { ids, changes, also }: &Addition) -> String {
        let assignments = changes.iter().filter_map(|(name, changes)| {
            let mut groups: BTreeMap<i128, Vec<&RowId>> = BTreeMap::new();
            for (id, change) in ids.iter().zip(changes).filter(|(_, change)| **change != 0) {
                groups.entry(*change).or_default().push(id);
            }
            let plus = |change: i128| format!("COALESCE({name}, 0) + {change}");
            let mut groups = groups.into_iter().sorted_by_key(|(_, ids)| ids.len()).collect_vec();
            groups.first()?;
            // If every row changes, the commonest change needs no list. Otherwise a NULL must stay.
            let otherwise = groups.pop_if(|_| !changes.contains(&0));
            let otherwise = otherwise.map_or(name.to_string(), |(change, _)| plus(change));
            if groups.is_empty() {
                return Some(format!("{name} = {otherwise}"));
            }
            let arms = groups.into_iter().rev().map(|(change, ids)| {
                format!("WHEN {} THEN {}", self.id_in(table, &mut ids.into_iter()), plus(change))
            });
            Some(format!("{name} = CASE {} ELSE {otherwise} END", arms.format(" ")))
        });
        let assignments = assignments.chain(also.iter().cloned()).join(", ");
        let filter = self.id_in(table, &mut ids.iter().copied());
        format!("UPDATE {} SET {assignments} WHERE {filter}", self.by_id(table))
    }

    fn skips_rows(&self) -> bool {
        false
    }

    fn overriding_id(&self) -> &'static str {
        ""
    }

    fn on_duplicate(&self, _: &str) -> String {
        "ON DUPLICATE KEY UPDATE".into()
    }

    fn incoming(&self, column: &str) -> String {
        format!("VALUES({column})")
    }

    fn delete_some(&self, table: &str, condition: &str, limit: usize) -> String {
        format!("DELETE FROM {table} WHERE {condition} LIMIT {limit}")
    }

    fn same(&self) -> &'static str {
        "<=>"
    }

    fn now(&self, exact: bool) -> &'static str {
        if exact { "UTC_TIMESTAMP(6)" } else { "UTC_TIMESTAMP(3)" }
    }

    fn seconds(&self, number: &str) -> String {
        format!("INTERVAL {number} SECOND")
    }

    fn seconds_between(&self, from: &str, to: &str) -> String {
        format!("TIMESTAMPDIFF(SECOND, {from}, {to})")
    }

    /// A TIMESTAMP would be shown in the session's zone.
    fn time_of(&self, column: &str, is_instant: bool) -> String {
        if !is_instant {
            return column.to_owned();
        }
        format!(
            "(CAST('1970-01-01' AS DATETIME(6)) + INTERVAL NULLIF(UNIX_TIMESTAMP({column}), 0) SECOND)"
        )
    }

    fn commit(&self) -> &'static str {
        "COMMIT"
    }

    fn interrupt(&self, connection: u64) -> String {
        format!("KILL QUERY {connection}")
    }

    /// MySQL waits for at least a second.
    fn without_waiting(&self, write: &str) -> Option<String> {
        (*self == Self::Mariadb)
            .then(|| format!("SET STATEMENT innodb_lock_wait_timeout = 0 FOR {write}"))
    }

    fn with_savepoint(&self, _: &str) -> Option<(String, &'static str)> {
        None
    }

    fn is_read_committed(&self) -> &'static str {
        match self {
            Self::Mysql => "@@transaction_isolation = 'READ-COMMITTED'",
            Self::Mariadb => "@@tx_isolation = 'READ-COMMITTED'",
        }
    }

    fn own_name(&self) -> &'static str {
        "concat(@@hostname, ':', @@port)"
    }

    fn own_tables(&self, comment: &str) -> [String; 2] {
        [("counter_ledger", LEDGER), ("counter_rejects", REJECTS)].map(|(name, body)| {
            format!(
                "CREATE TABLE IF NOT EXISTS {name} (\n{body}\n) ENGINE=InnoDB COMMENT='{comment}'"
            )
        })
    }

    fn grant(&self, rights: &str, table: &str, user: &str, host: &str) -> Vec<String> {
        let [table, user, host] = [table, user, host].map(sql::name);
        vec![format!("GRANT {rights} ON {table} TO {user}@{host}")]
    }
}
