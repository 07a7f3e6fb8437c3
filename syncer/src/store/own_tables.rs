//! The syncer's two tables, and the grants that it needs. A table's comment carries its format.

use itertools::Itertools;

use super::session::Session;
use crate::backend::Dialect;
use crate::config::ModelConfig;
use crate::error::{Error, Result};
use crate::plan::OnMissingRow;

const FORMAT: u32 = 1;
const MARK: &str = "redis-counter format ";

pub const LEDGER: &str = "counter_ledger";
pub const REJECTS: &str = "counter_rejects";

pub fn names() -> [&'static str; 2] {
    [LEDGER, REJECTS]
}

pub fn ddl(sql: &dyn Dialect) -> [String; 2] {
    sql.own_tables(&format!("{MARK}{FORMAT}"))
}

/// By table, not by column: keeping an automatic timestamp unchanged counts as writing it.
pub fn grants(sql: &dyn Dialect, models: &[ModelConfig], user: &str, host: &str) -> Vec<String> {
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
        .flat_map(|(rights, table)| sql.grant(rights, table, user, host))
        .unique()
        .collect()
}

/// Whether the table exists. It fails if it does, but is not in a format that we know.
pub async fn exists(session: &mut Session<'_>, name: &str) -> Result<bool> {
    let Some(comment) = session.catalog.comment(session, name, true).await? else {
        return Ok(false);
    };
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
    for (name, ddl) in names().into_iter().zip(ddl(session.sql)) {
        if !exists(session, name).await?
            && let Err(error) = session.execute(ddl).await
        {
            // Another syncer may have been creating it at the same time.
            session.revive().await?;
            if !exists(session, name).await? {
                return Err(error);
            }
        }
    }
    Ok(())
}
