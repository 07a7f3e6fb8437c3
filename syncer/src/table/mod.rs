//! This module reads the columns and indexes of a user's table, and checks that they fit the
//! model's config.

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

/// A description of a model's table, as the syncer read it from the database at one moment. The
/// syncer builds all its SQL statements for that table from this description.
pub struct Table {
    pub model: Arc<ModelConfig>,
    pub described: Described,
    pub keyed: Keyed,
    pub sql: &'static dyn RowSql,
    /// One entry for each counter column in the config. It says how to convert between the column's
    /// values and the counter's, or else why the column cannot be a counter.
    pub counters: Vec<Result<Units, String>>,
    pub values: Values,
    pub quirks: Quirks,
    /// The table's definition at the time when this description was read. The module [`alteration`]
    /// compares it with the current definition, to notice that the table has been altered.
    pub definition: Option<Vec<u8>>,
    pub clash: Option<Clash>,
    pub inspected: Instant,
}

impl Table {
    pub async fn inspect(session: &mut Session, model: &Arc<ModelConfig>) -> Result<Self> {
        let (inspected, table, sql) = (Instant::now(), &model.table, session.sql.for_rows());
        // The table's definition is read first, before its columns and indexes. If the table is
        // altered between those reads, the saved definition is the old one. The next check for
        // alterations then sees a difference, and has everything read again.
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

    /// Returns an error message for each configured counter column that cannot be written.
    pub fn problems(&self) -> impl Iterator<Item = &String> {
        self.counters.iter().filter_map(|counter| counter.as_ref().err())
    }

    /// Returns why the key's column cannot be written, if the column is configured but unusable.
    pub fn problem_of(&self, key: &Key) -> Option<&str> {
        self.counters[self.model.column_of(key)?].as_ref().err().map(String::as_str)
    }

    /// Returns whether a flush can bring the column to this value. The value must be within the
    /// range of the column's type, and not below the column's `floor` (a minimum that the config
    /// can set).
    pub fn can_reach(&self, column: &str, value: i128) -> bool {
        let units = self.units_of(column);
        units.is_ok_and(|units| units.range.contains(&value) && units.floor <= Some(value))
    }

    /// Returns how to convert between a column's values and its counter's, such as euros and cents.
    /// Fails if the column is not in the config, or cannot be written.
    pub fn units_of(&self, column: &str) -> Result<&Units> {
        match self.model.columns.iter().zip(&self.counters).find(|(name, _)| *name == column) {
            Some((_, units)) => units.as_ref().map_err(|problem| Error::Schema(problem.clone())),
            None => Err(Error::Config(format!("{column} is not among the model's columns"))),
        }
    }

    /// Returns the SQL condition that matches the model's rows that come after `id`, in the order
    /// of the index that finds them. If `id` is `None`, it matches all of the model's rows. A row
    /// with NULL in an id column has no counters, and is never matched.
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

    /// Fails if the table does not fit some part of the model's config: a counter column, the
    /// values for new rows, or the settings that expire rows at a deadline.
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

    /// Returns the quoted names of the id columns as one normalised string. Comparing two such
    /// strings shows whether the table's id columns have changed.
    pub fn id_columns(&self) -> String {
        self.sql.fold(&self.keyed.names())
    }

    /// Returns whether a counter whose row is not found should read as 0. It should if flushes
    /// insert missing rows, unless row-level security might be hiding a row that exists.
    pub fn starts_at_zero(&self) -> bool {
        self.model.on_missing_row == OnMissingRow::Insert && !self.quirks.may_hide_rows
    }

    /// Returns whether the table stores exactly the values that the syncer writes, so that the
    /// syncer need not read them back. That requires a table without triggers or row-level
    /// security, as of when its definition was last read. All its counter columns must also be
    /// integers or decimals.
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

    /// Returns the statement, changed so that it treats any timestamp in a row's id as UTC. Every
    /// statement that contains or returns row ids must be passed through this function.
    pub fn in_utc(&self, statement: String) -> String {
        self.sql.in_utc(&self.keyed, statement)
    }

    /// Returns the SQL assignments for timestamp columns that go into a flush's UPDATE. The columns
    /// that the config lists under `touch` get the current time. A column with ON UPDATE
    /// CURRENT_TIMESTAMP is assigned its own value, which stops the server from updating it. The
    /// config's `touch_timestamps` turns that off, so that the server does update such columns.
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
