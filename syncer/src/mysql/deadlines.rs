//! Expiring rows. The time column decides, and Redis only says when to look.

use std::collections::BTreeMap;
use std::time::Instant;

use itertools::Itertools;
use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;

use super::cells::{Written, write_or_refuse};
use super::id::RowId;
use super::row::Row;
use super::rows::{Located, Locking};
use super::table::find;
use super::{Session, Table, sql};
use crate::config::{DeadlineConfig, Scalar};
use crate::error::{Error, Result};

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Swept {
    /// It has fired, had fired before, or was cancelled; or there is no such row.
    Done,
    /// The time column now says this Unix second.
    Postponed(i64),
    Locked,
    Refused(String),
}

pub(super) fn validate(table: &Table) -> Result<()> {
    let Some(deadline) = &table.model.deadline else { return Ok(()) };
    let problem = |name: &str, text: &str| {
        Error::Schema(format!("deadline column `{}`.`{name}` {text}", table.model.table))
    };
    let column =
        |name: &str| find(&table.columns, name).ok_or_else(|| problem(name, "does not exist"));
    if !["datetime", "timestamp"].contains(&column(&deadline.column)?.data_type.as_str()) {
        return Err(problem(&deadline.column, "is not a DATETIME or TIMESTAMP"));
    }
    for (name, value) in deadline.set.iter().chain(&deadline.only_if) {
        let column = column(name)?;
        let Scalar::Text(text) = value else { continue };
        let fits = match column.integer_range() {
            Some(range) => text.parse().is_ok_and(|number| range.contains(&number)),
            None if column.data_type == "enum" => {
                let member = format!("'{}'", text.to_lowercase().replace('\'', "''"));
                column.full_type.to_lowercase().contains(&member)
            }
            None => true,
        };
        if !fits {
            return Err(problem(name, &format!("is {}, which lacks {text:?}", column.full_type)));
        }
    }
    Ok(())
}

fn pairs(values: &BTreeMap<String, Scalar>, operator: &str) -> Vec<String> {
    let pair = |(name, value): (&String, &Scalar)| {
        let value = match value {
            Scalar::Text(text) => sql::text(text),
            Scalar::Integer(number) => number.to_string(),
            Scalar::Boolean(flag) => u8::from(*flag).to_string(),
        };
        format!("{} {operator} {value}", sql::name(name))
    };
    values.iter().map(pair).collect()
}

/// `None` for NULL and for a zero date. A local time that occurs twice is the later: never early.
fn instant(row: &Row, at: usize, zone: &TimeZone) -> Result<Option<Timestamp>> {
    let text = row.text(at)?;
    if text.is_empty() || text.contains("-00") {
        return Ok(None);
    }
    let time: DateTime = text.parse().map_err(|_| Error::Undecodable("a time is malformed"))?;
    // The last hours of the year 9999 are out of range, and as good as never.
    Ok(zone.to_ambiguous_timestamp(time).later().ok())
}

/// Expires those of the rows whose time has come, in one transaction. Returns what became of each
/// id, and how many rows changed.
pub async fn sweep(
    session: &mut Session<'_>,
    table: &Table,
    deadline: &DeadlineConfig,
    ids: &[&[u8]],
    locking: Locking,
    started: Instant,
) -> Result<(Vec<Swept>, u64)> {
    validate(table)?;

    let is_local =
        find(&table.columns, &deadline.column).is_some_and(|c| c.data_type == "datetime");
    let column = sql::name(&deadline.column);
    // A TIMESTAMP is an instant, but would be shown in the session's zone.
    let in_utc = format!(
        "(CAST('1970-01-01' AS DATETIME(6)) + INTERVAL NULLIF(UNIX_TIMESTAMP({column}), 0) SECOND)"
    );
    let (time, zone) = if is_local { (column, &deadline.zone) } else { (in_utc, &TimeZone::UTC) };
    let parsed: Vec<Option<RowId>> = ids.iter().map(|id| table.id_type.parse(id).ok()).collect();
    let rows: Vec<RowId> = parsed.iter().flatten().cloned().sorted().dedup().collect();

    // An id that does not fit the column is dropped, and the column may have been widened.
    if table.inspected < started && parsed.contains(&None) {
        return Err(Error::Overtaken("the table must be inspected again"));
    }

    session.begin().await?;
    let work = async {
        let located = table
            .locate(session, &rows, &[time.clone(), "UTC_TIMESTAMP(6)".into()], locking)
            .await?;
        let (mut swept, mut due) = (BTreeMap::new(), Vec::new());
        for (id, located) in rows.iter().zip(located) {
            match located {
                Located::Row(row) => {
                    match instant(&row, 1, zone)?.zip(instant(&row, 2, &TimeZone::UTC)?) {
                        Some((at, now)) if at <= now => due.push((id, row.text(1)?)),
                        Some((at, _)) => {
                            _ = swept.insert(
                                id,
                                Swept::Postponed(
                                    at.as_second() + i64::from(at.subsec_nanosecond() > 0),
                                ),
                            )
                        }
                        None => {}
                    }
                }
                Located::Locked => _ = swept.insert(id, Swept::Locked),
                Located::Missing | Located::Misspelt => {}
            }
        }
        let update = |due: &[(&RowId, String)]| {
            let latest = due.iter().map(|(_, at)| at.as_str()).max().unwrap_or_default();
            let guards = [
                table.id_in(due.iter().map(|(id, _)| *id)),
                format!("{time} <= {}", sql::text(latest)),
                format!("NOT ({})", pairs(&deadline.set, "<=>").join(" AND ")),
            ];
            let guards = guards.into_iter().chain(pairs(&deadline.only_if, "<=>")).join(" AND ");
            format!(
                "UPDATE {} SET {} WHERE {guards}",
                table.by_id(),
                pairs(&deadline.set, "=").join(", ")
            )
        };
        let Written { passed, refused } =
            write_or_refuse(session, &due, locking, |_, _| false, update).await?;
        let fired = passed.iter().map(|(_, matched)| matched).sum();
        swept.extend(refused.into_iter().map(|((id, _), message)| (*id, Swept::Refused(message))));
        let fate = |id: &Option<RowId>| {
            id.as_ref().and_then(|id| swept.get(id)).cloned().unwrap_or(Swept::Done)
        };
        Ok((parsed.iter().map(fate).collect(), fired))
    }
    .await;
    session.finish(work).await
}
