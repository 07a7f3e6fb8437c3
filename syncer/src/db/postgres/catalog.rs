//! This module inspects a PostgreSQL server and its tables. It implements [`Catalog`] by querying
//! the system tables.

use async_trait::async_trait;
use itertools::Itertools;

use super::{indexes, interpretations, sql, types};
use crate::db::{
    Catalog, Column, Index, Interpretation, Keyed, Numbering, Owner, Quirks, Risk, Row, Session,
    TableName, Usage,
};
use crate::error::{Error, GRANTS, Result};

/// The implementation of [`Catalog`] for PostgreSQL: the queries that inspect a server and its
/// tables.
pub struct SystemTables {
    /// Whether the database's encoding can store any text.
    pub is_unicode: bool,
}

/// A condition that limits a lookup of the syncer's own tables to the first schema of the search
/// path. Later schemas may belong to another environment: with the search path `staging, public`, a
/// staging syncer would otherwise find production's ledger in `public`.
const IN_FIRST_SCHEMA: &str =
    " and relnamespace = (select oid from pg_namespace where nspname = current_schema())";

/// Returns SQL for the table's oid as found through the search path, or NULL if there is none.
fn oid(table: &TableName) -> String {
    format!("to_regclass({})", sql::text(&sql::table(table)))
}

/// Returns a subquery for the oids of the table and all its partitions. The subquery does not use
/// PostgreSQL's `pg_partition_tree`, because that function waits if a partition is locked.
fn family(table: &TableName) -> String {
    format!(
        "(with recursive family (member) as (select {}::oid union \
         select inhrelid from pg_inherits join family on inhparent = member) select member from family)",
        oid(table)
    )
}

async fn flag(db: &mut Session, condition: String) -> Result<bool> {
    db.row(format!("select coalesce({condition}, false)")).await?.flag(0)
}

#[async_trait]
impl Catalog for SystemTables {
    async fn comment(
        &self,
        db: &mut Session,
        table: &TableName,
        owner: Owner,
    ) -> Result<Option<String>> {
        let query = format!(
            "select relkind::text, obj_description(oid, 'pg_class'), relpersistence <> 'p', row_security_active(oid), \
             exists (select from {} as f (oid) join pg_class using (oid) where relkind = 'f') \
             from pg_class where oid = {}{}",
            family(table),
            oid(table),
            match owner {
                Owner::Syncer => IN_FIRST_SCHEMA,
                _ => "",
            }
        );
        let Some(row) = db.rows(query).await?.pop() else { return Ok(None) };
        let problem = match row.text(0)?.as_str() {
            "v" | "m" => "is a view: name the table behind it",
            _ if row.flag(4)? => {
                "is foreign, or has a foreign partition, and so cannot commit with the ledger"
            }
            "r" | "p" if owner == Owner::Syncer && row.flag(2)? => {
                "is unlogged, so a crash would empty it: SET LOGGED"
            }
            "r" | "p" if owner == Owner::Syncer && row.flag(3)? => {
                "has row-level security, which could hide rows from the syncer"
            }
            "r" | "p" => return Ok(Some(row.text(1)?)),
            _ => "is not a table",
        };
        Err(Error::Schema(format!("table `{table}` {problem}")))
    }

    async fn columns(&self, db: &mut Session, table: &TableName) -> Result<Vec<Column>> {
        db.rows(types::query(&oid(table))).await?.iter().map(types::column).collect()
    }

    async fn indexes(&self, db: &mut Session, table: &TableName) -> Result<Vec<Index>> {
        db.rows(indexes::query(&oid(table))).await?.iter().map(indexes::index).collect()
    }

    async fn quirks(&self, db: &mut Session, table: &TableName) -> Result<Quirks> {
        Ok(Quirks {
            may_have_triggers: self.shows_triggers(db, table).await?,
            may_hide_rows: flag(db, format!("row_security_active({}::oid)", oid(table))).await?,
        })
    }

    async fn shows_triggers(&self, db: &mut Session, table: &TableName) -> Result<bool> {
        let exists = format!(
            "exists (select from pg_trigger where tgrelid in {0} and not tgisinternal) \
             or exists (select from pg_rewrite where ev_class in {0})",
            family(table)
        );
        flag(db, exists).await
    }

    /// Returns a text that changes when the table is replaced or altered. It consists of the
    /// table's oid, whether row security applies, the oids of the indexes, and the `xmin` of each
    /// column's row in `pg_attribute`. `xmin` is the id of the transaction that last wrote that
    /// row, so it changes whenever the column is altered.
    async fn definition(&self, db: &mut Session, table: &TableName) -> Result<Vec<u8>> {
        let query = format!(
            "select concat(it, row_security_active(it), \
               array(select xmin from pg_attribute where attrelid = it and attnum > 0 order by attnum), \
               array(select indexrelid from pg_index where indrelid = it and indisvalid order by 1)) \
             from (select {}::oid) as this (it)",
            oid(table)
        );
        Ok(db.row(query).await?.text(0)?.into_bytes())
    }

    /// Returns the positions in `texts` of the strings that the database's encoding cannot
    /// represent. The server finds them by trying to convert each string. The strings are sent as
    /// bytes, because an unrepresentable character in the SQL itself would fail the whole
    /// statement. A DO block catches each conversion error without ending the transaction. A DO
    /// block cannot return rows, so it stores the positions in a custom setting, which the final
    /// SELECT reads.
    async fn untranslatable(&self, db: &mut Session, texts: &[&[u8]]) -> Result<Vec<usize>> {
        if self.is_unicode || texts.iter().all(|text| text.is_ascii()) {
            return Ok(Vec::new());
        }
        let query = format!(
            "do $$ declare texts bytea[] := array[{}]; unfit int[] := '{{}}'; begin \
               for at in 1 .. cardinality(texts) loop \
                 begin perform convert_from(texts[at], 'UTF8'); \
                 exception when untranslatable_character then unfit := unfit || (at - 1); end; \
               end loop; perform set_config('counter.untranslatable', unfit::text, true); end $$; \
             select unnest(current_setting('counter.untranslatable')::int[])",
            texts.iter().map(|text| sql::bytes(text)).format(", ")
        );
        db.rows(query).await?.iter().map(|row| row.number(0)).collect()
    }

    /// Returns the name, next value and maximum of the sequence that generates the values of
    /// `column`. The query searches the dependencies in `pg_depend` in both directions. For an
    /// identity column, the sequence depends on the column. For a `serial` column, the column's
    /// default depends on the sequence.
    async fn numbering(
        &self,
        db: &mut Session,
        table: &TableName,
        column: &str,
    ) -> Result<Option<Numbering>> {
        let query = format!(
            "select seqrelid::regclass::text, case when has_sequence_privilege(seqrelid, 'usage') \
               then pg_sequence_last_value(seqrelid) end, seqmax from pg_sequence, pg_attribute \
             where attrelid = {} and attname = {} and seqincrement > 0 and seqrelid in ( \
               select objid from pg_depend where refobjid = attrelid and refobjsubid = attnum \
                 and refclassid = 'pg_class'::regclass and deptype = 'i' \
               union all select refobjid from pg_attrdef as a join pg_depend on objid = a.oid \
                 and classid = 'pg_attrdef'::regclass where adrelid = attrelid and adnum = attnum)",
            oid(table),
            sql::text(column)
        );
        let Some(row) = db.rows(query).await?.pop() else { return Ok(None) };
        let Some(drawn) = row.optional_number::<i128>(1)? else { return Ok(None) };
        Ok(Some(Numbering { name: row.text(0)?, next: drawn + 1, last: row.number(2)? }))
    }

    async fn interpretations(
        &self,
        db: &mut Session,
        _: &Keyed,
        source: &TableName,
        has_filter: bool,
    ) -> Result<Vec<Interpretation>> {
        interpretations::of(db, &oid(source), has_filter).await
    }

    async fn is_indexed(&self, db: &mut Session, table: &TableName, column: &str) -> Result<bool> {
        let exists = format!(
            "exists (select from pg_index join pg_attribute on attrelid = indrelid and attnum = indkey[0] \
             where indrelid in {} and indisvalid and attname = {})",
            family(table),
            sql::text(column)
        );
        flag(db, exists).await
    }

    async fn estimated_rows(&self, db: &mut Session, table: &TableName) -> Result<u64> {
        let query = format!(
            "select coalesce(sum(greatest(reltuples, 0)), 0)::bigint from pg_class where oid in {} and relkind = 'r'",
            family(table)
        );
        db.row(query).await?.number(0)
    }

    /// Lists the tables that this user may read. A table outside the search path is named with its
    /// schema.
    async fn table_names(&self, db: &mut Session) -> Result<Vec<String>> {
        let query = "select case when pg_table_is_visible(c.oid) then relname::text else nspname || '.' || relname end \
                     from pg_class as c join pg_namespace as n on n.oid = relnamespace \
                     where relkind in ('r', 'p') and not relispartition and nspname !~ '^(pg_|information_schema$)' \
                     and has_schema_privilege(n.oid, 'usage') and has_any_column_privilege(c.oid, 'select') order by 1";
        db.rows(query).await?.iter().map(|row| row.text(0)).collect()
    }

    async fn may_create_tables(&self, db: &mut Session) -> Result<bool> {
        flag(db, "has_schema_privilege(current_schema(), 'create')".into()).await
    }

    async fn has_insert_trigger(
        &self,
        db: &mut Session,
        table: &TableName,
    ) -> Result<Option<bool>> {
        // The mask 7 combines the `tgtype` bits of FOR EACH ROW, BEFORE and INSERT.
        let exists = format!(
            "exists (select from pg_trigger where tgrelid in {} and tgtype & 7 = 7)",
            family(table)
        );
        flag(db, exists).await.map(Some)
    }

    async fn server_risks(&self, db: &mut Session) -> Result<(String, Vec<Risk>)> {
        let settings = ["server_version", "transaction_read_only", "synchronous_commit", "fsync"];
        let query = format!("select current_setting('{}')", settings.join("'), current_setting('"));
        let row = db.row(query).await?;
        let undone = |setting: &str| {
            format!("{setting} is off: a crash can undo a COMMIT whose deltas Redis has dropped")
        };
        let risks = [
            (row.text(1)? == "on").then(|| {
                Risk::fatal("the server is read-only", "point the database URL at the server that the application writes to. Turn \
                     default_transaction_read_only off only if this is that server, and no \
                     subscriber or retired primary")
            }),
            (row.text(2)? == "off").then(|| {
                Risk::warning(
                    undone("synchronous_commit"),
                    "for the syncer's user alone: ALTER ROLE ... SET synchronous_commit = on",
                )
            }),
            (row.text(3)? == "off").then(|| Risk::warning(undone("fsync"), "set fsync = on if the disk can take it, as every COMMIT on this server then waits \
                     for a sync; then run `sync` on its machine, for what was written before")),
        ];
        Ok((row.text(0)?, risks.into_iter().flatten().collect()))
    }

    async fn table_risks(
        &self,
        db: &mut Session,
        table: &TableName,
        usage: &Usage,
    ) -> Result<Vec<Risk>> {
        // This query finds the indexes on columns that a flush writes, because such an index makes
        // each UPDATE more costly. `indkey` lists an index's plain columns. `pg_depend` also finds
        // an index that uses the column only in an expression or a WHERE condition.
        let indexes = format!(
            "select distinct on (attname) attname, indexrelid::regclass::text from pg_index \
             join pg_attribute on attrelid = indrelid where indrelid in {} and attname = any ({}) \
             and (attnum = any (indkey) or exists (select from pg_depend where classid = 'pg_class'::regclass \
             and objid = indexrelid and refobjid = indrelid and refobjsubid = attnum)) order by 1, indexrelid",
            family(table),
            sql::array(usage.written.iter().cloned(), "name")
        );
        let defeats_hot = |row: &Row| {
            let problem = format!(
                "`{}` is in the index {}, which defeats HOT updates: each flush writes to every index",
                row.text(0)?,
                row.text(1)?
            );
            Ok::<_, Error>(Risk::warning(
                problem,
                "flush less often; or, if no query or constraint needs that index, DROP INDEX CONCURRENTLY",
            ))
        };
        let mut risks: Vec<Risk> = db.rows(indexes).await?.iter().map(defeats_hot).try_collect()?;
        let unlogged = format!("oid in {} and relpersistence = 'u'", family(table));
        if flag(db, format!("exists (select from pg_class where {unlogged})")).await? {
            let problem =
                "the table is unlogged: a crash empties it, and a standby has none of its rows";
            risks.push(Risk::warning(problem, "ALTER TABLE ... SET LOGGED, at a quiet time: it blocks reads and writes while it rewrites the table"));
        }
        // This query finds the sequences that the table's column defaults need, but on which the
        // database user has no privilege. The `check` command tests the other privileges with an
        // INSERT of zero rows. That INSERT takes no number from a sequence, so it would not reveal
        // that this privilege is missing.
        let sequences = format!(
            "select s.oid::regclass::text from {} and case when s.relkind = 'S' \
             then not has_sequence_privilege(s.oid, 'usage, update') end",
            sql::sequences_of(table)
        );
        for row in if usage.inserts { db.rows(sequences).await? } else { Vec::new() } {
            let problem = format!("a new row needs USAGE on the sequence {}", row.text(0)?);
            risks.push(Risk::fatal(problem, GRANTS));
        }
        if self.quirks(db, table).await?.may_hide_rows {
            let problem = "row-level security applies to this user: a hidden row reads as missing, its deltas \
                           become rejects, and its deadline is dropped";
            risks
                .push(Risk::warning(problem, "give this user a policy for all rows, or BYPASSRLS; but first give the syncer a user \
                 of its own, if the application shares this one"));
        }
        Ok(risks)
    }
}
