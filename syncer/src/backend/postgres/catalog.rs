//! What PostgreSQL says of itself and its tables.

use async_trait::async_trait;
use itertools::Itertools;

use super::sql;
use crate::backend::column::{Column, Kind, Origin};
use crate::backend::id::IdType;
use crate::backend::row::Row;
use crate::backend::seam::{Ask, Catalog, Index, Quirks, Risk};
use crate::error::{Error, Result};

pub struct SystemTables;

/// The table that a statement would find by the search path, or NULL.
fn oid(table: &str) -> String {
    format!("to_regclass({})", sql::text(&sql::table(table)))
}

/// A list of the table and all its partitions.
fn family(table: &str) -> String {
    format!("(select {0} union select relid from pg_partition_tree({0}))", oid(table))
}

async fn flag(db: &mut dyn Ask, condition: String) -> Result<bool> {
    Row::only(db.ask(format!("select coalesce({condition}, false)")).await?)?.flag(0)
}

fn column(row: &Row) -> Result<Column> {
    let (base_type, members) = (row.text(2)?, row.text(5)?);
    let kind = match base_type.as_str() {
        "int2" => Kind::signed(16),
        "int4" => Kind::signed(32),
        "int8" => Kind::signed(64),
        "timestamp" => Kind::LocalTime,
        "timestamptz" => Kind::Instant,
        _ if !members.is_empty() => Kind::Enum,
        _ => Kind::Other,
    };
    // A type modifier is the length plus 4, or -1 for any length.
    let max_chars = usize::try_from(row.number::<i64>(4)? - 4).unwrap_or(usize::MAX);
    let id_type = match base_type.as_str() {
        "text" | "varchar" | "bpchar" | "citext" => {
            Some(IdType::Text { max_chars, strips_spaces: base_type == "bpchar", holds_nul: false })
        }
        "bytea" => Some(IdType::Binary(1..=usize::MAX)),
        "uuid" => Some(IdType::NativeUuid),
        _ => kind.integer_range().map(IdType::Integer),
    };
    let origin = match (row.flag(6)?, row.flag(7)?) {
        (true, _) => Origin::Expression,
        (_, true) => Origin::Sequence,
        _ => Origin::Application,
    };
    Ok(Column {
        name: row.text(0)?,
        full_type: if kind == Kind::Enum {
            format!("{} ({members})", row.text(1)?)
        } else {
            row.text(1)?
        },
        sql_type: row.text(3)?,
        kind,
        id_type,
        origin,
        needs_value: row.flag(8)? && origin == Origin::Application,
        is_invisible: false,
        is_auto_timestamp: false,
    })
}

#[async_trait]
impl Catalog for SystemTables {
    async fn comment(&self, db: &mut dyn Ask, table: &str, is_own: bool) -> Result<Option<String>> {
        let query = format!(
            "select relkind::text, obj_description(oid, 'pg_class'), relpersistence <> 'p', row_security_active(oid), \
             exists (select from {} as f (oid) join pg_class using (oid) where relkind = 'f') \
             from pg_class where oid = {}",
            family(table),
            oid(table)
        );
        let Some(row) = db.ask(query).await?.pop() else { return Ok(None) };
        let problem = match row.text(0)?.as_str() {
            "v" | "m" => "is a view: name the table behind it",
            _ if row.flag(4)? => {
                "is foreign, or has a foreign partition, and so cannot commit with the ledger"
            }
            "r" | "p" if is_own && row.flag(2)? => {
                "is unlogged, so a crash would empty it: SET LOGGED"
            }
            "r" | "p" if is_own && row.flag(3)? => {
                "has row-level security, which could hide rows from the syncer"
            }
            "r" | "p" => return Ok(Some(row.text(1)?)),
            _ => "is not a table",
        };
        Err(Error::Schema(format!("table `{table}` {problem}")))
    }

    /// A domain is followed down to its base type.
    async fn columns(&self, db: &mut dyn Ask, table: &str) -> Result<Vec<Column>> {
        let query = format!(
            "with recursive chain (number, type, modifier, is_required, has_default) as ( \
               select attnum, atttypid, atttypmod, attnotnull, atthasdef from pg_attribute \
               where attrelid = {0} and attnum > 0 and not attisdropped \
               union all select number, typbasetype, greatest(modifier, typtypmod), is_required or typnotnull, \
               has_default or typdefaultbin is not null from chain join pg_type on oid = type and typtype = 'd') \
             select attname, format_type(atttypid, atttypmod), typname, format_type(type, -1), modifier, \
               (select string_agg('''' || replace(enumlabel, '''', '''''') || '''', ', ') from pg_enum where enumtypid = type), \
               attgenerated <> '', attidentity <> '', is_required and not has_default \
             from chain join pg_type on oid = type and typtype <> 'd' \
             join pg_attribute on attrelid = {0} and attnum = number order by number",
            oid(table)
        );
        db.ask(query).await?.iter().map(column).collect()
    }

    async fn unique_indexes(&self, db: &mut dyn Ask, table: &str) -> Result<Vec<Index>> {
        let query = format!(
            "select indexrelid::regclass::text, attname, indisprimary from pg_index \
             join pg_attribute on attrelid = indrelid and attnum = indkey[0] \
             where indrelid = {} and indisunique and indisvalid and indnkeyatts = 1 and indpred is null \
             order by not indisprimary",
            oid(table)
        );
        let index = |row: &Row| {
            Ok(Index { name: row.text(0)?, column: row.text(1)?, is_primary: row.flag(2)? })
        };
        db.ask(query).await?.iter().map(index).collect()
    }

    async fn quirks(&self, db: &mut dyn Ask, table: &str) -> Result<Quirks> {
        let query = format!(
            "select exists (select from pg_trigger where tgrelid in {0} and not tgisinternal) \
             or exists (select from pg_rewrite where ev_class in {0}), coalesce(row_security_active({1}::oid), false)",
            family(table),
            oid(table)
        );
        let row = Row::only(db.ask(query).await?)?;
        Ok(Quirks { may_have_triggers: row.flag(0)?, may_hide_rows: row.flag(1)? })
    }

    async fn is_indexed(&self, db: &mut dyn Ask, table: &str, column: &str) -> Result<bool> {
        let exists = format!(
            "exists (select from pg_index join pg_attribute on attrelid = indrelid and attnum = indkey[0] \
             where indrelid in {} and indisvalid and attname = {})",
            family(table),
            sql::text(column)
        );
        flag(db, exists).await
    }

    async fn estimated_rows(&self, db: &mut dyn Ask, table: &str) -> Result<u64> {
        let query = format!(
            "select coalesce(sum(greatest(reltuples, 0)), 0)::bigint from pg_class where oid in {} and relkind = 'r'",
            family(table)
        );
        Row::only(db.ask(query).await?)?.number(0)
    }

    /// Those outside the search path come with their schema.
    async fn table_names(&self, db: &mut dyn Ask) -> Result<Vec<String>> {
        let query = "select case when pg_table_is_visible(c.oid) then relname::text else nspname || '.' || relname end \
                     from pg_class as c join pg_namespace as n on n.oid = relnamespace \
                     where relkind in ('r', 'p') and not relispartition and nspname !~ '^(pg_|information_schema$)' \
                     and has_schema_privilege(n.oid, 'usage') and has_any_column_privilege(c.oid, 'select') order by 1";
        db.ask(query.into()).await?.iter().map(|row| row.text(0)).collect()
    }

    async fn may_create_tables(&self, db: &mut dyn Ask) -> Result<bool> {
        flag(db, "has_schema_privilege(current_schema(), 'create')".into()).await
    }

    async fn has_insert_trigger(&self, db: &mut dyn Ask, table: &str) -> Result<Option<bool>> {
        // The bits are those of FOR EACH ROW, BEFORE and INSERT.
        let exists = format!(
            "exists (select from pg_trigger where tgrelid in {} and tgtype & 7 = 7)",
            family(table)
        );
        flag(db, exists).await.map(Some)
    }

    async fn server_risks(&self, db: &mut dyn Ask) -> Result<(String, Vec<Risk>)> {
        let settings = ["server_version", "transaction_read_only", "synchronous_commit", "fsync"];
        let query = format!("select current_setting('{}')", settings.join("'), current_setting('"));
        let row = Row::only(db.ask(query).await?)?;
        let undone = |setting: &str| {
            format!("{setting} is off: a crash can undo a COMMIT whose deltas Redis has dropped")
        };
        let risks = [
            (row.text(1)? == "on").then(|| {
                Risk::fatal("the server is read-only", "set default_transaction_read_only = off")
            }),
            (row.text(2)? == "off").then(|| {
                Risk::warning(
                    undone("synchronous_commit"),
                    "for the syncer's user alone: ALTER ROLE ... SET synchronous_commit = on",
                )
            }),
            (row.text(3)? == "off").then(|| Risk::warning(undone("fsync"), "set fsync = on")),
        ];
        Ok((row.text(0)?, risks.into_iter().flatten().collect()))
    }

    async fn table_risks(
        &self,
        db: &mut dyn Ask,
        table: &str,
        counters: &[String],
        _: bool,
    ) -> Result<Vec<Risk>> {
        // An index depends on the columns in its expressions and its condition too.
        let indexes = format!(
            "select distinct on (attname) attname, indexrelid::regclass::text from pg_index \
             join pg_attribute on attrelid = indrelid where indrelid in {} and attname = any ({}) \
             and (attnum = any (indkey) or exists (select from pg_depend where classid = 'pg_class'::regclass \
             and objid = indexrelid and refobjid = indrelid and refobjsubid = attnum)) order by 1, indexrelid",
            family(table),
            sql::array(counters.iter().cloned(), "name")
        );
        let defeats_hot = |row: &Row| {
            let problem = format!(
                "`{}` is in the index {}, which defeats HOT updates: each flush writes to every index",
                row.text(0)?,
                row.text(1)?
            );
            Ok::<_, Error>(Risk::warning(
                problem,
                "drop that index if you can, or flush less often",
            ))
        };
        let mut risks: Vec<Risk> = db.ask(indexes).await?.iter().map(defeats_hot).try_collect()?;
        if flag(
            db,
            format!(
                "exists (select from pg_class where oid in {} and relpersistence = 'u')",
                family(table)
            ),
        )
        .await?
        {
            let problem =
                "the table is unlogged: a crash empties it, and a standby has none of its rows";
            risks.push(Risk::warning(problem, "ALTER TABLE ... SET LOGGED"));
        }
        if self.quirks(db, table).await?.may_hide_rows {
            let problem = "row-level security applies to this user: a hidden row reads as missing, its deltas \
                           become rejects, and its deadline is dropped";
            risks
                .push(Risk::warning(problem, "give this user a policy for all rows, or BYPASSRLS"));
        }
        Ok(risks)
    }
}
