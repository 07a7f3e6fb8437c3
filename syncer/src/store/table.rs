//! What a configured table really looks like.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Instant;

use counter_client::Key;
use itertools::Itertools;

use super::session::Session;
use crate::backend::{Column, Dialect, Keyed, Kind, Origin, Quirks, Row, RowId};
use crate::config::{ModelConfig, Scalar, nearest};
use crate::error::{Error, Result};
use crate::plan::OnMissingRow;

pub struct Table {
    pub model: Arc<ModelConfig>,
    pub(super) sql: &'static dyn Dialect,
    pub(super) keyed: Keyed,
    /// For each configured column, the values that it can hold, or why it cannot be a counter.
    pub(super) counters: Vec<std::result::Result<RangeInclusive<i128>, String>>,
    pub(super) columns: Vec<Column>,
    pub(super) quirks: Quirks,
    pub inspected: Instant,
}

pub(super) fn find<'a>(sql: &dyn Dialect, columns: &'a [Column], name: &str) -> Option<&'a Column> {
    columns.iter().find(|column| sql.fold(&column.name) == sql.fold(name))
}

impl Table {
    pub async fn inspect(session: &mut Session<'_>, model: &Arc<ModelConfig>) -> Result<Self> {
        let inspected = Instant::now();
        let (table, sql, catalog) = (&model.table, session.sql, session.catalog);
        let problem = |text: String| Error::Schema(format!("table `{table}` {text}"));
        if catalog.comment(session, table, false).await?.is_none() {
            return Err(problem(format!(
                "(model {}) does not exist, or this user has no privilege on it",
                model.name
            )));
        }
        let columns = catalog.columns(session, table).await?;
        let indexes = catalog.unique_indexes(session, table).await?;
        let quirks = catalog.quirks(session, table).await?;

        let primary =
            indexes.iter().find(|index| index.is_primary).map(|index| index.column.clone());
        let id = model.id.clone().or(primary).ok_or_else(|| {
            problem(
                "has no one-column primary key: set `id` to a column that is unique by itself"
                    .into(),
            )
        })?;
        let id =
            find(sql, &columns, &id).ok_or_else(|| problem(format!("has no id column `{id}`")))?;
        // An application does not see such a key, so its ids are those of another column.
        if model.id.is_none() && id.is_invisible {
            return Err(problem(format!(
                "has the invisible primary key `{}`: set `id` to the column that the keys name",
                id.name
            )));
        }
        let index = indexes.iter().find(|index| index.column == id.name).ok_or_else(|| {
            problem(format!(
                "has no unique index on the id column `{}` alone, other than an invisible, \
                 ignored, partial or invalid one: add one",
                id.name
            ))
        })?;
        if model.on_missing_row == OnMissingRow::Insert && id.origin == Origin::Expression {
            return Err(problem(format!(
                "generates its id column `{}`, so on_missing_row = \"insert\" cannot set it",
                id.name
            )));
        }
        let id_type = id.id_type.clone().ok_or_else(|| {
            problem(format!(
                "has the id column `{}` of type {}: use an integer, text, binary or UUID type",
                id.name, id.full_type
            ))
        })?;
        let counters = model.columns.iter().map(|name| {
            let range = match find(sql, &columns, name) {
                None => {
                    let integers = columns.iter().filter(|column| column.counter_range().is_ok());
                    let near = nearest(name, integers.map(|column| column.name.as_str()));
                    let hint = near.map(|near| format!(" (the nearest is `{near}`)"));
                    Err(format!("does not exist{}", hint.unwrap_or_default()))
                }
                Some(column) if column.name == id.name => Err("is the id column".into()),
                Some(column) => column.counter_range(),
            };
            range.map_err(|reason| format!("column `{table}`.`{name}` {reason}"))
        });
        Ok(Self {
            model: Arc::clone(model),
            sql,
            keyed: Keyed {
                name: sql.table(table),
                id: sql.name(&id.name),
                index: sql.name(&index.name),
                id_type,
                id_sql_type: id.sql_type.clone(),
            },
            counters: counters.collect(),
            quirks,
            columns,
            inspected,
        })
    }

    /// Why each unusable counter column is so.
    pub fn problems(&self) -> impl Iterator<Item = &String> {
        self.counters.iter().filter_map(|counter| counter.as_ref().err())
    }

    /// Why the key's column cannot be written, if it is configured and cannot.
    pub fn problem_of(&self, key: &Key) -> Option<&str> {
        self.counters[self.model.column_of(key)?].as_ref().err().map(String::as_str)
    }

    /// Whether the key's column can hold the value.
    pub fn holds(&self, key: &Key, value: i128) -> bool {
        let range = self.model.column_of(key).and_then(|at| self.counters[at].as_ref().ok());
        range.is_some_and(|range| range.contains(&value))
    }

    /// The configured counter columns that can be written.
    pub(super) fn usable_columns(&self) -> impl Iterator<Item = &String> {
        let columns = self.model.columns.iter().zip(&self.counters);
        columns.filter(|(_, range)| range.is_ok()).map(|(name, _)| name)
    }

    /// Fails unless the whole config of the model can be served.
    pub fn require_usable(&self) -> Result<()> {
        match self.problems().join("; ") {
            problems if problems.is_empty() => self.validate_deadline(),
            problems => Err(Error::Schema(problems)),
        }
    }

    /// The id column, quoted, in the form in which names are compared.
    pub fn id_column(&self) -> String {
        self.sql.fold(&self.keyed.id)
    }

    pub(super) fn column(&self, name: &str) -> Option<&Column> {
        find(self.sql, &self.columns, name)
    }

    pub(super) fn validate_deadline(&self) -> Result<()> {
        let Some(deadline) = &self.model.deadline else { return Ok(()) };
        let problem = |name: &str, text: &str| {
            Error::Schema(format!("deadline column `{}`.`{name}` {text}", self.model.table))
        };
        let column = |name: &str| self.column(name).ok_or_else(|| problem(name, "does not exist"));
        if !matches!(column(&deadline.column)?.kind, Kind::LocalTime | Kind::Instant) {
            return Err(problem(&deadline.column, "is not a DATETIME or TIMESTAMP"));
        }
        for (name, value) in deadline.set.iter().chain(&deadline.only_if) {
            let column = column(name)?;
            let Scalar::Text(text) = value else { continue };
            let fits = match &column.kind {
                Kind::Integer(range) => text.parse().is_ok_and(|number| range.contains(&number)),
                Kind::Enum => {
                    let member = format!("'{}'", text.replace('\'', "''"));
                    self.sql.fold(&column.full_type).contains(&self.sql.fold(&member))
                }
                _ => true,
            };
            if !fits {
                return Err(problem(
                    name,
                    &format!("is {}, which lacks {text:?}", column.full_type),
                ));
            }
        }
        Ok(())
    }

    pub(super) fn by_id(&self) -> String {
        self.sql.by_id(&self.keyed)
    }

    pub(super) fn id_in<'a>(&self, ids: impl IntoIterator<Item = &'a RowId>) -> String {
        self.sql.id_in(&self.keyed, &mut ids.into_iter())
    }

    /// The id in the first field of a row.
    pub(super) fn id_of(&self, row: &Row) -> Result<RowId> {
        let id = row.bytes(0)?.and_then(|bytes| self.keyed.id_type.read(bytes));
        id.ok_or(Error::Undecodable("an id is malformed"))
    }

    /// Assignments that keep ON UPDATE CURRENT_TIMESTAMP columns as they are.
    pub(super) fn pinned_timestamps(&self) -> impl Iterator<Item = String> {
        let pinned =
            self.columns.iter().filter(|c| c.is_auto_timestamp && !self.model.touch_timestamps);
        pinned.map(|column| format!("{0} = {0}", self.sql.name(&column.name)))
    }
}
