//! Looking around, and trying statements on no rows. Nothing here changes a row.
//!
//! The trial statements are in lower case, which tells them from real writes in the server's logs.

use std::collections::HashMap;

use itertools::Itertools;

use super::connect::Flavor;
use super::{Session, Table, own_tables, sql};
use crate::error::{Error, Result};
use crate::plan::OnMissingRow;

const NO_DEFAULT: u16 = 1364;

pub async fn table_names(session: &mut Session<'_>) -> Result<Vec<String>> {
    let query = "SELECT TABLE_NAME FROM information_schema.TABLES WHERE TABLE_SCHEMA = DATABASE() \
                 AND TABLE_TYPE <> 'VIEW' ORDER BY TABLE_NAME";
    session.rows(query).await?.iter().map(|row| row.text(0)).collect()
}

/// The columns that could be counters.
pub fn integer_columns(table: &Table) -> impl Iterator<Item = &str> {
    let usable = table
        .columns
        .iter()
        .filter(|c| c.counter_range().is_ok() && sql::name(&c.name) != table.id);
    usable.map(|column| column.name.as_str())
}

/// The server variables that bear on durability and on being able to write.
pub async fn variables(session: &mut Session<'_>) -> Result<HashMap<String, String>> {
    let query = "SHOW VARIABLES WHERE Variable_name IN ('version', 'read_only', 'log_bin', 'binlog_format', \
                 'sync_binlog', 'innodb_flush_log_at_trx_commit', 'wsrep_on')";
    session.rows(query).await?.iter().map(|row| Ok((row.text(0)?, row.text(1)?))).collect()
}

/// A guess from the text of the grants.
async fn may(session: &mut Session<'_>, right: &str) -> Result<bool> {
    let spellings = ["ALL PRIVILEGES".to_owned(), format!("{right},"), format!("{right} ON")];
    let grants: String =
        session.rows("SHOW GRANTS").await?.iter().map(|row| row.text(0)).try_collect()?;
    Ok(spellings.iter().any(|spelling| grants.contains(spelling)))
}

pub async fn may_create_tables(session: &mut Session<'_>) -> Result<bool> {
    may(session, "CREATE").await
}

async fn try_update<'a>(
    session: &mut Session<'_>,
    table: &Table,
    columns: impl Iterator<Item = &'a String>,
) -> Result<()> {
    let unchanged = columns.map(|column| format!("{0} = {0}", sql::name(column)));
    let assignments = unchanged.chain(table.pinned_timestamps()).join(", ");
    let name = sql::name(&table.model.table);
    session.execute(format!("update {name} set {assignments} where false")).await.map(drop)
}

fn written(table: &Table) -> impl Iterator<Item = &String> {
    let model = &table.model;
    table.usable_columns().chain(model.deadline.iter().flat_map(|deadline| deadline.set.keys()))
}

async fn try_select(session: &mut Session<'_>, table: &Table, lock: &str) -> Result<()> {
    session
        .execute(format!("select {} from {} where false{lock}", table.id, table.by_id()))
        .await
        .map(drop)
}

/// The least that a load needs.
pub async fn try_read(session: &mut Session<'_>, table: &Table) -> Result<()> {
    try_select(session, table, "").await
}

/// The least that a flush of any row needs: the ledger, and one column that can be written.
pub async fn try_flush(session: &mut Session<'_>, table: &Table) -> Result<()> {
    try_own_table(session, own_tables::LEDGER).await?;
    let mut outcome = Ok(());
    for column in written(table) {
        session.revive().await?;
        outcome = try_update(session, table, std::iter::once(column)).await;
        if outcome.is_ok() {
            break;
        }
    }
    outcome
}

/// Each kind of statement that the syncer sends to a table.
pub async fn try_table(session: &mut Session<'_>, table: &Table) -> Result<()> {
    try_select(session, table, " for update skip locked").await?;
    try_update(session, table, written(table).collect_vec().into_iter()).await?;
    if table.model.on_missing_row == OnMissingRow::Insert {
        let name = sql::name(&table.model.table);
        let columns =
            table.usable_columns().map(|c| sql::name(c)).chain([table.id.clone()]).join(", ");
        let insert =
            format!("insert into {name} ({columns}) select {columns} from {name} where false");
        match session.execute(insert).await {
            // MariaDB says so even if a trigger would fill the column. See `unfilled_columns`.
            Ok(_) | Err(Error::Sql { number: NO_DEFAULT, .. }) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// [`try_table`], for the ledger or the rejects.
pub async fn try_own_table(session: &mut Session<'_>, name: &str) -> Result<()> {
    session.execute(format!("insert into {name} select * from {name} where false")).await?;
    session.execute(format!("update {name} set model = model where false")).await?;
    session.execute(format!("delete from {name} where false")).await.map(drop)
}

/// The columns that need a value in a new row, and get none from the syncer.
pub fn unfilled_columns(table: &Table) -> Vec<&str> {
    let is_ours = |name: &str| {
        sql::name(name) == table.id || table.usable_columns().any(|c| c.eq_ignore_ascii_case(name))
    };
    let unfilled = table.columns.iter().filter(|c| c.needs_value() && !is_ours(&c.name));
    unfilled.map(|column| column.name.as_str()).collect()
}

/// Whether a trigger runs before each INSERT. `None` if the server hides that from this user.
pub async fn has_insert_trigger(session: &mut Session<'_>, table: &Table) -> Result<Option<bool>> {
    let query = format!(
        "SELECT 1 FROM information_schema.TRIGGERS WHERE EVENT_OBJECT_SCHEMA = DATABASE() AND \
         EVENT_OBJECT_TABLE = {} AND EVENT_MANIPULATION = 'INSERT' AND ACTION_TIMING = 'BEFORE'",
        sql::text(&table.model.table)
    );
    let found = !session.rows(query).await?.is_empty();
    let is_sure = found || session.flavor() == Flavor::Mariadb || may(session, "TRIGGER").await?;
    Ok(is_sure.then_some(found))
}

/// False under column grants, which hide the other columns even from the information schema.
pub async fn sees_every_column(session: &mut Session<'_>, table: &Table) -> Result<bool> {
    let query = format!("select * from {} where false", sql::name(&table.model.table));
    match session.execute(query).await {
        Err(error) if error.lacks_grant() => Ok(false),
        result => result.map(|_| true),
    }
}
