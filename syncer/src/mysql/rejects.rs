//! The `counter_rejects` table: one row per counter and reason, holding the sum that is still owed.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use clap::ValueEnum;
use counter_client::Key;
use itertools::Itertools;
use serde::Serialize;

use super::cells::Cells;
use super::session::Row;
use super::{Locking, Session, Table, sql};
use crate::error::{Error, Result};
use crate::plan::{Fate, Reason};

const NOW: &str = "UTC_TIMESTAMP(3)";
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

/// One page of a retry.
#[derive(Debug)]
pub struct Retried {
    /// With what became of each.
    pub settled: Vec<(Key, Fate)>,
    /// Where the next page starts, if there may be one.
    pub last: Option<Key>,
}

impl Filter {
    fn sql(&self) -> String {
        let terms = [
            self.model.as_ref().map(|model| format!("model = {}", sql::text(model))),
            self.column.as_ref().map(|column| format!("column_name = {}", sql::text(column))),
            self.id.as_ref().map(|id| format!("row_id = {}", sql::bytes(id))),
            self.reason.map(|reason| format!("reason = '{}'", reason.name())),
            self.due_in
                .map(|time| format!("retry_at <= {NOW} + INTERVAL {} SECOND", time.as_secs())),
            Some("TRUE".to_owned()),
        ];
        terms.into_iter().flatten().join(" AND ")
    }
}

fn reason(row: &Row, at: usize) -> Result<Reason> {
    Reason::from_str(&row.text(at), false).map_err(|_| {
        Error::Schema("counter_rejects holds a reason that this syncer does not know".into())
    })
}

const FIELDS: &str = "model, row_id, column_name, reason, amount, deltas, detail";

fn reject(row: &Row) -> Result<Reject> {
    Ok(Reject {
        key: Key::new(&row.text(0), row.bytes(1).unwrap_or_default(), &row.text(2))?,
        reason: reason(row, 3)?,
        amount: row.number(4)?,
        deltas: row.number(5)?,
        detail: row.text(6),
    })
}

fn primary_key(reject: &Reject) -> String {
    let key = &reject.key;
    format!(
        "{}, {}, {}, '{}'",
        sql::text(key.model()),
        sql::bytes(key.id()),
        sql::text(key.column()),
        reject.reason.name()
    )
}

/// Spelt out, because not every server uses the index for an IN of tuples.
fn any_of(rejects: &[&Reject]) -> String {
    let one = |reject: &&Reject| {
        let (key, reason) = (&reject.key, Some(reject.reason));
        let (model, column, id) =
            (Some(key.model().into()), Some(key.column().into()), Some(key.id().into()));
        format!("({})", Filter { model, column, id, reason, due_in: None }.sql())
    };
    rejects.iter().map(one).join(" OR ")
}

pub(super) async fn record(session: &mut Session<'_>, rejects: &[Reject]) -> Result<()> {
    // In key order, so that two flushes cannot deadlock here.
    for rejects in rejects.iter().sorted_by_key(|reject| &reject.key).collect_vec().chunks(PAGE) {
        let values = rejects.iter().map(|reject| {
            let detail = sql::text(&reject.detail.chars().take(255).collect::<String>());
            // The row may be about to commit, and the column about to be in another syncer's
            // config.
            let may_heal = matches!(reject.reason, Reason::MissingRow | Reason::UnknownColumn);
            let retry = if may_heal { NOW } else { "NULL" };
            format!(
                "({}, {}, {}, {detail}, {NOW}, {NOW}, {retry})",
                primary_key(reject),
                reject.amount,
                reject.deltas
            )
        });
        let insert = format!(
            "INSERT INTO counter_rejects ({FIELDS}, first_at, last_at, retry_at) VALUES {} \
             ON DUPLICATE KEY UPDATE amount = amount + VALUES(amount), deltas = deltas + VALUES(deltas), \
             detail = VALUES(detail), last_at = VALUES(last_at), retry_at = VALUES(retry_at)",
            values.format(", ")
        );
        session.execute(insert).await.map_err(Error::or_contended)?;
    }
    Ok(())
}

pub async fn groups(session: &mut Session<'_>, filter: &Filter) -> Result<Vec<Group>> {
    let query = format!(
        "SELECT model, reason, COUNT(*) FROM counter_rejects WHERE {} \
         GROUP BY model, reason ORDER BY model, reason",
        filter.sql()
    );
    let group = |row: &Row| {
        Ok(Group { model: row.text(0), reason: reason(row, 1)?, rejects: row.number(2)? })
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
        filter.sql()
    );
    let time = |row: &Row, at| row.text(at).replace(' ', "T") + "Z";
    session
        .rows(query)
        .await?
        .iter()
        .map(|row| Ok((reject(row)?, [time(row, 7), time(row, 8)])))
        .collect()
}

pub async fn discard(session: &mut Session<'_>, filter: &Filter) -> Result<u64> {
    let mut discarded = 0;
    loop {
        match session
            .execute(format!("DELETE FROM counter_rejects WHERE {} LIMIT {PAGE}", filter.sql()))
            .await?
        {
            0 => return Ok(discarded),
            rows => discarded += rows,
        }
    }
}

/// Those of the keys that have a reject which will be retried by itself.
pub(super) async fn awaiting_retry(
    session: &mut Session<'_>,
    keys: &[&Key],
) -> Result<HashSet<Key>> {
    let Some(first) = keys.first() else { return Ok(HashSet::new()) };
    let query = format!(
        "SELECT {FIELDS} FROM counter_rejects WHERE model = {} AND reason IN ('missing_row', 'unknown_column') \
         AND row_id IN ({}) AND retry_at IS NOT NULL",
        sql::text(first.model()),
        keys.iter().map(|key| sql::bytes(key.id())).join(", ")
    );
    session.rows(query).await?.iter().map(|row| Ok(reject(row)?.key)).collect()
}

/// Where a retry goes on.
pub struct Page {
    pub after: Option<Key>,
    pub size: usize,
    /// A reject that fails again, and last grew longer ago than this, is not scheduled again.
    pub window: Duration,
}

/// Retries one page of the rejects of one model and reason, which the filter must name.
///
/// A reject is deleted in the transaction that applies it, under its row lock, so it is applied
/// once however many retries run. Those that another retry has locked are passed over.
pub async fn retry(
    session: &mut Session<'_>,
    table: &Table,
    filter: &Filter,
    page: &Page,
    started: Instant,
) -> Result<Retried> {
    let after = page.after.as_ref().map_or("TRUE".to_owned(), |key| {
        format!(
            "row_id >= {0} AND (row_id > {0} OR column_name > {1})",
            sql::bytes(key.id()),
            sql::text(key.column())
        )
    });
    let query = format!(
        "SELECT {FIELDS} FROM counter_rejects WHERE {} AND {after} \
         ORDER BY row_id, column_name LIMIT {} FOR UPDATE SKIP LOCKED",
        filter.sql(),
        page.size
    );
    session.begin().await?;
    let mut last = None;
    let work = async {
        let rejects: Vec<Reject> =
            session.rows(query).await?.iter().map(reject).collect::<Result<_>>()?;
        let mut cells =
            Cells::find(session, table, rejects.iter().map(|r| &r.key), Locking::Skip).await?;
        last = rejects.get(page.size - 1).map(|reject| reject.key.clone());
        let (outcomes, _) =
            cells.add(session, &rejects.iter().map(|r| r.amount).collect_vec(), started).await?;

        let mut settled = Vec::new();
        let (mut gone, mut moved, mut same) = (Vec::new(), Vec::new(), Vec::new());
        for (reject, outcome) in rejects.iter().zip(outcomes) {
            match outcome.fate {
                Fate::Applied | Fate::Clamped | Fate::Dropped => {
                    settled.push((reject.key.clone(), outcome.fate));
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
            session.execute(format!("DELETE FROM counter_rejects WHERE {}", any_of(&gone))).await?;
        }
        record(session, &moved).await?;
        if filter.due_in.is_some() && !same.is_empty() {
            // The longer a row has been missing, the less often it is looked for.
            let age = format!("TIMESTAMPDIFF(SECOND, last_at, {NOW})");
            let next = format!(
                "{NOW} + INTERVAL LEAST({}, 1 + {age} DIV 10) SECOND",
                LONGEST_PAUSE.as_secs()
            );
            let next = format!("IF({age} < {}, {next}, NULL)", page.window.as_secs());
            session
                .execute(format!(
                    "UPDATE counter_rejects SET retry_at = {next} WHERE {}",
                    any_of(&same)
                ))
                .await?;
        }
        Ok(settled)
    }
    .await;
    match session.finish(work).await {
        Ok(settled) => Ok(Retried { settled, last }),
        // It stands alone, so it is stepped over.
        Err(Error::Contended) if page.size == 1 => Ok(Retried { settled: Vec::new(), last }),
        Err(error) => Err(error),
    }
}
