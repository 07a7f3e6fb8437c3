//! This module expires database rows, such as coupons, whose deadline has passed. To expire a row
//! is to write configured values to it, such as `status = "expired"`. Redis only says when to check
//! a row. The time in the row's own deadline column decides whether the row is due.

use std::collections::{BTreeMap, HashMap};

use itertools::Itertools;
use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;

use crate::cells::{Located, Rows, SEVERAL};
use crate::config::{DeadlineConfig, Scalar};
use crate::db::{Column, Kind, Locking, Row, RowId, Session};
use crate::error::{Error, Result};
use crate::isolate::{Attempt, Job, SKIPPED, Written, write_or_refuse};
use crate::table::{ALTERED, Table, literal};

static UTC: TimeZone = TimeZone::UTC;

/// The result of checking one row's deadline, and of expiring the row if it was due.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Swept {
    /// Nothing is left to do: the row has expired now or earlier, its deadline was cancelled, or
    /// there is no such row.
    Done,
    /// The row is not due yet. The value is the time in the row's deadline column, in Unix seconds.
    Postponed(i64),
    Locked,
    Refused(String),
}

/// Looks up each column that `values` names, and returns it with its value as an SQL literal. An
/// unknown column or an invalid value is silently skipped, so the caller must first check the
/// config with [`Table::validate_deadline`].
fn pairs<'a>(
    table: &'a Table,
    values: &'a BTreeMap<String, Scalar>,
) -> impl Iterator<Item = (&'a Column, String)> {
    values.iter().filter_map(|(name, value)| {
        let column = table.described.column(name)?;
        Some((column, literal(table.sql, column, value).ok()?))
    })
}

/// Returns one SQL condition for each column that `values` names. The condition is true if the
/// column has the value that `values` gives for it.
fn conditions(table: &Table, values: &BTreeMap<String, Scalar>) -> Vec<String> {
    let condition = |(column, value): (&Column, String)| {
        let operand = column.comparison.operand(&table.sql.name(&column.name));
        format!("{operand} {} {value}", table.sql.keywords().same)
    };
    pairs(table, values).map(condition).collect()
}

/// Returns the assignments for the UPDATE that expires a row. The deadline's `set` setting lists
/// columns and the values that they get, such as `status = "expired"`. The model's `touch` setting
/// lists timestamp columns, such as `updated_at`. Those get the current time, unless `set` gives
/// them a value.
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

/// Reads the field at position `at` of a result row as a time in `zone`. Returns `None` for NULL,
/// or for a MySQL zero date such as `0000-00-00`. A local time occurs twice when clocks are set
/// back. The later of the two is then used, so that no row expires early.
fn instant(row: &Row, at: usize, zone: &TimeZone) -> Result<Option<Timestamp>> {
    let text = row.text(at)?;
    if text.is_empty() || text.contains("-00") {
        return Ok(None);
    }
    let time: DateTime = text.parse().map_err(|_| Error::Undecodable("a time is malformed"))?;
    // The last hours of the year 9999 are out of range for a `Timestamp`, and are treated as no
    // deadline.
    Ok(zone.to_ambiguous_timestamp(time).later().ok())
}

/// The job that expires rows whose deadline has passed, together with its results so far.
pub struct Expiry<'a> {
    pub deadline: &'a DeadlineConfig,
    /// The outcome for each row that has been checked, keyed by the row's id as it is spelt in
    /// Redis.
    pub swept: HashMap<Vec<u8>, Swept>,
    /// The number of rows that the job has expired so far.
    pub fired: u64,
}

/// The id of a row whose deadline has passed, and that deadline as the text that the database
/// returned.
type DueRow<'a> = (&'a RowId, String);

impl Job for Expiry<'_> {
    type Item = Vec<u8>;

    async fn attempt(&mut self, on: Attempt<'_>, ids: &[Vec<u8>]) -> Result<()> {
        let Attempt { session, table, locking, started } = on;
        table.validate_deadline()?;
        let parsed = ids.iter().map(|id| table.keyed.parse(id).ok()).collect_vec();
        // If an id is not valid for the table's id column, its deadline is discarded below. But the
        // column may have been widened since the syncer read the table's definition. So if the
        // definition was read before this job started, this error makes the syncer reread it first.
        if table.inspected < started && parsed.contains(&None) {
            return Err(ALTERED);
        }
        let valid = parsed.iter().flatten().collect_vec();
        let work = async |session: &mut Session| self.expire(session, table, &valid, locking).await;
        let (swept, fired) = session.transaction(work).await?;
        let mut swept = swept.into_iter();
        for (id, parsed) in ids.iter().zip(parsed) {
            let outcome = if parsed.is_some() { swept.next() } else { None };
            self.swept.insert(id.clone(), outcome.unwrap_or(Swept::Done));
        }
        self.fired += fired;
        Ok(())
    }
}

impl Expiry<'_> {
    /// Expires those rows in `ids` whose deadline has passed. It must run inside a transaction.
    /// Returns the outcome for each id, in order, and the number of rows that it changed.
    async fn expire(
        &self,
        session: &mut Session,
        table: &Table,
        ids: &[&RowId],
        locking: Locking,
    ) -> Result<(Vec<Swept>, u64)> {
        let (mut rows, mut positions) = Rows::of(ids);
        let (time, zone) = self.time_column(table);
        let times = [time, table.sql.keywords().now.into()];
        if let Some(moved) = table.find_rows(session, &mut rows, &times, locking).await? {
            positions.iter_mut().for_each(|at| *at = moved[*at]);
        }
        let (mut swept, mut due) = (BTreeMap::new(), Vec::new());
        for (id, located) in rows.ids.iter().zip(&rows.located) {
            let outcome = match located {
                Located::Row(row) => match (instant(row, 0, zone)?, instant(row, 1, &UTC)?) {
                    (Some(at), Some(now)) if at > now => {
                        Swept::Postponed(at.as_second() + i64::from(at.subsec_nanosecond() > 0))
                    }
                    (Some(_), Some(_)) => {
                        due.push((id, row.text(0)?));
                        Swept::Done
                    }
                    _ => Swept::Done,
                },
                Located::Locked => Swept::Locked,
                Located::Forbidden => Swept::Refused(SKIPPED.into()),
                Located::Several => Swept::Refused(SEVERAL.into()),
                Located::Missing | Located::Misspelt(_) | Located::Mangled => Swept::Done,
            };
            swept.insert(id.clone(), outcome);
        }
        let (fired, refused) = self.update(session, table, &due, locking).await?;
        swept.extend(refused.into_iter().map(|(id, why)| (id, Swept::Refused(why))));
        Ok((positions.iter().map(|at| swept[&rows.ids[*at]].clone()).collect(), fired))
    }

    /// Expires the rows in `due`, by writing the values that the config gives for an expired row,
    /// such as `status = "expired"`. Returns the number of rows that changed, and each row that the
    /// database refused or skipped, with the reason.
    async fn update(
        &self,
        session: &mut Session,
        table: &Table,
        due: &[DueRow<'_>],
        locking: Locking,
    ) -> Result<(u64, Vec<(RowId, String)>)> {
        let (rows, set) = (table.by_id(), assignments(table, self.deadline));
        let update = |due: &[DueRow]| {
            table.in_utc(format!("UPDATE {rows} SET {set} WHERE {}", self.guards(table, due)))
        };
        let most = table.sql.most_ids(&table.keyed);
        let Written { passed, refused } =
            write_or_refuse(session, due, most, locking, |_, _| false, update).await?;
        table.require_unaltered_for_write(session).await?;
        let mut refused =
            refused.iter().map(|((id, _), e)| ((*id).clone(), e.to_string())).collect_vec();
        // A trigger or a row-level security policy can make the UPDATE skip a row without an error.
        // The UPDATE's WHERE condition matches only rows that have not been expired. So a SELECT
        // with the same condition now finds the skipped rows.
        let may_skip = table.quirks.may_have_triggers || table.quirks.may_hide_rows;
        if may_skip && table.sql.keywords().update_returns_rows {
            for (part, _) in &passed {
                let (id, guards) = (table.selected_id(), self.guards(table, part));
                let still_due = table.in_utc(format!("SELECT {id} FROM {rows} WHERE {guards}"));
                for row in session.rows(still_due).await? {
                    refused.push((table.keyed.read(&row, 0)?, SKIPPED.into()));
                }
            }
        }
        Ok((passed.iter().map(|(_, reply)| reply.matched).sum(), refused))
    }

    /// Returns the WHERE condition for expiring the rows in `due`. It matches a row only if the
    /// row's deadline has still passed, and the row has not been expired yet. It also includes any
    /// further conditions from the deadline's `only_if` setting.
    fn guards(&self, table: &Table, due: &[DueRow]) -> String {
        let latest = due.iter().map(|(_, at)| at.as_str()).max().unwrap_or_default();
        let guards = [
            table.id_in(due.iter().map(|(id, _)| *id)),
            format!("{} <= {}", self.time_column(table).0, table.sql.text(latest)),
            format!("NOT ({})", conditions(table, &self.deadline.set).join(" AND ")),
        ];
        guards.into_iter().chain(conditions(table, &self.deadline.only_if)).join(" AND ")
    }

    /// Returns the SQL expression for a row's deadline, and the time zone in which to read its
    /// result.
    fn time_column(&self, table: &Table) -> (String, &TimeZone) {
        let DeadlineConfig { column, zone, .. } = self.deadline;
        let is_instant = table.described.column(column).is_some_and(|c| c.kind == Kind::Instant);
        let time = table.sql.time_of(&table.sql.name(column), is_instant);
        (time, if is_instant { &UTC } else { zone })
    }
}
