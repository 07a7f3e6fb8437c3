//! This module checks a recount's source, the rows that a counter is meant to count, and builds the
//! SQL that adds them up.
//!
//! The config can select those rows with a `where` condition or through a view. That SQL must mean
//! the same here as in the user's own SQL client, or a repair would spoil counters that are right.
//! So the `where` goes into a SELECT of its own, which reads only the source table and gives it no
//! alias. That SELECT runs under the server's default settings, not the syncer's.

use itertools::Itertools;

use super::sums::{AMOUNT, Sum};
use crate::config::RecountConfig;
use crate::db::{Column, IdColumn, IdType, Kind, Session, TableName};
use crate::error::{Error, Result};
use crate::table::{Table, find_column, resolve};

/// The rows that a counter column is meant to count, such as the rows of a `likes` table, with the
/// SQL that adds them up. A recount compares the counters with these rows.
pub struct Source<'a> {
    pub config: &'a RecountConfig,
    pub name: TableName,
    /// The SQL subquery that adds up the counted rows, such as likes, that belong to one row of the
    /// counter's table, such as a post.
    pub total: String,
    /// The SQL subquery that gives the largest possible rounding error in `total`. It is `None`
    /// unless the summed column has a floating-point type.
    pub slack: Option<String>,
    /// Whether the table of the counted rows has an index for finding the rows of one counter. Such
    /// an index starts with a column that holds the counter's id (the config's `by`).
    pub is_indexed: bool,
}

pub fn problem(config: &RecountConfig, text: &str) -> Error {
    Error::Schema(format!("the recount's table `{}` {text}", config.table))
}

/// Returns the SQL condition that links a counted row (a like) to the counter's row (a post), as in
/// `likes.post_id = posts.id`. Here `by` is the counted row's column, and `id` is the id column
/// that it refers to. An id can have several columns, and `at` is this one's position.
fn matching(table: &Table, by: &Column, id: &IdColumn, at: usize) -> String {
    let (inner, outer) = (format!("counter_by_{at}"), format!("{}.{}", table.keyed.name, id.name));
    match table.described.column_of(id) {
        Some(id) if id.sql_type == by.sql_type => {
            by.comparison.equals(&inner, &id.comparison.operand(&outer))
        }
        _ => format!("{inner} = {outer}"),
    }
}

/// Returns whether the database can safely compare `column` with an id of this type. Safely means
/// that a value equals an id exactly when it refers to that id's row.
///
/// The check is needed because MySQL compares any two types without an error. It matches 7 with the
/// text `7abc`, and an enum with the numbers of its members. It matches a binary UUID with no text
/// at all, and a date only with the times at midnight. A recount would then count the wrong rows,
/// and its repair would spoil counters that are right.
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
        // A binary column of fixed length pads its values. So the two columns must have the same
        // maximum length, or both be of variable length.
        (IdType::Binary(_) | IdType::PackedUuid { .. }, other) => {
            lengths(id).zip(other.as_ref().and_then(lengths)).is_some_and(|(ours, theirs)| {
                ours.end() == theirs.end() || *ours.start() == 0 && *theirs.start() == 0
            })
        }
    }
}

impl<'a> Source<'a> {
    /// Checks that the rows that a counter counts can be read as the config describes them, and
    /// builds the SQL that adds them up. The session must not be in a transaction.
    pub async fn inspect(
        session: &mut Session,
        table: &Table,
        config: &'a RecountConfig,
    ) -> Result<Self> {
        let (name, sql) = (resolve(session, &config.table).await?, table.sql);
        let problem = |text: String| problem(config, &text);
        let columns = session.catalog.columns(session, &name).await?;
        if columns.is_empty() {
            return Err(problem("does not exist, or this user lacks SELECT on it".into()));
        }
        let column = |name: &str| {
            find_column(sql, &columns, name)
                .ok_or_else(|| problem(format!("has no column `{name}`")))
        };
        if config.by.len() != table.keyed.columns.len() {
            let ids = table.keyed.names();
            return Err(problem(format!(
                "needs in `by` a column for each of {ids}, in that order"
            )));
        }
        let mut matches = Vec::new();
        for (by, id) in config.by.iter().zip(&table.keyed.columns) {
            let by = column(by)?;
            if !is_comparable(&id.id_type, by) {
                return Err(problem(format!(
                    "has `{}` as {}, unlike {}: name a column, or a view, that has the same type",
                    by.name, by.full_type, id.name
                )));
            }
            matches.push(matching(table, by, id, matches.len()));
        }
        let shared = table.model.fixed.iter().find(|(name, _)| column(name).is_ok());
        if let Some((name, _)) = shared
            && config.filter.is_none()
        {
            return Err(problem(format!(
                "has `{name}` too, which is fixed for the model: say in `where` which of its rows count"
            )));
        }
        let sum = config.sum.as_deref().map(column).transpose()?;
        if let Some(sum) = sum {
            let takes_fractions = !table.units_of(&config.column)?.is_integer();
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
        let Sum { amount, total, slack } = Sum::of(sql, sum, table.units_of(&config.column)?);
        let by = config.by.iter().enumerate();
        let by = by.map(|(at, by)| format!("{} AS counter_by_{at}", sql.name(by))).join(", ");
        let all_rows = format!("SELECT {by}, {amount} AS {AMOUNT} FROM {}", name.quoted(sql));
        // A newline follows the user's `where`, so that an SQL comment in it cannot hide the rest
        // of the query.
        let filter = config.filter.as_ref().map(|filter| format!(" WHERE ({filter}\n)"));
        let rows = format!("{all_rows}{}", filter.unwrap_or_default());
        let matches = matches.join(" AND ");
        let subquery =
            |of: String| format!("(SELECT {of} FROM ({rows}) AS counter_source WHERE {matches})");
        let (total, slack) = (subquery(total), slack.map(subquery));

        let by = config.by.join("`, `");
        let unmatched =
            format!("cannot be matched by `{by}` with the ids of `{}`", table.model.table);
        // Each query below is run with LIMIT 0, to see whether the server accepts it. The first two
        // leave out the counter's table on purpose. With that table present, a misspelt column of
        // the counted rows could match one of its columns, and the server would report no error.
        for (trial, failure, outer) in [
            (all_rows, "cannot be read", None),
            (rows, "cannot be filtered by its `where`", None),
            (format!("SELECT {total} FROM {}", table.keyed.name), &unmatched, Some(table)),
        ] {
            let work = async |session: &mut Session| {
                read_as_the_user(session, outer).await?;
                session.execute(format!("{trial} LIMIT 0")).await
            };
            match session.transaction(work).await {
                Err(error @ Error::Sql { .. }) if !error.lacks_grant() && !error.is_outage() => {
                    return Err(problem(format!("{failure}: {error}")));
                }
                other => other?,
            };
        }
        let mut is_indexed = false;
        for by in &config.by {
            is_indexed |= session.catalog.is_indexed(session, &name, by).await?;
        }
        Ok(Self { config, name, total, slack, is_indexed })
    }
}

/// Gives the rest of the transaction the settings that the user's own SQL client would get. A
/// recount calls this before it reads the rows that a counter counts, because the user wrote the
/// SQL that selects them.
///
/// Row-level security could silently hide some of those rows, so the server is also told to fail in
/// that case. That setting applies to every table in a query. It is therefore left out if the
/// counter's own table, `outer`, has row-level security. Then only [`Source::inspect`] notices
/// row-level security on the counted rows.
pub async fn read_as_the_user(session: &mut Session, outer: Option<&Table>) -> Result<()> {
    let mut settings = Vec::from_iter(session.sql.keywords().as_in_a_client);
    if !outer.is_some_and(|table| table.quirks.may_hide_rows) {
        settings.extend(session.sql.keywords().refuse_hidden_rows);
    }
    for setting in settings {
        session.execute(setting).await?;
    }
    Ok(())
}
