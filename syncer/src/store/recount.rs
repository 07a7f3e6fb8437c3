//! Comparing a counter column with its source rows. Every read is a plain SELECT, and locks nothing.

use counter_client::Key;
use itertools::Itertools;

use super::rows::{Located, Locking};
use super::session::Session;
use super::table::{Table, find};
use crate::backend::RowId;
use crate::config::RecountConfig;
use crate::error::{Error, Result};

/// Where a scan of the table goes on.
#[derive(Default)]
pub struct Cursor(Option<RowId>);

pub struct Chunk {
    pub rows: u64,
    /// The ids of the rows that differ from their source, as keys spell them.
    pub differing: Vec<Vec<u8>>,
    /// `None` after the last chunk.
    pub next: Option<Cursor>,
}

/// The operator's own SQL. It ends its line, so that a comment in it hides nothing.
fn filter(source: &RecountConfig) -> String {
    source.filter.as_ref().map_or(String::new(), |filter| format!(" AND ({filter}\n)"))
}

/// What the source rows of the outer query's row add up to.
fn total(table: &Table, source: &RecountConfig) -> String {
    let (sql, outer) = (table.sql, &table.keyed.name);
    let name = sql.table(&source.table);
    // The operator's `where` may name the source table, without its schema.
    let bare = sql.name(source.table.rsplit('.').next().unwrap_or_default());
    // A table may be its own source, as for the replies to a comment.
    let alias = if outer.ends_with(&bare) { sql.name("counter_source") } else { bare };
    let sum = |column: &String| format!("COALESCE(SUM({alias}.{}), 0)", sql.name(column));
    format!(
        "(SELECT {} FROM {name} AS {alias} WHERE {alias}.{} = {outer}.{}{})",
        source.sum.as_ref().map_or("COUNT(*)".into(), sum),
        sql.name(&source.by),
        table.keyed.id,
        filter(source)
    )
}

/// Fails unless the source can be read as the config says. Returns whether an index starts with
/// `by`.
pub async fn inspect(
    session: &mut Session<'_>,
    table: &Table,
    source: &RecountConfig,
) -> Result<bool> {
    let (name, sql) = (&source.table, session.sql);
    let problem = |text: String| Error::Schema(format!("the recount's table `{name}` {text}"));
    let columns = session.catalog.columns(session, name).await?;
    if columns.is_empty() {
        return Err(problem("does not exist, or this user lacks SELECT on it".into()));
    }
    let column = |name: &str| {
        find(sql, &columns, name).ok_or_else(|| problem(format!("has no column `{name}`")))
    };
    column(&source.by)?;
    if let Some(sum) = source.sum.as_deref().map(column).transpose()?
        && sum.kind.integer_range().is_none()
    {
        return Err(problem(format!("has `{}` as {}, not as an integer", sum.name, sum.full_type)));
    }
    if session.catalog.quirks(session, name).await?.may_hide_rows {
        return Err(problem(
            "has row-level security, so this user may not see all of its rows".into(),
        ));
    }
    // On its own, where a misspelt name cannot be taken for a column of the counter's table.
    let filtered = format!("select 1 from {} where false{}", sql.table(name), filter(source));
    let joined = format!("select {} from {} where false", total(table, source), table.keyed.name);
    let unmatched =
        format!("cannot be matched by `{}` with the ids of `{}`", source.by, table.model.table);
    for (trial, failure) in [(filtered, "cannot be filtered by its `where`"), (joined, &unmatched)]
    {
        match session.execute(trial).await {
            Err(error @ Error::Sql { .. }) if !error.lacks_grant() && !error.is_outage() => {
                return Err(problem(format!("{failure}: {error}")));
            }
            other => other?,
        };
    }
    session.catalog.is_indexed(session, name, &source.by).await
}

/// The server's guess, for a progress bar.
pub async fn estimated_rows(session: &mut Session<'_>, table: &Table) -> Result<u64> {
    session.catalog.estimated_rows(session, &table.model.table).await
}

/// Compares the next rows, at most `size` of them, inside the server.
pub async fn compare(
    session: &mut Session<'_>,
    table: &Table,
    source: &RecountConfig,
    after: &Cursor,
    size: u64,
) -> Result<Chunk> {
    let (id, rows) = (&table.keyed.id, table.by_id());
    let literal = |id: &RowId| table.sql.id(&table.keyed, id);
    let start = after
        .0
        .as_ref()
        .map_or(format!("{id} IS NOT NULL"), |after| format!("{id} > {}", literal(after)));
    let last =
        format!("SELECT {id} FROM {rows} WHERE {start} ORDER BY {id} LIMIT 1 OFFSET {}", size - 1);
    let last = session.rows(last).await?.first().map(|row| table.id_of(row)).transpose()?;
    let (range, count) = match &last {
        Some(last) => (format!("{start} AND {id} <= {}", literal(last)), size),
        None => {
            let rest = session.rows(format!("SELECT COUNT(*) FROM {rows} WHERE {start}")).await?;
            (start, rest.first().map_or(Ok(0), |row| row.number(0))?)
        }
    };
    let (column, total) = (table.sql.name(&source.column), total(table, source));
    let differing =
        format!("SELECT {id} FROM {rows} WHERE {range} AND COALESCE({column}, 0) <> {total}");
    let differing = session.rows(differing).await?;
    let differing = differing
        .iter()
        .map(|row| Ok::<_, Error>(table.keyed.id_type.spell(&table.id_of(row)?)))
        .try_collect()?;
    Ok(Chunk { rows: count, differing, next: last.map(|id| Cursor(Some(id))) })
}

/// What the source rows of each key add up to. `None` if the key has no row.
pub async fn totals(
    session: &mut Session<'_>,
    table: &Table,
    source: &RecountConfig,
    keys: &[Key],
) -> Result<Vec<Option<i128>>> {
    let parsed = keys.iter().map(|key| table.keyed.id_type.parse(key.id()).ok()).collect_vec();
    let ids = parsed.iter().flatten().cloned().sorted().dedup().collect_vec();
    let located = table.locate(session, &ids, &[total(table, source)], Locking::None).await?;
    let of = |id: &Option<RowId>| match &located[ids.binary_search(id.as_ref()?).ok()?] {
        Located::Row(row) => Some(row.number(1)),
        _ => None,
    };
    parsed.iter().map(|id| of(id).transpose()).collect()
}
