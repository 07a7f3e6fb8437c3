//! Expiring rows. The time column decides, and Redis only says when to look.

use std::collections::BTreeMap;
use std::time::Instant;

use itertools::Itertools;
use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;

use super::alteration::ALTERED;
use super::cells::SEVERAL;
use super::locking::Locking;
use super::rows::{Located, Rows};
use super::session::Session;
use super::table::Table;
use super::values::literal;
use super::write::{SKIPPED, Written, write_or_refuse};
use crate::backend::{Column, Kind, Row, RowId};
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

/// Each column with its value as SQL. Both must have been validated.
fn pairs<'a>(
    table: &'a Table,
    values: &'a BTreeMap<String, Scalar>,
) -> impl Iterator<Item = (&'a Column, String)> {
    values.iter().filter_map(|(name, value)| {
        let column = table.described.column(name)?;
        Some((column, literal(table.sql, column, value).ok()?))
    })
}

/// The conditions that the columns have these values.
fn conditions(table: &Table, values: &BTreeMap<String, Scalar>) -> Vec<String> {
    let condition = |(column, value): (&Column, String)| {
        let operand = column.comparison.operand(&table.sql.name(&column.name));
        format!("{operand} {} {value}", table.sql.same())
    };
    pairs(table, values).map(condition).collect()
}

/// Those of `set`, and the time for the touched columns that it leaves out.
fn assignments(table: &Table, deadline: &DeadlineConfig) -> String {
    let sql = table.sql;
    let is_set =
        |quoted: &str| deadline.set.keys().any(|c| sql.fold(&sql.name(c)) == sql.fold(quoted));
    let touched = table.values.touched.iter().filter(|(name, _)| !is_set(name));
    let touched = touched.map(|(name, time)| format!("{name} = {time}"));
    let set = pairs(table, &deadline.set);
    let set = set.map(|(column, value)| format!("{} = {value}", sql.name(&column.name)));
    set.chain(touched).join(", ")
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
    table.validate_deadline()?;

    let sql = table.sql;
    let is_instant =
        table.described.column(&deadline.column).is_some_and(|c| c.kind == Kind::Instant);
    let time = sql.time_of(&sql.name(&deadline.column), is_instant);
    let zone = if is_instant { &TimeZone::UTC } else { &deadline.zone };
    let parsed: Vec<Option<RowId>> = ids.iter().map(|id| table.keyed.parse(id).ok()).collect();

    // An id that does not fit the column is dropped, and the column may have been widened.
    if table.inspected < started && parsed.contains(&None) {
        return Err(ALTERED);
    }

    session.begin().await?;
    let work = async {
        let (mut found, mut positions) = Rows::of(&parsed.iter().flatten().collect_vec());
        let times = [time.clone(), sql.now().into()];
        if let Some(moved) = table.find_rows(session, &mut found, &times, locking).await? {
            positions.iter_mut().for_each(|at| *at = moved[*at]);
        }
        let Rows { ids: rows, located } = found;
        let (mut swept, mut due) = (BTreeMap::new(), Vec::new());
        for (id, located) in rows.iter().zip(located) {
            match located {
                Located::Row(row) => {
                    match instant(&row, 0, zone)?.zip(instant(&row, 1, &TimeZone::UTC)?) {
                        Some((at, now)) if at <= now => due.push((id, row.text(0)?)),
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
                Located::Forbidden => _ = swept.insert(id, Swept::Refused(SKIPPED.into())),
                Located::Several => _ = swept.insert(id, Swept::Refused(SEVERAL.into())),
                Located::Missing | Located::Misspelt(_) | Located::Mangled => {}
            }
        }
        let guards = |due: &[(&RowId, String)]| {
            let latest = due.iter().map(|(_, at)| at.as_str()).max().unwrap_or_default();
            let guards = [
                table.id_in(due.iter().map(|(id, _)| *id)),
                format!("{time} <= {}", sql.text(latest)),
                format!("NOT ({})", conditions(table, &deadline.set).join(" AND ")),
            ];
            guards.into_iter().chain(conditions(table, &deadline.only_if)).join(" AND ")
        };
        let assignments = assignments(table, deadline);
        let update = |due: &[(&RowId, String)]| {
            table.in_utc(format!(
                "UPDATE {} SET {assignments} WHERE {}",
                table.by_id(),
                guards(due)
            ))
        };
        let Written { passed, refused } = write_or_refuse(
            session,
            &due,
            sql.most_ids(&table.keyed),
            locking,
            |_, _| false,
            update,
        )
        .await?;
        table.require_unaltered_for_write(session).await?;
        let fired = passed.iter().map(|(_, reply)| reply.matched).sum();
        let may_skip = table.quirks.may_have_triggers || table.quirks.may_hide_rows;
        for (part, _) in passed.iter().filter(|_| may_skip && sql.update_returns_rows()) {
            let still_due = format!(
                "SELECT {} FROM {} WHERE {}",
                table.selected_id(),
                table.by_id(),
                guards(part)
            );
            for row in session.rows(table.in_utc(still_due)).await? {
                let id = rows.binary_search(&table.keyed.read(&row, 0)?).map(|at| &rows[at]);
                swept.extend(id.map(|id| (id, Swept::Refused(SKIPPED.into()))));
            }
        }
        swept.extend(
            refused.into_iter().map(|((id, _), error)| (*id, Swept::Refused(error.to_string()))),
        );
        let mut of_named = positions.iter().map(|at| swept.get(&rows[*at]).cloned());
        let fate =
            |id: &Option<RowId>| id.as_ref().and_then(|_| of_named.next()?).unwrap_or(Swept::Done);
        Ok((parsed.iter().map(fate).collect(), fired))
    }
    .await;
    session.finish(work).await
}
