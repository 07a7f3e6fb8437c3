//! What MySQL says of itself and its tables.

use std::collections::HashMap;

use async_trait::async_trait;
use itertools::Itertools;

use super::dialect::Flavor;
use super::sql;
use crate::backend::column::{Column, Kind, Origin};
use crate::backend::id::IdType;
use crate::backend::row::Row;
use crate::backend::seam::{Ask, Catalog, Index, Quirks, Risk};
use crate::error::{Error, Result};

fn this_table(table: &str) -> String {
    format!("TABLE_SCHEMA = DATABASE() AND TABLE_NAME = {}", sql::text(table))
}

fn triggers_of(table: &str) -> String {
    format!(
        "SELECT 1 FROM information_schema.TRIGGERS WHERE EVENT_OBJECT_SCHEMA = DATABASE() \
         AND EVENT_OBJECT_TABLE = {}",
        sql::text(table)
    )
}

fn kind(data_type: &str, full_type: &str) -> Kind {
    let bits = match data_type {
        "tinyint" => 8,
        "smallint" => 16,
        "mediumint" => 24,
        "int" => 32,
        "bigint" => 64,
        "datetime" => return Kind::LocalTime,
        "timestamp" => return Kind::Instant,
        "enum" => return Kind::Enum,
        _ => return Kind::Other,
    };
    let is_unsigned = full_type.to_lowercase().contains("unsigned");
    if is_unsigned { Kind::Integer(0..=(1 << bits) - 1) } else { Kind::signed(bits) }
}

fn column(row: &Row) -> Result<Column> {
    let (data_type, full_type) = (row.text(1)?.to_lowercase(), row.text(2)?);
    let (extra, length) = (row.text(3)?.to_lowercase(), row.optional_number(6)?.unwrap_or(0));
    let kind = kind(&data_type, &full_type);
    let id_type = match data_type.as_str() {
        "char" | "varchar" => Some(IdType::Text {
            max_chars: length,
            strips_spaces: data_type == "char",
            holds_nul: true,
        }),
        "binary" if length == 16 => Some(IdType::PackedUuid),
        "binary" => Some(IdType::Binary(length..=length)),
        "varbinary" => Some(IdType::Binary(1..=length)),
        "uuid" => Some(IdType::NativeUuid),
        _ => kind.integer_range().map(IdType::Integer),
    };
    let origin = if extra.contains("auto_increment") {
        Origin::Sequence
    } else if ["virtual", "stored", "persistent"].iter().any(|word| extra.contains(word)) {
        Origin::Expression
    } else {
        Origin::Application
    };
    Ok(Column {
        name: row.text(0)?,
        full_type,
        // The end of a CONVERT of some text to this column's character set.
        sql_type: format!(
            "USING {}) COLLATE {}",
            sql::name(&row.text(4)?),
            sql::name(&row.text(5)?)
        ),
        // An ENUM falls back on its first member.
        needs_value: row.flag(7)? && origin == Origin::Application && kind != Kind::Enum,
        kind,
        id_type,
        origin,
        is_invisible: extra.contains("invisible"),
        is_auto_timestamp: extra.contains("on update"),
    })
}

/// A guess from the text of the grants.
async fn may(db: &mut dyn Ask, right: &str) -> Result<bool> {
    let spellings = ["ALL PRIVILEGES".to_owned(), format!("{right},"), format!("{right} ON")];
    let grants: String =
        db.ask("SHOW GRANTS".into()).await?.iter().map(|row| row.text(0)).try_collect()?;
    Ok(spellings.iter().any(|spelling| grants.contains(spelling)))
}

#[async_trait]
impl Catalog for Flavor {
    async fn comment(&self, db: &mut dyn Ask, table: &str, _: bool) -> Result<Option<String>> {
        let query = format!(
            "SELECT ENGINE, TABLE_COMMENT FROM information_schema.TABLES WHERE {}",
            this_table(table)
        );
        let Some(row) = db.ask(query).await?.pop() else { return Ok(None) };
        match row.text(0)?.as_str() {
            "InnoDB" => Ok(Some(row.text(1)?)),
            "" => {
                Err(Error::Schema(format!("table `{table}` is a view: name the table behind it")))
            }
            engine => Err(Error::Schema(format!(
                "table `{table}` is {engine}, but exactly-once needs InnoDB: \
                 ALTER TABLE {} ENGINE=InnoDB",
                sql::name(table)
            ))),
        }
    }

    async fn columns(&self, db: &mut dyn Ask, table: &str) -> Result<Vec<Column>> {
        let query = format!(
            "SELECT COLUMN_NAME, DATA_TYPE, COLUMN_TYPE, EXTRA, CHARACTER_SET_NAME, COLLATION_NAME, \
             CHARACTER_MAXIMUM_LENGTH, IS_NULLABLE = 'NO' AND COLUMN_DEFAULT IS NULL \
             FROM information_schema.COLUMNS WHERE {} ORDER BY ORDINAL_POSITION",
            this_table(table)
        );
        db.ask(query).await?.iter().map(column).collect()
    }

    async fn unique_indexes(&self, db: &mut dyn Ask, table: &str) -> Result<Vec<Index>> {
        let is_usable = match self {
            Self::Mysql => "IS_VISIBLE = 'YES'",
            Self::Mariadb => "IGNORED = 'NO'",
        };
        // An index over an expression has no column name.
        let query = format!(
            "SELECT INDEX_NAME, MAX(COLUMN_NAME) FROM information_schema.STATISTICS WHERE {} \
             AND NON_UNIQUE = 0 AND INDEX_TYPE = 'BTREE' AND {is_usable} GROUP BY INDEX_NAME \
             HAVING MAX(SEQ_IN_INDEX) = 1 AND COUNT(COLUMN_NAME) = 1 AND COUNT(SUB_PART) = 0 \
             ORDER BY INDEX_NAME <> 'PRIMARY'",
            this_table(table)
        );
        let index = |row: &Row| {
            let name = row.text(0)?;
            Ok(Index { is_primary: name == "PRIMARY", name, column: row.text(1)? })
        };
        db.ask(query).await?.iter().map(index).collect()
    }

    async fn quirks(&self, db: &mut dyn Ask, table: &str) -> Result<Quirks> {
        // MySQL hides triggers from a user who may not create them.
        let may_have_triggers =
            *self == Self::Mysql || !db.ask(triggers_of(table)).await?.is_empty();
        Ok(Quirks { may_have_triggers, may_hide_rows: false })
    }

    async fn is_indexed(&self, db: &mut dyn Ask, table: &str, column: &str) -> Result<bool> {
        let query = format!(
            "SELECT 1 FROM information_schema.STATISTICS WHERE {} AND SEQ_IN_INDEX = 1 AND COLUMN_NAME = {}",
            this_table(table),
            sql::text(column)
        );
        Ok(!db.ask(query).await?.is_empty())
    }

    async fn estimated_rows(&self, db: &mut dyn Ask, table: &str) -> Result<u64> {
        let query = format!(
            "SELECT COALESCE(MAX(TABLE_ROWS), 0) FROM information_schema.TABLES WHERE {}",
            this_table(table)
        );
        Row::only(db.ask(query).await?)?.number(0)
    }

    async fn table_names(&self, db: &mut dyn Ask) -> Result<Vec<String>> {
        let query = "SELECT TABLE_NAME FROM information_schema.TABLES WHERE TABLE_SCHEMA = DATABASE() \
                     AND TABLE_TYPE <> 'VIEW' ORDER BY TABLE_NAME";
        db.ask(query.into()).await?.iter().map(|row| row.text(0)).collect()
    }

    async fn may_create_tables(&self, db: &mut dyn Ask) -> Result<bool> {
        may(db, "CREATE").await
    }

    async fn has_insert_trigger(&self, db: &mut dyn Ask, table: &str) -> Result<Option<bool>> {
        let query = format!(
            "{} AND EVENT_MANIPULATION = 'INSERT' AND ACTION_TIMING = 'BEFORE'",
            triggers_of(table)
        );
        let found = !db.ask(query).await?.is_empty();
        let is_sure = found || *self == Self::Mariadb || may(db, "TRIGGER").await?;
        Ok(is_sure.then_some(found))
    }

    async fn server_risks(&self, db: &mut dyn Ask) -> Result<(String, Vec<Risk>)> {
        let query = "SHOW VARIABLES WHERE Variable_name IN ('version', 'read_only', 'log_bin', \
                     'binlog_format', 'sync_binlog', 'innodb_flush_log_at_trx_commit', 'wsrep_on')";
        let pair = |row: &Row| Ok::<_, Error>((row.text(0)?, row.text(1)?));
        let variables: HashMap<String, String> =
            db.ask(query.into()).await?.iter().map(pair).try_collect()?;
        let value = |name: &str| variables.get(name).map_or("", String::as_str);
        let logs = value("log_bin") == "ON";
        let risks = [
            (value("read_only") == "ON").then(|| {
                Risk::fatal("the server is read-only", "point the database URL at the primary")
            }),
            (logs && value("binlog_format") == "STATEMENT").then(|| {
                let problem = "binlog_format STATEMENT cannot log READ COMMITTED transactions";
                Risk::fatal(problem, "set binlog_format to ROW or MIXED")
            }),
            (value("innodb_flush_log_at_trx_commit") != "1").then(|| {
                let problem = "a crash can undo a COMMIT whose deltas Redis has dropped";
                Risk::warning(problem, "set innodb_flush_log_at_trx_commit = 1")
            }),
            (logs && value("sync_binlog") != "1").then(|| {
                Risk::warning(
                    "after a crash, replicas can lack a committed flush",
                    "set sync_binlog = 1",
                )
            }),
            (value("wsrep_on") == "ON").then(|| {
                let problem = "Galera does not share row locks between nodes";
                Risk::warning(problem, "point every syncer at the same node")
            }),
        ];
        Ok((value("version").to_owned(), risks.into_iter().flatten().collect()))
    }

    /// Column grants hide the other columns even from the information schema.
    async fn table_risks(
        &self,
        db: &mut dyn Ask,
        table: &str,
        _: &[String],
        pins_timestamps: bool,
    ) -> Result<Vec<Risk>> {
        match db.ask(format!("select * from {} where false", sql::name(table))).await {
            Err(error) if error.lacks_grant() => Ok(Vec::from_iter(pins_timestamps.then(|| {
                Risk::warning(
                    "this user cannot see every column: a flush would move a hidden ON UPDATE timestamp",
                    "grant SELECT on the whole table, and UPDATE on such a column too",
                )
            }))),
            result => result.map(|_| Vec::new()),
        }
    }
}
