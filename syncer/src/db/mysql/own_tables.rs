//! This module has MySQL's SQL for the syncer's own tables (the ledger and the rejects), and for
//! granting privileges to the syncer's database user.

use super::dialect::Flavor;
use super::sql;
use crate::db::{OwnTableSql, TableName};

const LEDGER: &str = "  run CHAR(16) CHARACTER SET ascii COLLATE ascii_bin NOT NULL,
  model VARCHAR(64) CHARACTER SET ascii COLLATE ascii_bin NOT NULL,
  first_seq BIGINT UNSIGNED NOT NULL,
  last_seq BIGINT UNSIGNED NOT NULL,
  PRIMARY KEY (run, model, first_seq)";
const REJECTS: &str = "  model VARCHAR(64) CHARACTER SET ascii COLLATE ascii_bin NOT NULL,
  row_id VARBINARY(1024) NOT NULL,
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

/// The InnoDB row format of the ledger and rejects tables. InnoDB's older row formats cannot index
/// a column of more than 767 bytes, such as the rejects table's `row_id`.
const ROW_FORMAT: &str = "ROW_FORMAT=DYNAMIC";

impl OwnTableSql for Flavor {
    fn on_duplicate(&self, _: &str) -> String {
        "ON DUPLICATE KEY UPDATE".into()
    }

    fn incoming(&self, column: &str) -> String {
        format!("VALUES({column})")
    }

    fn delete_some(&self, table: &str, condition: &str, limit: usize) -> String {
        format!("DELETE FROM {table} WHERE {condition} LIMIT {limit}")
    }

    fn seconds(&self, number: &str) -> String {
        format!("INTERVAL {number} SECOND")
    }

    fn seconds_between(&self, from: &str, to: &str) -> String {
        format!("TIMESTAMPDIFF(SECOND, {from}, {to})")
    }

    fn create(&self, [of_ledger, of_rejects]: [String; 2]) -> [String; 2] {
        let create = |name: &str, body: &str, comment: String| {
            format!(
                "CREATE TABLE IF NOT EXISTS {name} (\n{body}\n) ENGINE=InnoDB {ROW_FORMAT} COMMENT='{comment}'"
            )
        };
        [
            create("counter_ledger", LEDGER, of_ledger),
            create("counter_rejects", REJECTS, of_rejects),
        ]
    }

    fn widen_rejects(&self, comment: &str) -> Option<String> {
        Some(format!(
            "ALTER TABLE counter_rejects MODIFY row_id VARBINARY(1024) NOT NULL, {ROW_FORMAT}, COMMENT='{comment}'"
        ))
    }

    fn grant(&self, rights: &str, table: &TableName, user: &str, host: &str) -> Vec<String> {
        let [user, host] = [user, host].map(sql::name);
        vec![format!("GRANT {rights} ON {} TO {user}@{host}", table.quoted(self))]
    }
}
