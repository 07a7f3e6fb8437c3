//! This module creates and checks the syncer's own tables, the ledger and the rejects, and lists
//! the grants that the syncer needs. The SQL comment of each table records its format version.

use itertools::Itertools;

use super::{Dialect, Owner, Session, TableName};
use crate::cells::OnMissingRow;
use crate::config::ModelConfig;
use crate::error::{Cause, Error, Result};

const COMMENT_START: &str = "redis-counter format ";
const RUN_SCHEMA: &str =
    "Have a user who may create tables run what `counter-syncer schema` prints";

pub const LEDGER: &str = "counter_ledger";
pub const REJECTS: &str = "counter_rejects";

/// Returns the format version with which this syncer creates the named table. The syncer can also
/// use an existing table that has an earlier version.
fn format_of(name: &str) -> u32 {
    if name == REJECTS { 2 } else { 1 }
}

/// Returns the SQL comment that the syncer puts on its ledger or rejects table when it creates that
/// table. The comment records the table's format version.
pub fn comment_of(name: &str) -> String {
    format!("{COMMENT_START}{}", format_of(name))
}

pub fn names() -> [&'static str; 2] {
    [LEDGER, REJECTS]
}

pub fn ddl(sql: &dyn Dialect) -> [String; 2] {
    sql.for_own_tables().create(names().map(comment_of))
}

/// Returns the GRANT statements that the syncer's database user needs for these models. They cover
/// whole tables, because a flush writes more than the counter columns. It also assigns each ON
/// UPDATE timestamp column its own value, to stop the server from changing that timestamp.
pub fn grants(sql: &dyn Dialect, models: &[ModelConfig], user: &str, host: &str) -> Vec<String> {
    let sql = sql.for_own_tables();
    let own = names().map(|name| ("SELECT, INSERT, UPDATE, DELETE", name));
    let tables = models.iter().map(|model| match model.on_missing_row {
        OnMissingRow::Insert => ("SELECT, INSERT, UPDATE", model.table.as_str()),
        _ => ("SELECT, UPDATE", model.table.as_str()),
    });
    let sources =
        models.iter().flat_map(|model| &model.recounts).map(|r| ("SELECT", r.table.as_str()));
    let typed = tables.clone().chain(sources.clone()).map(|(_, table)| table);
    let inserting = models.iter().filter(|model| model.on_missing_row == OnMissingRow::Insert);
    own.into_iter()
        .chain(tables)
        .chain(sources)
        .flat_map(|(rights, table)| sql.grant(rights, &TableName::parse(table), user, host))
        .chain(typed.filter_map(|table| sql.grant_for_types(&TableName::parse(table), user)))
        .chain(inserting.filter_map(|m| sql.grant_for_inserts(&TableName::parse(&m.table), user)))
        .unique()
        .collect()
}

/// Returns whether the syncer's ledger or rejects table, as given by `name`, exists. Fails if the
/// table exists but its SQL comment does not name a format version that this syncer knows.
pub async fn exists(session: &mut Session, name: &str) -> Result<bool> {
    let Some(comment) =
        session.catalog.comment(session, &TableName::plain(name), Owner::Syncer).await?
    else {
        return Ok(false);
    };
    let known = format_of(name);
    match comment.strip_prefix(COMMENT_START).and_then(|number| number.parse::<u32>().ok()) {
        Some(format) if (1..=known).contains(&format) => Ok(true),
        Some(newer) if newer > known => Err(Error::Schema(format!(
            "table `{name}` has format {newer}, but this syncer knows formats up to \
             {known}: upgrade counter-syncer"
        ))),
        _ => Err(Error::Schema(format!(
            "table `{name}` lacks the comment '{COMMENT_START}{known}', as after a schema tool has made it \
             anew: compare it with `counter-syncer schema`, and if only the comment differs, set \
             that. Do not drop the table"
        ))),
    }
}

fn cannot_create(name: &str, error: &Error) -> Error {
    let problem = format!(
        "table `{name}` does not exist, or this user has no privilege on it, and this user may not \
         create it: {error}"
    );
    Error::sql(Cause::Grant, &format!("{problem}. {RUN_SCHEMA}"), None)
}

/// Creates the ledger and rejects tables if they are missing. No CREATE statement is sent for a
/// table that exists. So the syncer's database user needs no CREATE privilege if an administrator
/// has created the tables.
pub async fn ensure(session: &mut Session) -> Result<()> {
    for (name, ddl) in names().into_iter().zip(ddl(session.sql)) {
        if !exists(session, name).await?
            && let Err(error) = session.execute(ddl).await
        {
            // The CREATE may have failed only because another syncer was creating the table too.
            if !exists(session, name).await? {
                return Err(if error.lacks_grant() { cannot_create(name, &error) } else { error });
            }
        }
    }
    Ok(())
}
