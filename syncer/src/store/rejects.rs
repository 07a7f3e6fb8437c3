//! The `counter_rejects` table: one row per counter and reason, holding the sum that is still owed.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use clap::ValueEnum;
use counter_client::Key;
use itertools::Itertools;
use serde::Serialize;

use super::cells::Cells;
use super::locking::Locking;
use super::session::Session;
use super::table::Table;
use crate::backend::{Dialect, Row};
use crate::error::{Error, Result};
use crate::plan::{Fate, Reason};

pub const PAGE: usize = 500;
pub const LONGEST_PAUSE: Duration = Duration::from_secs(60);

#[derive(Debug, Clone)]
pub struct Reject {
    pub key: Key,
    pub reason: Reason,
    pub amount: i128,
    pub deltas: u64,
    pub detail: String,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Filter {
    pub model: Option<String>,
    pub column: Option<String>,
    pub id: Option<Vec<u8>>,
    pub reason: Option<Reason>,
    /// Only those whose automatic retry is due within this time.
    pub due_in: Option<Duration>,
}

#[derive(Debug, Serialize)]
pub struct Group {
    pub model: String,
    pub reason: Reason,
    pub rejects: u64,
}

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
    format!("{} + {}", sql.now_in_ms(), sql.seconds(&seconds.to_string()))
}

fn reason(row: &Row, at: usize) -> Result<Reason> {
    Reason::from_str(&row.text(at)?, false).map_err(|_| {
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

/// The condition for a reject's row.
fn this_one(sql: &dyn Dialect, reject: &Reject) -> String {
    let (key, reason) = (&reject.key, Some(reject.reason));
    let (model, column, id) =
        (Some(key.model().into()), Some(key.column().into()), Some(key.id().into()));
    Filter { model, column, id, reason, due_in: None }.sql(sql)
}

/// The condition for a reject's row as it was read, with nothing added since.
fn unchanged(sql: &dyn Dialect, reject: &Reject) -> String {
    format!(
        "{} AND amount = {} AND deltas = {}",
        this_one(sql, reject),
        reject.amount,
        reject.deltas
    )
}

/// Spelt out, because not every server uses the index for an IN of tuples.
fn any_of<'a>(
    sql: &dyn Dialect,
    rejects: impl IntoIterator<Item = &'a Reject>,
    condition: fn(&dyn Dialect, &Reject) -> String,
) -> String {
    rejects.into_iter().map(|reject| format!("({})", condition(sql, reject))).join(" OR ")
}

pub(super) async fn record(session: &mut Session<'_>, rejects: &[Reject]) -> Result<()> {
    let (sql, now) = (session.sql, session.sql.now_in_ms());
    // In key order, so that two flushes cannot deadlock here.
    for rejects in rejects.iter().sorted_by_key(|reject| &reject.key).collect_vec().chunks(PAGE) {
        let details = rejects.iter().map(|reject| reject.detail.as_bytes()).collect_vec();
        let unfit = session.catalog.untranslatable(session, &details).await?;
        let values = rejects.iter().enumerate().map(|(at, reject)| {
            let detail: String = match unfit.contains(&at) {
                true => reject.detail.escape_default().take(255).collect(),
                false => reject.detail.chars().take(255).collect(),
            };
            let detail = sql.text(&detail);
            // The row may be about to commit, and the column about to be in another syncer's
            // config.
            let may_heal = matches!(reject.reason, Reason::MissingRow | Reason::UnknownColumn);
            let retry = if may_heal { now } else { "NULL" };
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

pub async fn groups(session: &mut Session<'_>, filter: &Filter) -> Result<Vec<Group>> {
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

/// The newest rejects, each with the UTC times of its first and last delta.
pub async fn list(
    session: &mut Session<'_>,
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

pub async fn discard(session: &mut Session<'_>, filter: &Filter) -> Result<u64> {
    let mut discarded = 0;
    loop {
        match session
            .execute(session.sql.delete_some("counter_rejects", &filter.sql(session.sql), PAGE))
            .await?
        {
            0 => return Ok(discarded),
            rows => discarded += rows,
        }
    }
}

/// Those of the keys, all of one model, that have a reject for which the condition holds.
async fn having(
    session: &mut Session<'_>,
    keys: &[&Key],
    reasons: &[Reason],
    condition: &str,
) -> Result<HashSet<Key>> {
    let Some(first) = keys.first() else { return Ok(HashSet::new()) };
    let sql = session.sql;
    // The reasons are listed because they come before the id in the primary key.
    let query = format!(
        "SELECT {FIELDS} FROM counter_rejects WHERE model = {} AND reason IN ('{}') \
         AND row_id IN ({}) AND {condition}",
        sql.text(first.model()),
        reasons.iter().map(|reason| reason.name()).join("', '"),
        keys.iter().map(|key| sql.bytes(key.id())).join(", ")
    );
    session.rows(query).await?.iter().map(|row| Ok(reject(row)?.key)).collect()
}

/// Those of the keys that have a reject which will be retried by itself.
pub(super) async fn awaiting_retry(
    session: &mut Session<'_>,
    keys: &[&Key],
) -> Result<HashSet<Key>> {
    having(session, keys, &[Reason::MissingRow, Reason::UnknownColumn], "retry_at IS NOT NULL")
        .await
}

/// Those of the keys that have a reject with an amount that is still owed.
pub async fn existing(session: &mut Session<'_>, keys: &[&Key]) -> Result<HashSet<Key>> {
    having(session, keys, Reason::value_variants(), "amount <> 0").await
}

/// Puts off the automatic retry of a reject whose retry fails.
pub async fn postpone(session: &mut Session<'_>, reject: &Reject) -> Result<()> {
    let later = from_now(session.sql, LONGEST_PAUSE.as_secs());
    let filter = this_one(session.sql, reject);
    let update = format!(
        "UPDATE counter_rejects SET retry_at = {later} WHERE {filter} AND retry_at IS NOT NULL"
    );
    session.execute(update).await.map(drop)
}

/// The next rejects of one model and reason, which the filter must name.
pub async fn page(
    session: &mut Session<'_>,
    filter: &Filter,
    after: Option<&Key>,
) -> Result<Vec<Reject>> {
    let sql = session.sql;
    let after = after.map_or("TRUE".to_owned(), |key| {
        format!(
            "row_id >= {0} AND (row_id > {0} OR column_name > {1})",
            sql.bytes(key.id()),
            sql.text(key.column())
        )
    });
    let query = format!(
        "SELECT {FIELDS} FROM counter_rejects WHERE {} AND {after} \
         ORDER BY row_id, column_name LIMIT {PAGE}",
        filter.sql(session.sql)
    );
    session.rows(query).await?.iter().map(reject).collect()
}

/// Retries some rejects of a [`page`], and returns the fate of each that is settled, with the key
/// that caches its cell. With a `window`, one that fails again is scheduled again, unless it last
/// grew longer ago than that.
///
/// A reject is deleted in the transaction that applies it, and the transaction commits only if that
/// DELETE found it unchanged. So it is applied once however many retries run, even on a server that
/// ignores FOR UPDATE.
pub async fn retry(
    session: &mut Session<'_>,
    table: &Table,
    listed: &[Reject],
    window: Option<Duration>,
    locking: Locking,
    started: Instant,
) -> Result<Vec<(Key, Fate)>> {
    let sql = session.sql;
    let query =
        format!("SELECT {FIELDS} FROM counter_rejects WHERE {}", any_of(sql, listed, this_one));
    session.begin().await?;
    let work = async {
        // Rows first, as in a flush: another retry has committed by the time we hold its row.
        let mut cells = Cells::find(session, table, listed.iter().map(|r| &r.key), locking).await?;
        let rows = session.rows(query).await?;
        let current: HashMap<Key, Reject> =
            rows.iter().map(|row| reject(row).map(|r| (r.key.clone(), r))).try_collect()?;
        let rejects = listed.iter().map(|reject| current.get(&reject.key)).collect_vec();
        let amounts = rejects.iter().map(|reject| reject.map_or(0, |r| r.amount)).collect_vec();
        let (outcomes, _) = cells.add(session, &amounts, started).await?;

        let mut settled = Vec::new();
        let (mut gone, mut moved, mut same) = (Vec::new(), Vec::new(), Vec::new());
        for (at, (reject, outcome)) in rejects.into_iter().zip(outcomes).enumerate() {
            let Some(reject) = reject else { continue };
            match outcome.fate {
                Fate::Applied | Fate::Clamped | Fate::Dropped => {
                    let caching = cells.stored_key(at, &reject.key).unwrap_or(reject.key.clone());
                    settled.push((caching, outcome.fate));
                    gone.push(reject);
                }
                Fate::Rejected(reason, detail) if reason != reject.reason => {
                    moved.push(Reject { reason, detail, ..reject.clone() });
                    gone.push(reject);
                }
                Fate::Rejected(..) | Fate::Locked | Fate::HeldUp => same.push(reject),
            }
        }
        if !gone.is_empty() {
            let delete = format!(
                "DELETE FROM counter_rejects WHERE {}",
                any_of(sql, gone.iter().copied(), unchanged)
            );
            if session.execute(delete).await.map_err(Error::or_contended)? != gone.len() as u64 {
                return Err(Error::Overtaken("another retry or a flush changed the same rejects"));
            }
        }
        record(session, &moved).await?;
        if let Some(window) = window.filter(|_| !same.is_empty()) {
            // The longer a row has been missing, the less often it is looked for.
            let age = sql.seconds_between("last_at", sql.now_in_ms());
            let next =
                from_now(sql, format!("LEAST({}, 1 + FLOOR({age} / 10))", LONGEST_PAUSE.as_secs()));
            let next = format!("CASE WHEN {age} < {} THEN {next} END", window.as_secs());
            session
                .execute(format!(
                    "UPDATE counter_rejects SET retry_at = {next} WHERE {}",
                    any_of(sql, same, this_one)
                ))
                .await
                .map_err(Error::or_contended)?;
        }
        Ok(settled)
    }
    .await;
    session.finish(work).await
}
