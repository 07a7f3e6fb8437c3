//! This module compares a counter column with its source, the rows that it is meant to count. Every
//! read is a plain SELECT, and locks nothing.

use std::collections::HashMap;

use counter_client::Key;
use itertools::{Itertools, izip};

use super::Source;
use super::source::{problem, read_as_the_user};
use crate::db::{Interpretation, Keyed, RowId, Session, Side, Storage, Units};
use crate::error::Result;
use crate::table::Table;

/// How far a recount has got in the counter's table: the id of the last row that it has compared,
/// or `None` at the start.
#[derive(Default)]
pub struct Cursor(Option<RowId>);

/// The result of checking one range of rows in the counter's table. Each row's counter column is
/// compared with the total of the rows that it counts, such as a post's likes.
pub struct Chunk {
    pub rows: u64,
    /// The ids of the rows whose counter column differs from the total of the rows that it counts.
    /// The ids are written as in a Redis key, but some, such as the date `0000-00-00`, may not be
    /// valid in a key.
    pub differing: Vec<Vec<u8>>,
    /// Where the next range of rows starts, or `None` if the end of the table has been reached.
    pub next: Option<Cursor>,
}

/// The value that a counter should have: the total of the rows that it counts, such as a post's
/// likes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Total {
    /// The counted rows add up to `sum`. Floating-point rounding may have made that wrong by at
    /// most `slack`. Both are in the counter's units, such as cents.
    Units {
        sum: i128,
        slack: i128,
    },
    /// The total is not a number, or several rows of the counter's table have this id.
    Unknown,
    NoRow,
}

impl Source<'_> {
    /// Compares the counter column with the total of the rows that it counts, for up to `size` rows
    /// of the counter's table. The database does the comparing, and returns only the ids of the
    /// rows that differ.
    pub async fn compare(
        &self,
        session: &mut Session,
        table: &Table,
        after: &Cursor,
        size: u64,
    ) -> Result<Chunk> {
        session
            .transaction(async |session| self.compare_rows(session, table, after, size).await)
            .await
    }

    async fn compare_rows(
        &self,
        session: &mut Session,
        table: &Table,
        after: &Cursor,
        size: u64,
    ) -> Result<Chunk> {
        let (sql, keyed, id, rows) = (table.sql, &table.keyed, table.selected_id(), table.by_id());
        let start = table.rows_after(after.0.as_ref());
        let order = keyed.sort_keys();
        let last = format!(
            "SELECT {id} FROM {rows} WHERE {start} ORDER BY {order} LIMIT 1 OFFSET {}",
            size - 1
        );
        let last = session.rows(table.in_utc(last)).await?;
        let last = last.first().map(|row| keyed.read(row, 0)).transpose()?;
        let (range, count) = match &last {
            Some(last) => {
                (format!("{start} AND {}", sql.ids_beside(keyed, last, Side::UpTo)), size)
            }
            None => {
                let rest = table.in_utc(format!("SELECT COUNT(*) FROM {rows} WHERE {start}"));
                (start, session.rows(rest).await?.first().map_or(Ok(0), |row| row.number(0))?)
            }
        };
        let (units, total) = (table.units_of(&self.config.column)?, &self.total);
        let column =
            format!("COALESCE({}, 0)", sql.as_number(&sql.name(&self.config.column), units));
        let differs = if units.is_integer() {
            format!("{column} <> {total}")
        } else {
            format!("ABS({column} - {total}) * 2 >= {}", units.write(1))
        };
        let differing = format!("SELECT {id} FROM {rows} WHERE {range} AND {differs}");
        read_as_the_user(session, Some(table)).await?;
        let differing = session.rows(table.in_utc(differing)).await?;
        let differing = differing.iter().map(|row| keyed.read(row, 0).map(|id| keyed.spell(&id)));
        Ok(Chunk {
            rows: count,
            differing: differing.try_collect()?,
            next: last.map(|id| Cursor(Some(id))),
        })
    }

    /// Returns, for each key, the total of the rows that its counter counts, in the counter's units
    /// (such as cents). The caller must have started a transaction. The rest of that transaction
    /// then runs with the session settings that the user's own SQL client would get.
    pub async fn totals(
        &self,
        session: &mut Session,
        table: &Table,
        keyed: &Keyed,
        keys: &[Key],
    ) -> Result<Vec<Total>> {
        let (sql, units) = (table.sql, table.units_of(&self.config.column)?);
        // A total is rounded to the nearest unit if the summed column or the counter's column is
        // floating-point. Otherwise it is rounded down, as the counter's column is.
        let is_inexact = self.slack.is_some() || units.is_floating();
        let storage = if is_inexact { Storage::Double } else { Storage::Decimal };
        let units = Units { storage, ..units.clone() };
        let parsed = keys.iter().map(|key| keyed.parse(key.id()).ok()).collect_vec();
        let ids = parsed.iter().flatten().unique().collect_vec();
        let id = keyed.columns.iter().map(|column| sql.selected(column)).join(", ");
        let (total, slack) = (&self.total, self.slack.as_deref().unwrap_or("0"));
        read_as_the_user(session, Some(table)).await?;
        let mut found = HashMap::new();
        for ids in ids.chunks(sql.most_ids(keyed)) {
            let filter = keyed.within(sql, sql.id_in(keyed, ids));
            let query =
                format!("SELECT {total}, {slack}, {id} FROM {} WHERE {filter}", table.by_id());
            for row in session.rows(sql.in_utc(keyed, query)).await? {
                let total = match (units.read(row.bytes(0)?), units.read(row.bytes(1)?)) {
                    (Some(sum), Some(slack)) => Total::Units { sum, slack },
                    _ => Total::Unknown,
                };
                let entry = found.entry(keyed.read(&row, 2)?);
                entry.and_modify(|twin| *twin = Total::Unknown).or_insert(total);
            }
        }
        let total = |id: &Option<RowId>| id.as_ref().and_then(|id| found.get(id).copied());
        Ok(parsed.iter().map(|id| total(id).unwrap_or(Total::NoRow)).collect())
    }

    /// Returns, for each key, the total of the rows that its counter counts. It runs
    /// [`totals`](Self::totals) in a transaction of its own. The argument `under` can name a
    /// session setting, such as another time zone, to use for that transaction.
    pub async fn totals_alone(
        &self,
        session: &mut Session,
        table: &Table,
        keys: &[Key],
        under: Option<&Interpretation>,
    ) -> Result<Vec<Total>> {
        let work = async |session: &mut Session| {
            let Some(under) = under else {
                return self.totals(session, table, &table.keyed, keys).await;
            };
            if let Some(statement) = &under.statement {
                session.execute(statement).await?;
            }
            self.totals(session, table, &table.keyed.in_session_zone(), keys).await
        };
        session.transaction(work).await
    }

    /// Fails if the totals of the rows that these counters count depend on a session setting, such
    /// as the time zone. The user's own SQL client may have another value of that setting than the
    /// syncer. A counter that is right could then look wrong to the recount.
    pub async fn require_one_meaning(
        &self,
        session: &mut Session,
        table: &Table,
        keys: &[Key],
    ) -> Result<()> {
        let (catalog, has_filter) = (session.catalog, self.config.filter.is_some());
        let others = catalog.interpretations(session, &table.keyed, &self.name, has_filter).await?;
        if others.is_empty() {
            return Ok(());
        }
        let mut before = self.totals_alone(session, table, keys, None).await?;
        for other in &others {
            let theirs = match self.totals_alone(session, table, keys, Some(other)).await {
                // The user's SQL fails under this session setting. So the user cannot have written
                // it for this setting, and the setting is skipped.
                Err(error) if error.belongs_to_row() => continue,
                result => result?,
            };
            if theirs == before {
                continue;
            }
            // The totals differ under the other session setting, but the counted rows may simply
            // have changed between the two reads. So the totals are read a third time, under the
            // syncer's own settings. The setting is blamed only for a total that is the same in the
            // first and third reads.
            let after = self.totals_alone(session, table, keys, None).await?;
            if izip!(&before, &theirs, &after)
                .any(|(ours, theirs, again)| ours == again && ours != theirs)
            {
                return Err(problem(self.config, other.problem));
            }
            before = after;
        }
        Ok(())
    }
}
