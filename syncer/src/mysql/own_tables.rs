//! The syncer's two tables, and the grants that it needs. A table's comment carries its format.

use itertools::Itertools;

use super::table::transactional;
use super::{Session, sql};
use crate::config::ModelConfig;
use crate::error::{Error, Result};
use crate::plan::OnMissingRow;

const FORMAT: u32 = 1;
const MARK: &str = "redis-counter format ";

pub const LEDGER: &str = "counter_ledger";
pub const REJECTS: &str = "counter_rejects";

const TABLES: [(&str, &str); 2] = [
    (
        LEDGER,
        "  run CHAR(16) CHARACTER SET ascii COLLATE ascii_bin NOT NULL,
  model VARCHAR(64) CHARACTER SET ascii COLLATE ascii_bin NOT NULL,
  first_seq BIGINT UNSIGNED NOT NULL,
  last_seq BIGINT UNSIGNED NOT NULL,
  PRIMARY KEY (run, model, first_seq)",
    ),
    (
        REJECTS,
        "  model VARCHAR(64) CHARACTER SET ascii COLLATE ascii_bin NOT NULL,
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
  KEY retry_at (retry_at)",
    ),
];

pub fn names() -> [&'static str; 2] {
    TABLES.map(|(name, _)| name)
}

pub fn ddl() -> [String; 2] {
    TABLES.map(|(name, body)| {
        format!(
            "CREATE TABLE IF NOT EXISTS {name} (\n{body}\n) ENGINE=InnoDB COMMENT='{MARK}{FORMAT}'"
        )
    })
}

/// By table, not by column: keeping an automatic timestamp unchanged counts as writing it.
pub fn grants(models: &[ModelConfig], user: &str, host: &str) -> Vec<String> {
    let account = format!("{}@{}", sql::name(user), sql::name(host));
    let own = names().map(|name| ("SELECT, INSERT, UPDATE, DELETE", name));
    let tables = models.iter().map(|model| match model.on_missing_row {
        OnMissingRow::Insert => ("SELECT, INSERT, UPDATE", model.table.as_str()),
        _ => ("SELECT, UPDATE", model.table.as_str()),
    });
    let sources =
        models.iter().flat_map(|model| &model.recounts).map(|r| ("SELECT", r.table.as_str()));
    own.into_iter()
        .chain(tables)
        .chain(sources)
        .unique()
        .map(|(rights, table)| format!("GRANT {rights} ON {} TO {account}", sql::name(table)))
        .collect()
}

/// Whether the table exists. It fails if it does, but is not in a format that we know.
pub async fn exists(session: &mut Session<'_>, name: &str) -> Result<bool> {
    let Some(comment) = transactional(session, name).await? else { return Ok(false) };
    match comment.strip_prefix(MARK).and_then(|number| number.parse::<u32>().ok()) {
        Some(FORMAT) => Ok(true),
        Some(newer) if newer > FORMAT => Err(Error::Schema(format!(
            "table `{name}` has format {newer}, but this syncer knows formats up to \
             {FORMAT}: upgrade counter-syncer"
        ))),
        _ => Err(Error::Schema(format!(
            "table `{name}` lacks the comment '{MARK}{FORMAT}': compare it with \
             `counter-syncer schema`"
        ))),
    }
}

/// Creates only what is absent, so a user without CREATE can run on tables that a DBA has made.
pub async fn ensure(session: &mut Session<'_>) -> Result<()> {
    for (name, ddl) in names().into_iter().zip(ddl()) {
        if !exists(session, name).await? {
            session.execute(ddl).await?;
        }
    }
    Ok(())
}
