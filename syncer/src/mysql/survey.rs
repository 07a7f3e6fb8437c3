//! Looking around, for `init` and `check`. Nothing here changes a row.

use std::collections::HashMap;

use itertools::Itertools;

use super::{Session, Table, sql};
use crate::error::Result;
use crate::plan::OnMissingRow;

pub async fn table_names(session: &mut Session<'_>) -> Result<Vec<String>> {
    let query = "SELECT TABLE_NAME FROM information_schema.TABLES WHERE TABLE_SCHEMA = DATABASE() \
                 AND TABLE_TYPE <> 'VIEW' ORDER BY TABLE_NAME";
    Ok(session.rows(query).await?.iter().map(|row| row.text(0)).collect())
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
    Ok(session.rows(query).await?.iter().map(|row| (row.text(0), row.text(1))).collect())
}

/// A guess from the text of the grants.
pub async fn may_create_tables(session: &mut Session<'_>) -> Result<bool> {
    let allows = |grant: String| {
        ["ALL PRIVILEGES", "CREATE,", "CREATE ON"].iter().any(|right| grant.contains(right))
    };
    Ok(session.rows("SHOW GRANTS").await?.iter().any(|row| allows(row.text(0))))
}

/// Runs each kind of statement that the syncer sends to a table, on no rows.
pub async fn try_table(session: &mut Session<'_>, table: &Table) -> Result<()> {
    let model = &table.model;
    let (name, id) = (sql::name(&model.table), &table.id);
    let written =
        model.columns.iter().chain(model.deadline.iter().flat_map(|deadline| deadline.set.keys()));
    let assignments = written
        .map(|column| format!("{0} = {0}", sql::name(column)))
        .chain(table.pinned_timestamps())
        .join(", ");
    session
        .execute(format!("SELECT {id} FROM {} WHERE FALSE FOR UPDATE SKIP LOCKED", table.by_id()))
        .await?;
    session.execute(format!("UPDATE {name} SET {assignments} WHERE FALSE")).await?;
    if model.on_missing_row == OnMissingRow::Insert {
        let columns =
            model.columns.iter().map(|column| sql::name(column)).chain([id.clone()]).join(", ");
        session
            .execute(format!(
                "INSERT INTO {name} ({columns}) SELECT {columns} FROM {name} WHERE FALSE"
            ))
            .await?;
    }
    Ok(())
}

/// False under column grants, which hide the other columns even from the information schema.
pub async fn sees_every_column(session: &mut Session<'_>, table: &Table) -> Result<bool> {
    let query = format!("SELECT * FROM {} WHERE FALSE", sql::name(&table.model.table));
    match session.execute(query).await {
        Err(error) if error.lacks_grant() => Ok(false),
        result => result.map(|_| true),
    }
}

/// [`try_table`], for the ledger or the rejects.
pub async fn try_own_table(session: &mut Session<'_>, name: &str) -> Result<()> {
    session.execute(format!("INSERT INTO {name} SELECT * FROM {name} WHERE FALSE")).await?;
    session.execute(format!("UPDATE {name} SET model = model WHERE FALSE")).await?;
    session.execute(format!("DELETE FROM {name} WHERE FALSE")).await.map(drop)
}
