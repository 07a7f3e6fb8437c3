//! This module runs statements that match no rows, to find out whether the table and the user's
//! grants allow them. Nothing here changes a row.
//!
//! These trial statements are in lower case, so that an operator can tell them from real writes in
//! the server's logs.

use itertools::Itertools;

use super::Table;
use crate::cells::OnMissingRow;
use crate::db::{Session, own_tables};
use crate::error::Result;

async fn try_update<'a>(
    session: &mut Session,
    table: &Table,
    columns: impl Iterator<Item = &'a String>,
) -> Result<()> {
    let unchanged = columns.map(|column| format!("{0} = {0}", table.sql.name(column)));
    let assignments = unchanged.chain(table.timestamps()).join(", ");
    let name = &table.keyed.name;
    session.execute(format!("update {name} set {assignments} where false")).await.map(drop)
}

fn written(table: &Table) -> impl Iterator<Item = &String> {
    let model = &table.model;
    table.usable_columns().chain(model.deadline.iter().flat_map(|deadline| deadline.set.keys()))
}

/// Checks that a SELECT by id is allowed, by running one that matches no row. The SELECT compares
/// the id columns with a made-up id, because the types and operators in that comparison may need
/// privileges of their own.
async fn try_select(session: &mut Session, table: &Table, lock: &str) -> Result<()> {
    let example = table.keyed.parse(&table.keyed.example());
    let filter = example.map(|id| format!(" and {}", table.id_in([&id]))).unwrap_or_default();
    let (id, rows) = (table.selected_id(), table.by_id());
    session.execute(format!("select {id} from {rows} where false{filter}{lock}")).await.map(drop)
}

/// Checks that the database allows the one thing that every load needs from the table: a SELECT by
/// id. The SELECT matches no row.
pub async fn try_read(session: &mut Session, table: &Table) -> Result<()> {
    try_select(session, table, "").await
}

/// Checks that the database allows what every flush needs: writing to the ledger, and to at least
/// one of the model's columns. The statements match no rows.
pub async fn try_flush(session: &mut Session, table: &Table) -> Result<()> {
    try_own_table(session, own_tables::LEDGER).await?;
    let mut outcome = Ok(());
    for column in written(table) {
        outcome = try_update(session, table, std::iter::once(column)).await;
        if outcome.is_ok() {
            break;
        }
    }
    outcome
}

/// Checks that the database allows each kind of statement that the syncer sends to a model's table.
/// The statements match no rows.
pub async fn try_table(session: &mut Session, table: &Table) -> Result<()> {
    try_select(
        session,
        table,
        &format!(" {} skip locked", table.sql.keywords().row_lock.to_lowercase()),
    )
    .await?;
    try_update(session, table, written(table).collect_vec().into_iter()).await?;
    if table.model.on_missing_row == OnMissingRow::Insert {
        let (name, overriding) = (&table.keyed.name, table.sql.keywords().overriding_id);
        let columns = table.new_columns().chain([table.keyed.names()]).join(", ");
        let insert = format!(
            "insert into {name} ({columns}){overriding} select {columns} from {name} where false"
        );
        // An error about a row's data is ignored here. MariaDB complains about a column that has no
        // value and no default, even if a trigger would fill that column. The function
        // `unfilled_columns` reports such columns instead.
        if let Err(error) = session.execute(insert).await
            && !error.belongs_to_row()
        {
            return Err(error);
        }
    }
    Ok(())
}

/// Checks that the database allows an INSERT, an UPDATE and a DELETE on one of the syncer's own
/// tables: the ledger or the rejects table. The statements match no rows.
pub async fn try_own_table(session: &mut Session, name: &str) -> Result<()> {
    session.execute(format!("insert into {name} select * from {name} where false")).await?;
    session.execute(format!("update {name} set model = model where false")).await?;
    session.execute(format!("delete from {name} where false")).await.map(drop)
}

/// Returns the columns that must be given a value in an INSERT, but that the syncer's INSERT leaves
/// out.
pub fn unfilled_columns(table: &Table) -> Vec<&str> {
    let ids = table.keyed.columns.iter().map(|column| column.name.clone());
    let filled = table.new_columns().chain(ids);
    let filled = filled.map(|name| table.sql.fold(&name)).collect_vec();
    let is_filled = |name: &str| filled.contains(&table.sql.fold(&table.sql.name(name)));
    let unfilled = table.described.columns.iter().filter(|c| c.needs_value && !is_filled(&c.name));
    unfilled.map(|column| column.name.as_str()).collect()
}
