//! This module has the SQL for the `counter_rejects` table, which has one row per counter and
//! reason, with the sum that has not been added to the counter's column yet.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use counter_client::Key;
use itertools::Itertools;

use super::{Filter, Group, Reason, Reject};
use crate::db::{Dialect, Row, Session};
use crate::error::{Error, Result};

pub const PAGE: usize = 500;
pub const LONGEST_PAUSE: Duration = Duration::from_secs(60);

impl Filter {
    fn sql(&self, sql: &dyn Dialect) -> String {
        let terms = [
            self.model.as_ref().map(|model| format!("model = {}", sql.text(model))),
            self.column.as_ref().map(|column| format!("column_name = {}", sql.text(column))),
            self.id.as_ref().map(|id| format!("row_id = {}", sql.bytes(id))),
            self.reason.map(|reason| format!("reason = '{}'", reason.name())),
            self.due_in.map(|time| format!("retry_at <= {}", from_now(sql, time.as_secs()))),
            Some("TRUE".to_owned()),
        ];
        terms.into_iter().flatten().join(" AND ")
    }
}

fn from_now(sql: &dyn Dialect, seconds: impl ToString) -> String {
    format!("{} + {}", sql.keywords().now_in_ms, sql.for_own_tables().seconds(&seconds.to_string()))
}

fn reason(row: &Row, at: usize) -> Result<Reason> {
    let name = row.text(at)?;
    Reason::ALL.into_iter().find(|reason| reason.name() == name).ok_or_else(|| {
        Error::Schema("counter_rejects holds a reason that this syncer does not know".into())
    })
}

const FIELDS: &str = "model, row_id, column_name, reason, amount, deltas, detail";

fn reject(row: &Row) -> Result<Reject> {
    Ok(Reject {
        key: Key::new(&row.text(0)?, row.bytes(1)?.unwrap_or_default(), &row.text(2)?)?,
        reason: reason(row, 3)?,
        amount: row.number(4)?,
        deltas: row.number(5)?,
        detail: row.text(6)?,
    })
}

fn primary_key(sql: &dyn Dialect, reject: &Reject) -> String {
    let key = &reject.key;
    format!(
        "{}, {}, {}, '{}'",
        sql.text(key.model()),
        sql.bytes(key.id()),
        sql.text(key.column()),
        reject.reason.name()
    )
}

/// Returns the SQL condition that matches this reject's row in the table `counter_rejects`.
fn this_one(sql: &dyn Dialect, reject: &Reject) -> String {
    let (key, reason) = (&reject.key, Some(reject.reason));
    let (model, column, id) =
        (Some(key.model().into()), Some(key.column().into()), Some(key.id().into()));
    Filter { model, column, id, reason, due_in: None }.sql(sql)
}

/// Returns the SQL condition that matches this reject's row in the table `counter_rejects`, but
/// only if no delta has been added to that row since it was read.
fn unchanged(sql: &dyn Dialect, reject: &Reject) -> String {
    format!(
        "{} AND amount = {} AND deltas = {}",
        this_one(sql, reject),
        reject.amount,
        reject.deltas
    )
}

/// Returns the SQL condition that matches any of the rejects. It is a chain of ORs, because not
/// every server uses the index for an IN of tuples.
fn any_of<'a>(
    sql: &dyn Dialect,
    rejects: impl IntoIterator<Item = &'a Reject>,
    condition: fn(&dyn Dialect, &Reject) -> String,
) -> String {
    rejects.into_iter().map(|reject| format!("({})", condition(sql, reject))).join(" OR ")
}

pub async fn record(session: &mut Session, rejects: &[Reject]) -> Result<()> {
    let (sql, now) = (session.sql.for_own_tables(), session.sql.keywords().now_in_ms);
    // The rejects are written in key order, so that two flushes cannot deadlock here.
    for rejects in rejects.iter().sorted_by_key(|reject| &reject.key).collect_vec().chunks(PAGE) {
        let details = rejects.iter().map(|reject| reject.detail.as_bytes()).collect_vec();
        let unfit = session.catalog.untranslatable(session, &details).await?;
        let values = rejects.iter().enumerate().map(|(at, reject)| {
            let detail: String = if unfit.contains(&at) {
                reject.detail.escape_default().take(255).collect()
            } else {
                reject.detail.chars().take(255).collect()
            };
            let detail = sql.text(&detail);
            let retry = if Reason::RETRIED.contains(&reject.reason) { now } else { "NULL" };
            format!(
                "({}, {}, {}, {detail}, {now}, {now}, {retry})",
                primary_key(sql, reject),
                reject.amount,
                reject.deltas
            )
        });
        let summed = ["amount", "deltas"]
            .map(|c| format!("{c} = counter_rejects.{c} + {}", sql.incoming(c)));
        let replaced =
            ["detail", "last_at", "retry_at"].map(|c| format!("{c} = {}", sql.incoming(c)));
        let insert = format!(
            "INSERT INTO counter_rejects ({FIELDS}, first_at, last_at, retry_at) VALUES {} {} {}",
            values.format(", "),
            sql.on_duplicate("model, reason, row_id, column_name"),
            summed.iter().chain(&replaced).format(", ")
        );
        session.execute(insert).await.map_err(Error::or_contended)?;
    }
    Ok(())
}

pub async fn groups(session: &mut Session, filter: &Filter) -> Result<Vec<Group>> {
    let query = format!(
        "SELECT model, reason, COUNT(*) FROM counter_rejects WHERE {} \
         GROUP BY model, reason ORDER BY model, reason",
        filter.sql(session.sql)
    );
    let group = |row: &Row| {
        Ok(Group { model: row.text(0)?, reason: reason(row, 1)?, rejects: row.number(2)? })
    };
    session.rows(query).await?.iter().map(group).collect()
}

/// Returns the newest rejects that match the filter, at most `limit` of them. Each comes with the
/// UTC times at which its first and its last delta were rejected.
pub async fn list(
    session: &mut Session,
    filter: &Filter,
    limit: u64,
) -> Result<Vec<(Reject, [String; 2])>> {
    let query = format!(
        "SELECT {FIELDS}, first_at, last_at FROM counter_rejects WHERE {} \
         ORDER BY last_at DESC LIMIT {limit}",
        filter.sql(session.sql)
    );
    let time = |row: &Row, at| row.text(at).map(|time| time.replace(' ', "T") + "Z");
    session
        .rows(query)
        .await?
        .iter()
        .map(|row| Ok((reject(row)?, [time(row, 7)?, time(row, 8)?])))
        .collect()
}

pub async fn discard(session: &mut Session, filter: &Filter) -> Result<u64> {
    let (sql, mut discarded) = (session.sql.for_own_tables(), 0);
    loop {
        match session.execute(sql.delete_some("counter_rejects", &filter.sql(sql), PAGE)).await? {
            0 => return Ok(discarded),
            rows => discarded += rows,
        }
    }
}

/// Returns the keys that have a reject with one of these `reasons` that meets the SQL `condition`.
/// All keys must be of one model.
async fn having(
    session: &mut Session,
    keys: &[&Key],
    reasons: &[Reason],
    condition: &str,
) -> Result<HashSet<Key>> {
    let Some(first) = keys.first() else { return Ok(HashSet::new()) };
    let sql = session.sql;
    // The query always lists the reasons, even if it wants all of them. The table's primary key has
    // the reason before the row id, so the server could not otherwise use it to find the ids.
    let query = format!(
        "SELECT {FIELDS} FROM counter_rejects WHERE model = {} AND reason IN ('{}') \
         AND row_id IN ({}) AND {condition}",
        sql.text(first.model()),
        reasons.iter().map(|reason| reason.name()).join("', '"),
        keys.iter().map(|key| sql.bytes(key.id())).join(", ")
    );
    session.rows(query).await?.iter().map(|row| Ok(reject(row)?.key)).collect()
}

/// Returns those of the keys that have a reject which the syncer will retry automatically.
pub async fn awaiting_retry(session: &mut Session, keys: &[&Key]) -> Result<HashSet<Key>> {
    having(session, keys, &Reason::RETRIED, "retry_at IS NOT NULL").await
}

/// Returns the keys in `keys` that have a reject whose amount is not zero.
pub async fn existing(session: &mut Session, keys: &[&Key]) -> Result<HashSet<Key>> {
    having(session, keys, &Reason::ALL, "amount <> 0").await
}

/// Postpones the next automatic retry of a reject by `LONGEST_PAUSE`. It is called after a retry of
/// that reject has ended in an error.
pub async fn postpone(session: &mut Session, reject: &Reject) -> Result<()> {
    let later = from_now(session.sql, LONGEST_PAUSE.as_secs());
    let filter = this_one(session.sql, reject);
    let update = format!(
        "UPDATE counter_rejects SET retry_at = {later} WHERE {filter} AND retry_at IS NOT NULL"
    );
    session.execute(update).await.map(drop)
}

/// Returns the next page of rejects that match the filter, starting after the row id `after`. The
/// filter must name one model and one reason. A row can have a reject for each of its counter
/// columns. If the automatic retry of one is due, the page also has the row's other rejects that
/// wait for an automatic retry, so that all are applied together.
pub async fn page(session: &mut Session, filter: &Filter, after: &[u8]) -> Result<Vec<Reject>> {
    let sql = session.sql;
    let next = format!("{} AND row_id > {}", filter.sql(sql), sql.bytes(after));
    let next =
        format!("SELECT row_id FROM counter_rejects WHERE {next} ORDER BY row_id LIMIT {PAGE}");
    let id = |row: &Row| row.bytes(0).map(|id| sql.bytes(id.unwrap_or_default()));
    let ids: Vec<String> = session.rows(next).await?.iter().map(id).try_collect()?;
    if ids.is_empty() {
        return Ok(Vec::new());
    }
    let query = format!(
        "SELECT {FIELDS} FROM counter_rejects WHERE {}{} AND row_id IN ({}) ORDER BY row_id, column_name",
        Filter { due_in: None, ..filter.clone() }.sql(sql),
        if filter.due_in.is_some() { " AND retry_at IS NOT NULL" } else { "" },
        ids.iter().dedup().format(", ")
    );
    session.rows(query).await?.iter().map(reject).collect()
}

/// Reads the rejects in `listed` again from the rejects table, and returns them by counter key. A
/// reject that has been deleted in the meantime, as by another retry, is absent from the result.
pub async fn reread(session: &mut Session, listed: &[Reject]) -> Result<HashMap<Key, Reject>> {
    let filter = any_of(session.sql, listed, this_one);
    let rows = session.rows(format!("SELECT {FIELDS} FROM counter_rejects WHERE {filter}")).await?;
    rows.iter().map(|row| reject(row).map(|reject| (reject.key.clone(), reject))).collect()
}

/// Deletes the rejects in `gone` from the rejects table. Fails if any of them has been changed or
/// deleted since it was read.
pub async fn delete_unchanged(session: &mut Session, gone: &[&Reject]) -> Result<()> {
    if gone.is_empty() {
        return Ok(());
    }
    let filter = any_of(session.sql, gone.iter().copied(), unchanged);
    let deleted = session.execute(format!("DELETE FROM counter_rejects WHERE {filter}")).await;
    if deleted.map_err(Error::or_contended)? != gone.len() as u64 {
        return Err(Error::Overtaken("another retry or a flush changed the same rejects"));
    }
    Ok(())
}

/// Schedules the next automatic retry for rejects that a retry could not apply. A reject's age is
/// the time since the last delta was added to it. The older a reject is, the longer it waits. A
/// reject that is older than `window` gets no more automatic retries.
pub async fn reschedule(session: &mut Session, kept: &[&Reject], window: Duration) -> Result<()> {
    if kept.is_empty() {
        return Ok(());
    }
    let sql = session.sql.for_own_tables();
    let age = sql.seconds_between("last_at", sql.keywords().now_in_ms);
    let next = from_now(sql, format!("LEAST({}, 1 + FLOOR({age} / 10))", LONGEST_PAUSE.as_secs()));
    let next = format!("CASE WHEN {age} < {} THEN {next} END", window.as_secs());
    let filter = any_of(sql, kept.iter().copied(), this_one);
    let update = format!("UPDATE counter_rejects SET retry_at = {next} WHERE {filter}");
    session.execute(update).await.map(drop).map_err(Error::or_contended)
}
