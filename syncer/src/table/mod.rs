//! This module inspects a user's table, and checks it against the model's config.

mod alteration;
mod cache;
mod clash;
mod described;
mod generated;
mod keying;
pub mod trial;
mod values;

pub use alteration::ALTERED;
pub use cache::TableCache;
pub use clash::{Clash, Sameness};
pub use described::{Described, find_column, resolve};
pub use generated::Generated;
pub use values::literal;

use std::sync::Arc;
use std::time::Instant;

use counter_client::Key;
use itertools::Itertools;

use crate::cells::OnMissingRow;
use crate::config::{ModelConfig, nearest};
use crate::db::{Keyed, Kind, Quirks, RowId, RowSql, Session, Side, Storage, Units};
use crate::error::{Error, Result};
use keying::keyed;
use values::Values;

/// A model's table at the time of one inspection. Every statement on the table is built from it.
pub struct Table {
    pub model: Arc<ModelConfig>,
    pub described: Described,
    pub keyed: Keyed,
    pub sql: &'static dyn RowSql,
    /// For each configured counter column, the conversion between it and its counter, or why it
    /// cannot be a counter.
    pub counters: Vec<Result<Units, String>>,
    pub values: Values,
    pub quirks: Quirks,
    /// The table's definition at the inspection, which [`alteration`] compares with the current one
    /// to notice a change.
    pub definition: Option<Vec<u8>>,
    pub clash: Option<Clash>,
    pub inspected: Instant,
}

impl Table {
    pub async fn inspect(session: &mut Session, model: &Arc<ModelConfig>) -> Result<Self> {
        let (inspected, table, sql) = (Instant::now(), &model.table, session.sql.for_rows());
        // The table's definition is read before everything else. If the table is altered during the
        // inspection, the saved definition is then out of date, and the next comparison notices
        // that.
        let definition = alteration::definition(session, table).await?;
        let described = Described::read(session, table).await?.ok_or_else(|| {
            Error::Schema(format!(
                "table `{table}` (model {}) does not exist, or this user has no privilege on it",
                model.name
            ))
        })?;
        let quirks = session.catalog.quirks(session, &described.name).await?;
        let keyed = keyed(&described, model)?;
        let mut taken = keyed.all_columns().map(|column| column.name.clone()).collect_vec();
        let counters = model.columns.iter().map(|name| {
            let units = match described.column(name) {
                None => {
                    let numbers = described.columns.iter().filter(|c| c.kind.is_number());
                    let near = nearest(name, numbers.map(|column| column.name.as_str()));
                    let hint = near.map(|near| format!(" (the nearest is `{near}`)"));
                    Err(format!("does not exist{}", hint.unwrap_or_default()))
                }
                Some(column) if taken.contains(&sql.name(&column.name)) => {
                    Err("is the id column, or part of the id".into())
                }
                Some(column) => {
                    taken.push(sql.name(&column.name));
                    let units = Units::of(column, name, model.scale.get(name).copied());
                    units.and_then(|units| units.with_floor(model.floor.get(name).copied()))
                }
            };
            units.map_err(|reason| format!("column `{table}`.`{name}` {reason}"))
        });
        let table = Self {
            model: Arc::clone(model),
            sql,
            counters: counters.collect(),
            values: Values::new(&described, model, taken)?,
            keyed,
            quirks,
            described,
            definition,
            clash: None,
            inspected,
        };
        Ok(Self { clash: table.find_clash(session).await?, ..table })
    }

    /// Returns the problem of each configured counter column that cannot be written.
    pub fn problems(&self) -> impl Iterator<Item = &String> {
        self.counters.iter().filter_map(|counter| counter.as_ref().err())
    }

    /// Returns why the key's column cannot be written, if the column is configured but unusable.
    pub fn problem_of(&self, key: &Key) -> Option<&str> {
        self.counters[self.model.column_of(key)?].as_ref().err().map(String::as_str)
    }

    /// Whether a flush can bring the column to this value, which is so if the value is within
    /// the column's range and not below its floor.
    pub fn can_reach(&self, column: &str, value: i128) -> bool {
        let units = self.units_of(column);
        units.is_ok_and(|units| units.range.contains(&value) && units.floor <= Some(value))
    }

    /// Returns the conversion between a column and its counter. Fails if the column is not in the
    /// config, or cannot be written.
    pub fn units_of(&self, column: &str) -> Result<&Units> {
        match self.model.columns.iter().zip(&self.counters).find(|(name, _)| *name == column) {
            Some((_, units)) => units.as_ref().map_err(|problem| Error::Schema(problem.clone())),
            None => Err(Error::Config(format!("{column} is not among the model's columns"))),
        }
    }

    /// Returns the SQL condition that matches the model's rows after `id` in the order of the
    /// index, or all of its rows if `id` is `None`. A row with NULL in its id has no counters, and
    /// is left out.
    pub fn rows_after(&self, id: Option<&RowId>) -> String {
        let whole = self.keyed.columns.iter().map(|column| format!("{} IS NOT NULL", column.name));
        let later = id.map(|id| self.sql.ids_beside(&self.keyed, id, Side::After));
        self.keyed.within(self.sql, whole.chain(later).join(" AND "))
    }

    /// Returns the configured counter columns that can be written.
    pub fn usable_columns(&self) -> impl Iterator<Item = &String> {
        let columns = self.model.columns.iter().zip(&self.counters);
        columns.filter(|(_, units)| units.is_ok()).map(|(name, _)| name)
    }

    /// Fails unless the whole config of the model can be served.
    pub fn require_usable(&self) -> Result<()> {
        if let Some(clash @ Clash { sameness: Sameness::Configured, may_be_mended: false, .. }) =
            &self.clash
        {
            return Err(self.described.problem(format!("cannot take `insert`: {clash}")));
        }
        match self.problems().join("; ") {
            problems if problems.is_empty() => self.validate_deadline(),
            problems => Err(Error::Schema(problems)),
        }
    }

    /// Returns the quoted names of the id columns, normalised so that two inspections can be
    /// compared.
    pub fn id_columns(&self) -> String {
        self.sql.fold(&self.keyed.names())
    }

    /// Whether a row that is not found is one that a flush would insert, with its counters at 0.
    pub fn starts_at_zero(&self) -> bool {
        self.model.on_missing_row == OnMissingRow::Insert && !self.quirks.may_hide_rows
    }

    /// Returns whether the table stores exactly what is written, so that nothing needs reading
    /// back. That is so if it had no triggers or row security when last inspected, and only integer
    /// or decimal counters.
    pub fn stores_as_written(&self) -> bool {
        let is_exact = |units: &Units| matches!(units.storage, Storage::Integer | Storage::Decimal);
        !(self.quirks.may_have_triggers || self.quirks.may_hide_rows)
            && self.counters.iter().flatten().all(is_exact)
    }

    pub fn validate_deadline(&self) -> Result<()> {
        let Some(deadline) = &self.model.deadline else { return Ok(()) };
        let problem = |name: &str, text: &str| {
            Error::Schema(format!("deadline column `{}`.`{name}` {text}", self.model.table))
        };
        let column =
            |name: &str| self.described.column(name).ok_or_else(|| problem(name, "does not exist"));
        if !matches!(column(&deadline.column)?.kind, Kind::LocalTime | Kind::Instant) {
            return Err(problem(&deadline.column, "is not a DATETIME or TIMESTAMP"));
        }
        for (name, value) in deadline.set.iter().chain(&deadline.only_if) {
            literal(self.sql, column(name)?, value).map_err(|why| problem(name, &why))?;
        }
        Ok(())
    }

    pub fn by_id(&self) -> String {
        self.sql.by_id(&self.keyed)
    }

    /// Returns the SELECT list for a row's id, in the form that [`Keyed::read`] parses.
    pub fn selected_id(&self) -> String {
        self.keyed.columns.iter().map(|column| self.sql.selected(column)).join(", ")
    }

    /// Returns the SQL condition that matches the model's rows with these ids.
    pub fn id_in<'a>(&self, ids: impl IntoIterator<Item = &'a RowId>) -> String {
        let ids = ids.into_iter().collect_vec();
        self.keyed.within(self.sql, self.sql.id_in(&self.keyed, &ids))
    }

    /// Makes a statement treat the times in ids as UTC. Every statement that names or returns ids
    /// must go through this.
    pub fn in_utc(&self, statement: String) -> String {
        self.sql.in_utc(&self.keyed, statement)
    }

    /// Returns the assignments that a flush makes beside the counters. The `touch` columns get the
    /// current time. Unless `touch_timestamps` is set, ON UPDATE CURRENT_TIMESTAMP columns get
    /// their own value, which keeps them as they are.
    pub fn timestamps(&self) -> impl Iterator<Item = String> {
        let Values { touched, .. } = &self.values;
        let automatic = self.described.columns.iter().filter(|c| c.is_auto_timestamp);
        let pinned = automatic.map(|column| self.sql.name(&column.name)).filter(|name| {
            !self.model.touch_timestamps && !touched.iter().any(|(other, _)| other == name)
        });
        let pinned = pinned.map(|name| format!("{name} = {name}"));
        touched.iter().map(|(name, time)| format!("{name} = {time}")).chain(pinned)
    }
}
