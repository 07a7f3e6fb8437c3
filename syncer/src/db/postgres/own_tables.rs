//! This module has PostgreSQL's SQL for the syncer's own tables (the ledger and the rejects), and
//! for granting privileges to the syncer's database user.

use super::dialect::Sql;
use super::sql;
use crate::db::{OwnTableSql, TableName};

/// The statement that creates the ledger. The ledger's few rows are updated all the time. The low
/// fillfactor makes those updates cheap, by leaving room for new row versions on the same page.
const LEDGER: &str = "CREATE TABLE IF NOT EXISTS counter_ledger (
  run text COLLATE \"C\" NOT NULL,
  model text COLLATE \"C\" NOT NULL,
  first_seq bigint NOT NULL,
  last_seq bigint NOT NULL,
  PRIMARY KEY (run, model, first_seq)
) WITH (fillfactor = 50)";
const REJECTS: &str = "CREATE TABLE IF NOT EXISTS counter_rejects (
  model text COLLATE \"C\" NOT NULL,
  row_id bytea NOT NULL,
  column_name text COLLATE \"C\" NOT NULL,
  reason text COLLATE \"C\" NOT NULL,
  amount numeric(38, 0) NOT NULL,
  deltas bigint NOT NULL,
  detail text NOT NULL,
  first_at timestamp(3) NOT NULL,
  last_at timestamp(3) NOT NULL,
  retry_at timestamp(3),
  PRIMARY KEY (model, reason, row_id, column_name)
);
CREATE INDEX IF NOT EXISTS counter_rejects_retry_at ON counter_rejects (retry_at)";

impl OwnTableSql for Sql {
    fn on_duplicate(&self, key: &str) -> String {
        format!("ON CONFLICT ({key}) DO UPDATE SET")
    }

    fn incoming(&self, column: &str) -> String {
        format!("EXCLUDED.{column}")
    }

    fn delete_some(&self, table: &str, condition: &str, limit: usize) -> String {
        format!(
            "DELETE FROM {table} WHERE ctid = ANY (ARRAY(SELECT ctid FROM {table} WHERE {condition} LIMIT {limit}))"
        )
    }

    fn seconds(&self, number: &str) -> String {
        format!("{number} * interval '1 second'")
    }

    fn seconds_between(&self, from: &str, to: &str) -> String {
        format!("EXTRACT(epoch FROM {to} - {from})")
    }

    fn create(&self, [of_ledger, of_rejects]: [String; 2]) -> [String; 2] {
        [("counter_ledger", LEDGER, of_ledger), ("counter_rejects", REJECTS, of_rejects)]
            .map(|(name, ddl, comment)| format!("{ddl};\nCOMMENT ON TABLE {name} IS '{comment}'"))
    }

    fn grant(&self, rights: &str, table: &TableName, user: &str, _: &str) -> Vec<String> {
        let user = sql::name(user);
        let schema = table.schema.iter();
        let usage =
            schema.map(|name| format!("GRANT USAGE ON SCHEMA {} TO {user}", sql::name(name)));
        usage.chain([format!("GRANT {rights} ON {} TO {user}", sql::table(table))]).collect()
    }

    /// Returns a DO block that grants USAGE on the schemas that contain the table's column types
    /// and index collations. The syncer's statements name those types and collations, and the ones
    /// that come from an extension are often in a separate schema.
    fn grant_for_types(&self, table: &TableName, user: &str) -> Option<String> {
        let (table, user) = (sql::text(&sql::table(table)), sql::text(user));
        Some(sql::block(&format!(
            "DECLARE used regnamespace; BEGIN FOR used IN\n  \
             WITH RECURSIVE types (oid) AS (SELECT atttypid FROM pg_attribute WHERE attrelid = {table}::regclass\n    \
             UNION SELECT typbasetype FROM pg_type JOIN types USING (oid))\n  \
             SELECT typnamespace FROM pg_type JOIN types USING (oid) UNION SELECT collnamespace FROM pg_collation\n    \
             JOIN pg_index ON oid = ANY (indcollation) WHERE indrelid = {table}::regclass\n\
             LOOP IF NOT has_schema_privilege({user}, used, 'USAGE') THEN\n  \
             EXECUTE format('GRANT USAGE ON SCHEMA %s TO %I', used, {user}); END IF; END LOOP; END"
        )))
    }

    /// Returns a DO block that grants USAGE on the sequences of the table's `serial` and identity
    /// columns. The block looks the sequences up when it runs, because only the server knows their
    /// names.
    fn grant_for_inserts(&self, table: &TableName, user: &str) -> Option<String> {
        Some(sql::block(&format!(
            "DECLARE used regclass; BEGIN FOR used IN SELECT s.oid FROM {}\n  \
             UNION SELECT objid FROM pg_depend JOIN pg_sequence ON seqrelid = objid \
             WHERE refobjid = {}::regclass AND deptype = 'i'\nLOOP \
             EXECUTE format('GRANT USAGE ON SEQUENCE %s TO %I', used, {}); END LOOP; END",
            sql::sequences_of(table),
            sql::text(&sql::table(table)),
            sql::text(user)
        )))
    }
}
