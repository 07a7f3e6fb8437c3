//! Comparing a counter column with its source rows. Every read is a plain SELECT, and locks nothing.

use counter_client::Key;
use itertools::Itertools;

use super::columns::{find, resolve};
use super::locking::Locking;
use super::rows::Located;
use super::session::Session;
use super::table::Table;
use crate::backend::{Column, IdType, Kind, RowId, Side, Storage, TableName, Units};
use crate::config::RecountConfig;
use crate::error::{Error, Result};

/// Where a scan of the table goes on.
#[derive(Default)]
pub struct Cursor(Option<RowId>);

pub struct Chunk {
    pub rows: u64,
    /// The ids of the rows that differ from their source, as keys spell them. Some, such as a zero
    /// date, may be no valid ids.
    pub differing: Vec<Vec<u8>>,
    /// `None` after the last chunk.
    pub next: Option<Cursor>,
}

/// The operator's own SQL. It ends its line, so that a comment in it hides nothing.
fn filter(source: &RecountConfig) -> String {
    source.filter.as_ref().map_or(String::new(), |filter| format!(" AND ({filter}\n)"))
}

/// A recount's source rows, as the config describes them.
pub struct Source<'a> {
    config: &'a RecountConfig,
    name: TableName,
    /// Its total is a floating-point number.
    is_floating: bool,
    /// Whether an index starts with a column of `by`.
    pub is_indexed: bool,
}

/// Whether the server would match an id with just those values of a column that mean the same row.
///
/// MySQL compares any two types: it matches 7 with the text `7abc`, an enum with the numbers of its
/// members, and a packed UUID with no text at all. A day would match only the times at midnight.
/// A repair would then spoil counters that are right.
fn is_comparable(id: &IdType, column: &Column) -> bool {
    let lengths = |id_type: &IdType| match id_type {
        IdType::Binary(lengths) => Some(lengths.clone()),
        IdType::PackedUuid { .. } => Some(16..=16),
        _ => None,
    };
    match (id, &column.id_type) {
        (IdType::Integer(_) | IdType::Boolean, other) => {
            column.kind.is_number() || matches!(other, Some(IdType::Integer(_) | IdType::Boolean))
        }
        (IdType::Text { .. } | IdType::Enum(_) | IdType::NativeUuid, other) => {
            matches!(other, Some(IdType::Text { .. } | IdType::Enum(_) | IdType::NativeUuid))
        }
        (IdType::Date, _) => column.kind == Kind::Date,
        (IdType::DateTime { is_instant: true, .. }, _) => column.kind == Kind::Instant,
        (IdType::DateTime { .. }, _) => column.kind == Kind::LocalTime,
        // A column of fixed length pads its values, so the other must not hold longer ones.
        (IdType::Binary(_) | IdType::PackedUuid { .. }, other) => {
            lengths(id).zip(other.as_ref().and_then(lengths)).is_some_and(|(ours, theirs)| {
                ours.end() == theirs.end() || *ours.start() == 0 && *theirs.start() == 0
            })
        }
    }
}

impl<'a> Source<'a> {
    /// Fails unless the source can be read as the config says.
    pub async fn inspect(
        session: &mut Session<'_>,
        table: &Table,
        config: &'a RecountConfig,
    ) -> Result<Self> {
        let (name, sql) = (resolve(session, &config.table).await?, session.sql);
        let problem =
            |text: String| Error::Schema(format!("the recount's table `{}` {text}", config.table));
        let columns = session.catalog.columns(session, &name).await?;
        if columns.is_empty() {
            return Err(problem("does not exist, or this user lacks SELECT on it".into()));
        }
        let column = |name: &str| {
            find(sql, &columns, name).ok_or_else(|| problem(format!("has no column `{name}`")))
        };
        if config.by.len() != table.keyed.columns.len() {
            let ids = table.keyed.names();
            return Err(problem(format!(
                "needs in `by` a column for each of {ids}, in that order"
            )));
        }
        for (by, id) in config.by.iter().zip(&table.keyed.columns) {
            let by = column(by)?;
            if !is_comparable(&id.id_type, by) {
                return Err(problem(format!(
                    "has `{}` as {}, unlike {}: name a column, or a view, that has the same type",
                    by.name, by.full_type, id.name
                )));
            }
        }
        let shared = table.model.fixed.iter().find(|(name, _)| column(name).is_ok());
        if let Some((name, _)) = shared.filter(|_| config.filter.is_none()) {
            return Err(problem(format!(
                "has `{name}` too, which is fixed for the model: say in `where` which of its rows count"
            )));
        }
        let sum = config.sum.as_deref().map(column).transpose()?;
        if let Some(sum) = sum {
            let takes_fractions = !units(table, config)?.is_integer();
            if sum.kind.integer_range().is_none() && !(takes_fractions && sum.kind.is_number()) {
                let wanted = if takes_fractions { "a number" } else { "an integer" };
                return Err(problem(format!(
                    "has `{}` as {}, not as {wanted}",
                    sum.name, sum.full_type
                )));
            }
        }
        if session.catalog.quirks(session, &name).await?.may_hide_rows {
            return Err(problem(
                "has row-level security, so this user may not see all of its rows".into(),
            ));
        }
        let is_floating = sum.is_some_and(|sum| {
            matches!(sum.kind, Kind::Number(Storage::Single | Storage::Double, _))
        });
        let mut source = Self { config, name, is_floating, is_indexed: false };
        // On its own, where a misspelt name cannot be taken for a column of the counter's table.
        let filtered =
            format!("select 1 from {} where false{}", sql.table(&source.name), filter(config));
        let joined =
            format!("select {} from {} where false", source.total(table), table.keyed.name);
        let by = config.by.join("`, `");
        let unmatched =
            format!("cannot be matched by `{by}` with the ids of `{}`", table.model.table);
        for (trial, failure) in
            [(filtered, "cannot be filtered by its `where`"), (joined, &unmatched)]
        {
            match session.execute(trial).await {
                Err(error @ Error::Sql { .. }) if !error.lacks_grant() && !error.is_outage() => {
                    return Err(problem(format!("{failure}: {error}")));
                }
                other => other?,
            };
        }
        for by in &config.by {
            source.is_indexed |= session.catalog.is_indexed(session, &source.name, by).await?;
        }
        Ok(source)
    }

    /// What the source rows of the outer query's row add up to.
    fn total(&self, table: &Table) -> String {
        let (sql, outer) = (table.sql, &table.keyed.name);
        // The operator's `where` may name the source table, without its schema.
        let bare = sql.name(&self.name.name);
        // A table may be its own source, as for the replies to a comment.
        let alias = if outer.ends_with(&bare) { sql.name("counter_source") } else { bare };
        let sum = |column: &String| format!("COALESCE(SUM({alias}.{}), 0)", sql.name(column));
        let matches = self.config.by.iter().zip(&table.keyed.columns);
        let matches =
            matches.map(|(by, id)| format!("{alias}.{} = {outer}.{}", sql.name(by), id.name));
        format!(
            "(SELECT {} FROM {} AS {alias} WHERE {}{})",
            self.config.sum.as_ref().map_or("COUNT(*)".into(), sum),
            sql.table(&self.name),
            matches.format(" AND "),
            filter(self.config)
        )
    }

    /// Compares the next rows, at most `size` of them, inside the server.
    pub async fn compare(
        &self,
        session: &mut Session<'_>,
        table: &Table,
        after: &Cursor,
        size: u64,
    ) -> Result<Chunk> {
        let (sql, keyed, id, rows) = (table.sql, &table.keyed, table.selected_id(), table.by_id());
        let whole = keyed.columns.iter().map(|column| format!("{} IS NOT NULL", column.name));
        let later = after.0.iter().map(|after| sql.ids_beside(keyed, after, Side::After));
        let start = sql.within(keyed, whole.chain(later).join(" AND "));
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
        let (units, total) = (units(table, self.config)?, self.total(table));
        let column =
            format!("COALESCE({}, 0)", sql.as_number(&sql.name(&self.config.column), units));
        let differs = match units.is_integer() {
            true => format!("{column} <> {total}"),
            false => format!("ABS({column} - {total}) * 2 >= {}", units.write(1)),
        };
        let differing = format!("SELECT {id} FROM {rows} WHERE {range} AND {differs}");
        let differing = session.rows(table.in_utc(differing)).await?;
        let differing = differing.iter().map(|row| keyed.read(row, 0).map(|id| keyed.spell(&id)));
        Ok(Chunk {
            rows: count,
            differing: differing.try_collect()?,
            next: last.map(|id| Cursor(Some(id))),
        })
    }

    /// What the source rows of each key add up to, in the counter's units.
    pub async fn totals(
        &self,
        session: &mut Session<'_>,
        table: &Table,
        keys: &[Key],
    ) -> Result<Vec<Total>> {
        let units = units(table, self.config)?;
        // A total is rounded as its counter's column is, or to the nearest if it is inexact itself.
        let is_inexact = self.is_floating || units.is_floating();
        let storage = if is_inexact { Storage::Double } else { Storage::Decimal };
        let units = Units { storage, ..units.clone() };
        let parsed = keys.iter().map(|key| table.keyed.parse(key.id()).ok()).collect_vec();
        let ids = parsed.iter().flatten().cloned().sorted().dedup().collect_vec();
        let located = table.locate(session, &ids, &[self.total(table)], Locking::None).await?;
        let total = |id: &Option<RowId>| {
            let at = id.as_ref().and_then(|id| ids.binary_search(id).ok());
            Ok(match at.map(|at| &located[at]) {
                Some(Located::Row(row)) => {
                    units.read(row.bytes(0)?).map_or(Total::Unknown, Total::Units)
                }
                Some(Located::Several) => Total::Unknown,
                _ => Total::NoRow,
            })
        };
        parsed.iter().map(total).collect()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Total {
    Units(i128),
    /// It is no number, or the key has several rows.
    Unknown,
    NoRow,
}

fn units<'a>(table: &'a Table, config: &RecountConfig) -> Result<&'a Units> {
    let mut columns = table.model.columns.iter().zip(&table.counters);
    match columns.find(|(name, _)| **name == config.column) {
        Some((_, units)) => units.as_ref().map_err(|problem| Error::Schema(problem.clone())),
        None => Err(Error::Config(format!("{} is not among the model's columns", config.column))),
    }
}

/// The server's guess, for a progress bar.
pub async fn estimated_rows(session: &mut Session<'_>, table: &Table) -> Result<u64> {
    session.catalog.estimated_rows(session, &table.described.name).await
}
