//! PostgreSQL's SQL.

use itertools::Itertools;

use super::sql;
use crate::backend::column::{Column, Kind, Storage};
use crate::backend::comparison::Comparison;
use crate::backend::id::{IdType, Part};
use crate::backend::keyed::{IdColumn, Keyed, RowId};
use crate::backend::seam::{Addition, Changes, Dialect, Numbering, Side};
use crate::backend::table_name::TableName;
use crate::backend::units::Units;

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

/// As the column's type writes it.
fn spelt(column: &IdColumn, part: &Part) -> String {
    match (&column.id_type, part) {
        (_, Part::Integer(number)) => number.to_string(),
        (IdType::Binary(_), Part::Bytes(id)) => format!("\\x{}", hex::encode(id)),
        (IdType::DateTime { is_instant: true, .. }, Part::Bytes(time)) if time.contains(&b':') => {
            format!("{}+00", String::from_utf8_lossy(time))
        }
        (_, Part::Bytes(id)) => String::from_utf8_lossy(id).into(),
    }
}

/// For a composite id an array is a subquery, which hides its length from the planner. That then
/// looks each id up, where for thousands it would rather scan the table.
fn for_lookups(table: &Keyed, array: String) -> String {
    if table.columns.len() == 1 { array } else { format!("(SELECT {array})") }
}

/// An array for each id column.
fn id_arrays(table: &Keyed, ids: &[&RowId]) -> String {
    let array = |(at, column): (usize, &IdColumn)| {
        for_lookups(
            table,
            sql::array(ids.iter().map(|id| spelt(column, &id[at])), &column.sql_type),
        )
    };
    table.columns.iter().enumerate().map(array).join(", ")
}

/// What a statement calls the arrays of [`id_arrays`], and the condition that a row has their id.
fn id_parts(table: &Keyed) -> (String, String) {
    let names = (0..table.columns.len()).map(|at| format!("counter_id_{at}")).collect_vec();
    let mut matches = table.columns.iter().zip(&names).map(|(column, name)| column.equals(name));
    (names.join(", "), matches.join(" AND "))
}

/// The operator that puts a value of the column on that side of a bound. With `is_strict`, the bound
/// itself is on neither side.
fn beyond(column: &IdColumn, side: Side, is_strict: bool) -> &str {
    let Comparison { less, at_most, greater, .. } = &column.comparison;
    match side {
        Side::After => greater.as_deref().unwrap_or(">"),
        Side::UpTo if is_strict => less.as_deref().unwrap_or("<"),
        Side::UpTo => at_most.as_deref().unwrap_or("<="),
    }
}

/// A DO statement.
fn block(body: &str) -> String {
    if body.contains('$') { format!("DO {}", sql::text(body)) } else { format!("DO $$ {body} $$") }
}

/// Further conditions for a composite id, so that the partitions of other days are not even locked.
/// They take in the week before: the statistics do not know today yet, and a planner that expects
/// one row of today would read all of them for each id.
fn partitions(table: &Keyed, ids: &[&RowId]) -> String {
    let bounds = |(at, column): (usize, &IdColumn)| {
        let is_time = matches!(column.id_type, IdType::Date | IdType::DateTime { .. });
        let times = ids.iter().map(|id| &id[at]).filter(|_| is_time && column.is_partition_key);
        let (first, last) = times.minmax().into_option()?;
        let [first, last] = [first, last].map(|part| Sql.part(column, part));
        let week = match column.id_type {
            IdType::Date => format!("{first} - 7"),
            IdType::DateTime { is_instant: false, .. } => format!("{first} - interval '7 days'"),
            // In this form the planner can work it out, whatever the session's zone.
            _ => format!("timezone('UTC', timezone('UTC', {first}) - interval '7 days')"),
        };
        Some(format!(" AND {} BETWEEN {week} AND {last}", column.name))
    };
    table.columns.iter().enumerate().filter_map(bounds).collect()
}

/// The column plus an amount. Fractions are added as decimals, so that no error builds up.
fn plus(name: &str, units: &Units, amount: &str) -> String {
    match units.storage {
        Storage::Integer | Storage::Decimal => format!("COALESCE({name}, 0) + {amount}"),
        // A direct cast would keep only 15 digits.
        Storage::Double => format!("(COALESCE({name}::text::numeric, 0) + {amount})::float8"),
        Storage::Single => {
            let rounded = units.nearest(&format!("{name}::float8::text::numeric"));
            format!("(COALESCE({rounded}, 0) + {amount})::float4")
        }
        Storage::Text => {
            format!("(COALESCE(trim_scale(NULLIF({name}::text, '')::numeric), 0) + {amount})::text")
        }
    }
}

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

    /// In quotes it takes the column's type, so 1 and 0 also suit a boolean.
    fn number(&self, number: i64) -> String {
        format!("'{number}'")
    }

    fn part(&self, column: &IdColumn, part: &Part) -> String {
        format!("{}::{}", sql::text(&spelt(column, part)), column.sql_type)
    }

    fn new_part(&self, column: &IdColumn, part: &Part) -> String {
        self.part(column, part)
    }

    fn selected(&self, IdColumn { name, id_type, .. }: &IdColumn) -> String {
        match id_type {
            IdType::DateTime { is_instant: true, .. } => format!("({name} AT TIME ZONE 'UTC')"),
            _ => name.clone(),
        }
    }

    fn id_in(&self, table: &Keyed, ids: &mut dyn Iterator<Item = &RowId>) -> String {
        let ids = ids.collect_vec();
        let arrays = id_arrays(table, &ids);
        if let [column] = table.columns.as_slice() {
            return column.equals(&format!("ANY ({arrays})"));
        }
        let (parts, matches) = id_parts(table);
        format!(
            "EXISTS (SELECT FROM unnest({arrays}) AS counter_ids ({parts}) WHERE {matches}){}",
            partitions(table, &ids)
        )
    }

    fn most_ids(&self, _: &Keyed) -> usize {
        usize::MAX
    }

    /// A comparison of rows has one operator for all columns. If they need several, it is spelt out,
    /// and only the first column narrows the search of the index.
    fn ids_beside(&self, table: &Keyed, id: &RowId, side: Side) -> String {
        let columns = table.order.iter().map(|at| &table.columns[*at]).collect_vec();
        let parts = table.order.iter().map(|at| self.part(&table.columns[*at], &id[*at]));
        let parts = parts.collect_vec();
        if let Ok(operator) = columns.iter().map(|c| beyond(c, side, false)).all_equal_value() {
            let operands = columns.iter().map(|column| column.operand()).format(", ");
            return format!("({operands}) {operator} ({})", parts.join(", "));
        }
        let terms = columns.iter().zip(&parts).enumerate().map(|(rank, (column, part))| {
            let same = columns[..rank].iter().zip(&parts).map(|(column, part)| column.equals(part));
            let operator = beyond(column, side, rank + 1 < columns.len());
            same.chain([format!("{} {operator} {part}", column.operand())]).join(" AND ")
        });
        let (first, at_most) = (columns[0].operand(), beyond(columns[0], Side::UpTo, false));
        let start = match side {
            Side::After => format!("{} {at_most} {first}", parts[0]),
            Side::UpTo => format!("{first} {at_most} {}", parts[0]),
        };
        format!("{start} AND ({})", terms.format(" OR "))
    }

    fn in_utc(&self, _: &Keyed, statement: String) -> String {
        statement
    }

    /// The shortest text of a `real` can be more than half a unit from its value.
    fn stored(&self, column: &str, units: &Units) -> String {
        format!("{column}{}", if units.storage == Storage::Single { "::float8" } else { "" })
    }

    fn as_number(&self, column: &str, units: &Units) -> String {
        match units.storage {
            Storage::Text => {
                format!("substring({column}::text FROM '^[-+]?[0-9]+(?:[.][0-9]+)?$')::numeric")
            }
            _ => column.to_owned(),
        }
    }

    /// A direct cast would keep only 6 digits of a `real`.
    fn as_decimal(&self, column: &str) -> String {
        format!("{column}::text::numeric")
    }

    fn by_id(&self, table: &Keyed) -> String {
        table.name.clone()
    }

    /// FOR UPDATE would block the INSERT of a row that references this one.
    fn row_lock(&self) -> &'static str {
        "FOR NO KEY UPDATE"
    }

    fn add(&self, table: &Keyed, Addition { ids, changes, also }: &Addition) -> String {
        let changing = changes.iter().filter(|c| c.amounts.iter().any(|a| *a != 0)).collect_vec();
        let assignments = changing.iter().enumerate().map(|(at, Changes { column, units, .. })| {
            let sum = plus(column, units, &format!("counter_amount_{at}"));
            format!("{column} = CASE counter_amount_{at} WHEN 0 THEN {column} ELSE {sum} END")
        });
        let amounts = changing.iter().map(|Changes { units, amounts, .. }| {
            format!("'{{{}}}'::numeric[]", amounts.iter().map(|a| units.write(*a)).format(","))
        });
        let (parts, mut filter) = id_parts(table);
        // So that the planner, which knows how many they are, neither scans nor opens other
        // partitions.
        if table.columns.len() == 1 {
            filter = format!("{filter} AND {}", self.id_in(table, &mut ids.iter().copied()));
        } else {
            filter += &partitions(table, ids);
        }
        let returned = changes.iter().map(|c| self.stored(c.column, c.units));
        format!(
            "UPDATE {} SET {} FROM unnest({}, {}) AS counter_batch ({parts}, counter_amount_{}) \
             WHERE {} RETURNING {}",
            table.name,
            assignments.chain(also.iter().cloned()).format(", "),
            id_arrays(table, ids),
            amounts.map(|array| for_lookups(table, array)).format(", "),
            (0..changing.len()).format(", counter_amount_"),
            self.within(table, filter),
            returned.chain(table.columns.iter().map(|column| self.selected(column))).format(", ")
        )
    }

    fn update_returns_rows(&self) -> bool {
        true
    }

    fn overriding_id(&self) -> &'static str {
        " OVERRIDING SYSTEM VALUE"
    }

    /// `setval` would need another privilege, and could move the sequence back past a number that the
    /// application has just drawn.
    fn pass_number(&self, numbering: &Numbering, id: i128) -> Option<String> {
        let sequence = sql::text(&numbering.name);
        Some(block(&format!("BEGIN WHILE nextval({sequence}) < {id} LOOP END LOOP; END")))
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

    fn now(&self) -> &'static str {
        "(statement_timestamp() AT TIME ZONE 'UTC')"
    }

    fn now_in_ms(&self) -> &'static str {
        "date_trunc('milliseconds', statement_timestamp() AT TIME ZONE 'UTC')"
    }

    fn now_for(&self, column: &Column) -> String {
        match column.kind {
            Kind::Instant => "statement_timestamp()".into(),
            Kind::LocalTime | Kind::Date => self.now().into(),
            _ => "floor(EXTRACT(epoch FROM statement_timestamp()))".into(),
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

    fn refuse_hidden_rows(&self) -> Option<&'static str> {
        Some("set local row_security = off")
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

    /// Not before its end, as a trigger may insert a child row before its parent.
    fn with_constraints_checked(&self, write: String) -> String {
        format!("set constraints all deferred; {write}; set constraints all immediate")
    }

    fn with_savepoint(&self, write: &str) -> Option<(String, &'static str)> {
        Some((format!("SAVEPOINT part; {write}; RELEASE part"), "ROLLBACK TO part; RELEASE part"))
    }

    fn is_read_committed(&self) -> &'static str {
        "current_setting('transaction_isolation') = 'read committed'"
    }

    /// Many servers have the address 127.0.0.1, so this adds the random number that `initdb` gave
    /// the server. It also adds the schema, as each can have a ledger of its own.
    fn own_name(&self) -> &'static str {
        "concat(host(inet_server_addr()), ':', current_setting('port'), \
         ', system ', (select system_identifier from pg_control_system()), ', schema ', current_schema())"
    }

    fn own_tables(&self, [of_ledger, of_rejects]: [String; 2]) -> [String; 2] {
        [("counter_ledger", LEDGER, of_ledger), ("counter_rejects", REJECTS, of_rejects)]
            .map(|(name, ddl, comment)| format!("{ddl};\nCOMMENT ON TABLE {name} IS '{comment}'"))
    }

    fn widen_rejects(&self, _: &str) -> Option<String> {
        None
    }

    fn grant(&self, rights: &str, table: &TableName, user: &str, _: &str) -> Vec<String> {
        let user = sql::name(user);
        let schema = table.schema.iter();
        let usage =
            schema.map(|name| format!("GRANT USAGE ON SCHEMA {} TO {user}", sql::name(name)));
        usage.chain([format!("GRANT {rights} ON {} TO {user}", sql::table(table))]).collect()
    }

    /// A type or a collation may be in a schema of its own, as those of extensions often are.
    fn grant_for_types(&self, table: &TableName, user: &str) -> Option<String> {
        let (table, user) = (sql::text(&sql::table(table)), sql::text(user));
        Some(block(&format!(
            "DECLARE used regnamespace; BEGIN FOR used IN\n  \
             WITH RECURSIVE types (oid) AS (SELECT atttypid FROM pg_attribute WHERE attrelid = {table}::regclass\n    \
             UNION SELECT typbasetype FROM pg_type JOIN types USING (oid))\n  \
             SELECT typnamespace FROM pg_type JOIN types USING (oid) UNION SELECT collnamespace FROM pg_collation\n    \
             JOIN pg_index ON oid = ANY (indcollation) WHERE indrelid = {table}::regclass\n\
             LOOP IF NOT has_schema_privilege({user}, used, 'USAGE') THEN\n  \
             EXECUTE format('GRANT USAGE ON SCHEMA %s TO %I', used, {user}); END IF; END LOOP; END"
        )))
    }

    /// A `serial` or identity column draws from a sequence, whose name only the server knows.
    fn grant_for_inserts(&self, table: &TableName, user: &str) -> Option<String> {
        Some(block(&format!(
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
