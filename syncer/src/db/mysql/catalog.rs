//! This module inspects a MySQL or MariaDB server and its tables. It implements [`Catalog`], mostly
//! by querying `information_schema`.

use std::collections::HashMap;

use async_trait::async_trait;
use itertools::Itertools;

use super::dialect::Flavor;
use super::version::Version;
use super::{sql, types};
use crate::db::{
    Catalog, Column, Index, Interpretation, Keyed, Numbering, Owner, Quirks, Risk, Row, Session,
    TableName, Usage,
};
use crate::error::{Error, Result};

fn schema_of(table: &TableName) -> String {
    table.schema.as_deref().map_or("DATABASE()".into(), sql::text)
}

fn this_table(table: &TableName) -> String {
    format!("TABLE_SCHEMA = {} AND TABLE_NAME = {}", schema_of(table), sql::text(&table.name))
}

fn triggers_of(table: &TableName) -> String {
    format!(
        "SELECT 1 FROM information_schema.TRIGGERS WHERE EVENT_OBJECT_SCHEMA = {} \
         AND EVENT_OBJECT_TABLE = {}",
        schema_of(table),
        sql::text(&table.name)
    )
}

async fn grants(db: &mut Session) -> Result<Vec<String>> {
    db.rows("SHOW GRANTS").await?.iter().map(|row| row.text(0)).collect()
}

/// Parses one line of the output of SHOW GRANTS, and returns what the line applies to, such as
/// `*.*`. Returns `None` unless the line starts with the keyword in `verb` (GRANT or REVOKE) and
/// includes the privilege named in `right`.
fn scope_of<'a>(line: &'a str, verb: &str, right: &str) -> Option<&'a str> {
    let (rights, rest) = line.strip_prefix(verb)?.trim_start().split_once(" ON ")?;
    let is_named = rights.split(", ").any(|one| one == right || one == "ALL PRIVILEGES");
    is_named.then(|| rest.split_once(" TO ").map_or(rest, |(scope, _)| scope))
}

impl Version {
    /// Returns the name of the table's ROW END column, if it declares one. Only a system-versioned
    /// MariaDB table, which keeps old versions of its rows, has such a column. The column says when
    /// a version stopped being current, and the server adds it to every unique index. All current
    /// rows have the same value in it, so the index's other columns are enough to identify a
    /// current row.
    async fn row_end(self, db: &mut Session, table: &TableName) -> Result<Option<String>> {
        if self == Self::Mysql {
            return Ok(None);
        }
        let query = format!(
            "SELECT COLUMN_NAME FROM information_schema.COLUMNS WHERE {} AND GENERATION_EXPRESSION = 'ROW END'",
            this_table(table)
        );
        db.rows(query).await?.first().map(|row| row.text(0)).transpose()
    }

    /// Returns whether the database user has the privilege to see the table's triggers. Returns
    /// false if the user's grants leave that in doubt.
    async fn sees_triggers(self, db: &mut Session, table: &TableName) -> Result<bool> {
        if self == Self::Mariadb {
            return Ok(true);
        }
        let schema = db.row(format!("SELECT {}", schema_of(table))).await?.text(0)?;
        let (schema, name) = (sql::name(&schema), sql::name(&table.name));
        // SHOW GRANTS may print a grant on the whole database `my_db` as `my\_db.*`, because a
        // plain underscore is a wildcard there. Accept both spellings.
        let escaped = schema.replace('_', "\\_");
        let covering = [
            "*.*".into(),
            format!("{escaped}.*"),
            format!("{schema}.*"),
            format!("{schema}.{name}"),
        ];
        let grants = grants(db).await?;
        let scopes = |verb| grants.iter().filter_map(move |line| scope_of(line, verb, "TRIGGER"));
        Ok(scopes("REVOKE").next().is_none()
            && scopes("GRANT").any(|scope| covering.iter().any(|wanted| wanted == scope)))
    }
}

#[async_trait]
impl Catalog for Version {
    async fn comment(
        &self,
        db: &mut Session,
        table: &TableName,
        _: Owner,
    ) -> Result<Option<String>> {
        let query = format!(
            "SELECT ENGINE, TABLE_COMMENT FROM information_schema.TABLES WHERE {}",
            this_table(table)
        );
        let Some(row) = db.rows(query).await?.pop() else { return Ok(None) };
        match row.text(0)?.as_str() {
            "InnoDB" => Ok(Some(row.text(1)?)),
            "" => {
                Err(Error::Schema(format!("table `{table}` is a view: name the table behind it")))
            }
            engine => Err(Error::Schema(format!(
                "table `{table}` is {engine}, but exactly-once needs InnoDB: \
                 ALTER TABLE {} ENGINE=InnoDB, which blocks writes to it while it is copied",
                table.quoted(self.flavor())
            ))),
        }
    }

    async fn columns(&self, db: &mut Session, table: &TableName) -> Result<Vec<Column>> {
        let query = format!(
            "SELECT {} FROM information_schema.COLUMNS WHERE {} ORDER BY ORDINAL_POSITION",
            types::FIELDS,
            this_table(table)
        );
        db.rows(query).await?.iter().map(|row| types::column(*self.flavor(), row)).collect()
    }

    async fn indexes(&self, db: &mut Session, table: &TableName) -> Result<Vec<Index>> {
        let is_usable = match self.flavor() {
            Flavor::Mysql => "IS_VISIBLE = 'YES'",
            Flavor::Mariadb => "IGNORED = 'NO'",
        };
        let query = format!(
            "SELECT INDEX_NAME, COLUMN_NAME, NON_UNIQUE = 0, SEQ_IN_INDEX, \
             INDEX_TYPE = 'BTREE' AND {is_usable} FROM information_schema.STATISTICS WHERE {} \
             ORDER BY INDEX_NAME <> 'PRIMARY', INDEX_NAME, SEQ_IN_INDEX",
            this_table(table)
        );
        let row_end = self.row_end(db, table).await?;
        let mut indexes: Vec<Index> = Vec::new();
        for row in db.rows(query).await? {
            let (name, column) = (row.text(0)?, row.text(1)?);
            if indexes.last().is_none_or(|index| index.name != name) {
                let (is_primary, is_unique) = (name == "PRIMARY", row.flag(2)?);
                let is_usable = row.flag(4)?;
                indexes.push(Index { name, is_unique, is_primary, is_usable, ..Index::default() });
            }
            let Some(index) = indexes.last_mut() else { continue };
            if row_end.as_ref() == Some(&column) && index.is_unique {
                continue;
            }
            // An index's columns are listed only up to the first one whose name is unknown. That is
            // either an expression, whose name is empty, or a column hidden from this user, which
            // shows as a gap in the position numbers. The shortened list may not identify a row, so
            // the index is then treated as not unique.
            if !column.is_empty() && row.number::<usize>(3)? == index.columns.len() + 1 {
                index.columns.push(column);
            } else {
                index.is_unique = false;
            }
        }
        Ok(indexes)
    }

    async fn quirks(&self, db: &mut Session, table: &TableName) -> Result<Quirks> {
        let may_have_triggers =
            !self.sees_triggers(db, table).await? || self.shows_triggers(db, table).await?;
        Ok(Quirks { may_have_triggers, may_hide_rows: false })
    }

    async fn shows_triggers(&self, db: &mut Session, table: &TableName) -> Result<bool> {
        Ok(!db.rows(triggers_of(table)).await?.is_empty())
    }

    /// Returns a text that changes when the table is altered. The text is the output of SHOW CREATE
    /// TABLE, which is several times faster than querying `information_schema`. The next
    /// AUTO_INCREMENT value is removed from it, because otherwise every INSERT would change the
    /// text.
    async fn definition(&self, db: &mut Session, table: &TableName) -> Result<Vec<u8>> {
        let query = format!("SHOW CREATE TABLE {}", table.quoted(self.flavor()));
        let row = db.row(query).await?;
        let words = row.bytes(1)?.unwrap_or_default().split_inclusive(|byte| *byte == b' ');
        Ok(words.filter(|word| !word.starts_with(b"AUTO_INCREMENT=")).flatten().copied().collect())
    }

    async fn numbering(
        &self,
        db: &mut Session,
        table: &TableName,
        _: &str,
    ) -> Result<Option<Numbering>> {
        let query = format!(
            "SELECT COALESCE(MAX(AUTO_INCREMENT), 1) FROM information_schema.TABLES WHERE {}",
            this_table(table)
        );
        let next = db.row(query).await?.number(0)?;
        Ok(Some(Numbering { name: String::new(), next, last: i128::MAX }))
    }

    async fn interpretations(
        &self,
        _: &mut Session,
        counted: &Keyed,
        _: &TableName,
        _: bool,
    ) -> Result<Vec<Interpretation>> {
        let problem = "has other totals in the server's time zone than in UTC, in which a table with \
                       a TIMESTAMP in its id is read: write its `where` or its view so that the zone \
                       does not matter, as with UNIX_TIMESTAMP()";
        Ok(Vec::from_iter(
            counted.has_instant().then_some(Interpretation { statement: None, problem }),
        ))
    }

    async fn is_indexed(&self, db: &mut Session, table: &TableName, column: &str) -> Result<bool> {
        let query = format!(
            "SELECT 1 FROM information_schema.STATISTICS WHERE {} AND SEQ_IN_INDEX = 1 AND COLUMN_NAME = {}",
            this_table(table),
            sql::text(column)
        );
        Ok(!db.rows(query).await?.is_empty())
    }

    async fn estimated_rows(&self, db: &mut Session, table: &TableName) -> Result<u64> {
        let query = format!(
            "SELECT COALESCE(MAX(TABLE_ROWS), 0) FROM information_schema.TABLES WHERE {}",
            this_table(table)
        );
        db.row(query).await?.number(0)
    }

    async fn table_names(&self, db: &mut Session) -> Result<Vec<String>> {
        let query = "SELECT TABLE_NAME FROM information_schema.TABLES WHERE TABLE_SCHEMA = DATABASE() \
                     AND TABLE_TYPE <> 'VIEW' ORDER BY TABLE_NAME";
        db.rows(query).await?.iter().map(|row| row.text(0)).collect()
    }

    async fn may_create_tables(&self, db: &mut Session) -> Result<bool> {
        // This answer is a guess, because the CREATE grant may be for another database.
        Ok(grants(db).await?.iter().any(|line| scope_of(line, "GRANT", "CREATE").is_some()))
    }

    async fn has_insert_trigger(
        &self,
        db: &mut Session,
        table: &TableName,
    ) -> Result<Option<bool>> {
        let query = format!(
            "{} AND EVENT_MANIPULATION = 'INSERT' AND ACTION_TIMING = 'BEFORE'",
            triggers_of(table)
        );
        let found = !db.rows(query).await?.is_empty();
        let is_sure = found || self.sees_triggers(db, table).await?;
        Ok(is_sure.then_some(found))
    }

    async fn server_risks(&self, db: &mut Session) -> Result<(String, Vec<Risk>)> {
        let query = "SHOW VARIABLES WHERE Variable_name IN ('version', 'read_only', 'log_bin', \
                     'binlog_format', 'sync_binlog', 'innodb_flush_log_at_trx_commit', 'wsrep_on')";
        let pair = |row: &Row| Ok::<_, Error>((row.text(0)?, row.text(1)?));
        let variables: HashMap<String, String> =
            db.rows(query).await?.iter().map(pair).try_collect()?;
        let value = |name: &str| variables.get(name).map_or("", String::as_str);
        let logs = value("log_bin") == "ON";
        let risks = [
            (value("read_only") == "ON").then(|| {
                Risk::fatal("the server is read-only", "point the database URL at the primary")
            }),
            (logs && value("binlog_format") == "STATEMENT").then(|| {
                let problem = "binlog_format STATEMENT cannot log READ COMMITTED transactions";
                Risk::fatal(problem, "set binlog_format to MIXED or ROW, in the server's config file too. Do so first on \
                     every replica that keeps a binlog, or its replication stops")
            }),
            (value("innodb_flush_log_at_trx_commit") != "1").then(|| {
                let problem = "a crash can undo a COMMIT whose deltas Redis has dropped";
                Risk::warning(problem, "set innodb_flush_log_at_trx_commit = 1 if the disk can take it: every COMMIT on \
                     this server then waits for a sync")
            }),
            (logs && value("sync_binlog") != "1").then(|| {
                Risk::warning(
                    "after a crash, replicas can lack a committed flush",
                    "set sync_binlog = 1 if the disk can take it: every COMMIT on this server then \
                     waits for a sync",
                )
            }),
            (value("wsrep_on") == "ON").then(|| {
                let problem = "Galera does not share row locks between nodes";
                Risk::warning(problem, "point every syncer at the same node")
            }),
        ];
        Ok((value("version").to_owned(), risks.into_iter().flatten().collect()))
    }

    /// Returns a warning if the database user cannot see every column of the table. A flush stops
    /// an ON UPDATE timestamp column from changing by assigning the column its own value, which is
    /// impossible if the syncer cannot see the column. `information_schema` does not list the
    /// columns on which the user has no privilege, so this function tests whether `select *` is
    /// refused.
    async fn table_risks(
        &self,
        db: &mut Session,
        table: &TableName,
        usage: &Usage,
    ) -> Result<Vec<Risk>> {
        match db.rows(format!("select * from {} where false", table.quoted(self.flavor()))).await {
            Err(error) if error.lacks_grant() => Ok(Vec::from_iter(usage.pins_timestamps.then(|| {
                Risk::warning(
                    "this user cannot see every column: a flush would move a hidden ON UPDATE timestamp",
                    "grant SELECT on the whole table, and UPDATE on such a column too",
                )
            }))),
            result => result.map(|_| Vec::new()),
        }
    }
}
