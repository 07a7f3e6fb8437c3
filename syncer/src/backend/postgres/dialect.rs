//! PostgreSQL's SQL.

use itertools::Itertools;

use super::sql;
use crate::backend::id::{IdType, RowId};
use crate::backend::seam::{Addition, Dialect, Keyed};

pub const LOCK_WAIT: &str = "set local lock_timeout = '1s'";

/// The ledger's few rows are rewritten all the time, which free space on their page makes cheap.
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

pub struct Sql;

/// As the id's type writes it.
fn spelt(table: &Keyed, id: &RowId) -> String {
    match (&table.id_type, id) {
        (_, RowId::Integer(number)) => number.to_string(),
        (IdType::Binary(_), RowId::Bytes(id)) => format!("\\x{}", hex::encode(id)),
        (_, RowId::Bytes(id)) => String::from_utf8_lossy(id).into(),
    }
}

fn id_array<'a>(table: &Keyed, ids: impl Iterator<Item = &'a RowId>) -> String {
    sql::array(ids.map(|id| spelt(table, id)), &table.id_sql_type)
}

impl Dialect for Sql {
    fn name(&self, name: &str) -> String {
        sql::name(name)
    }

    fn table(&self, name: &str) -> String {
        sql::table(name)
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

    /// In quotes it takes the column's type, so 1 and 0 also suit a boolean.
    fn number(&self, number: i64) -> String {
        format!("'{number}'")
    }

    fn id(&self, table: &Keyed, id: &RowId) -> String {
        format!("{}::{}", sql::text(&spelt(table, id)), table.id_sql_type)
    }

    fn new_id(&self, table: &Keyed, id: &RowId) -> String {
        self.id(table, id)
    }

    fn id_in(&self, table: &Keyed, ids: &mut dyn Iterator<Item = &RowId>) -> String {
        format!("{} = ANY ({})", table.id, id_array(table, ids))
    }

    fn by_id(&self, table: &Keyed) -> String {
        table.name.clone()
    }

    /// FOR UPDATE would block the INSERT of a row that references this one.
    fn row_lock(&self) -> &'static str {
        "FOR NO KEY UPDATE"
    }

    /// The ids are also a filter, so that the planner neither scans nor opens other partitions.
    fn add(&self, table: &Keyed, Addition { ids, changes, .. }: &Addition) -> String {
        let changing =
            changes.iter().filter(|(_, all)| all.iter().any(|change| *change != 0)).collect_vec();
        let assignments = changing.iter().enumerate().map(|(at, (name, _))| {
            format!("{name} = COALESCE(COALESCE(t.{name}, 0) + NULLIF(d.c{at}, 0), t.{name})")
        });
        let arrays =
            changing.iter().map(|(_, all)| format!("'{{{}}}'::numeric[]", all.iter().format(",")));
        let (Keyed { name, id, .. }, ids) = (table, id_array(table, ids.iter().copied()));
        format!(
            "UPDATE {name} AS t SET {} FROM unnest({ids}, {}) AS d (id, c{}) \
             WHERE t.{id} = d.id AND t.{id} = ANY ({ids}) RETURNING t.{id}, t.{}",
            assignments.format(", "),
            arrays.format(", "),
            (0..changing.len()).format(", c"),
            changes.iter().map(|(name, _)| name).format(", t.")
        )
    }

    fn skips_rows(&self) -> bool {
        true
    }

    fn overriding_id(&self) -> &'static str {
        " OVERRIDING SYSTEM VALUE"
    }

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

    fn same(&self) -> &'static str {
        "IS NOT DISTINCT FROM"
    }

    fn now(&self, exact: bool) -> &'static str {
        match exact {
            true => "(statement_timestamp() AT TIME ZONE 'UTC')",
            false => "date_trunc('milliseconds', statement_timestamp() AT TIME ZONE 'UTC')",
        }
    }

    fn seconds(&self, number: &str) -> String {
        format!("{number} * interval '1 second'")
    }

    fn seconds_between(&self, from: &str, to: &str) -> String {
        format!("EXTRACT(epoch FROM {to} - {from})")
    }

    /// Times beyond the years 2 to 9998, such as `infinity`, become "long ago" and "never".
    fn time_of(&self, column: &str, is_instant: bool) -> String {
        let time =
            if is_instant { format!("({column} AT TIME ZONE 'UTC')") } else { column.to_owned() };
        format!(
            "(CASE WHEN {time} < '0002-01-01' THEN '0002-01-01' WHEN {time} < '9999-01-01' THEN {time} END)"
        )
    }

    /// After an error, COMMIT alone would roll back and report success.
    fn commit(&self) -> &'static str {
        "SELECT; COMMIT"
    }

    fn interrupt(&self, connection: u64) -> String {
        format!("SELECT pg_cancel_backend({connection})")
    }

    fn without_waiting(&self, write: &str) -> Option<String> {
        Some(format!("set local lock_timeout = '5ms'; {write}; {LOCK_WAIT}"))
    }

    fn with_savepoint(&self, write: &str) -> Option<(String, &'static str)> {
        Some((format!("SAVEPOINT part; {write}; RELEASE part"), "ROLLBACK TO part; RELEASE part"))
    }

    fn is_read_committed(&self) -> &'static str {
        "current_setting('transaction_isolation') = 'read committed'"
    }

    /// With the schema, as each can have a ledger of its own.
    fn own_name(&self) -> &'static str {
        "concat(host(inet_server_addr()), ':', current_setting('port'), ', schema ', current_schema())"
    }

    fn own_tables(&self, comment: &str) -> [String; 2] {
        [("counter_ledger", LEDGER), ("counter_rejects", REJECTS)]
            .map(|(name, ddl)| format!("{ddl};\nCOMMENT ON TABLE {name} IS '{comment}'"))
    }

    fn grant(&self, rights: &str, table: &str, user: &str, _: &str) -> Vec<String> {
        let user = sql::name(user);
        let usage = table
            .split_once('.')
            .map(|(schema, _)| format!("GRANT USAGE ON SCHEMA {} TO {user}", sql::name(schema)));
        usage
            .into_iter()
            .chain([format!("GRANT {rights} ON {} TO {user}", sql::table(table))])
            .collect()
    }
}
