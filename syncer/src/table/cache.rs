//! This module caches the result of *inspecting* a table (reading its columns and indexes), so that
//! not every batch has to read the database's catalog.

use std::sync::Arc;
use std::time::Duration;

use itertools::Itertools;
use parking_lot::Mutex;

use super::Table;
use crate::config::ModelConfig;
use crate::db::Session;
use crate::error::{Error, Result};

const INSPECT_EVERY: Duration = Duration::from_secs(30);
/// How often a table's definition is read again while one of its configured counter columns cannot
/// be written. The interval is short, so that the syncer soon notices when the column is fixed.
const INSPECT_BROKEN_EVERY: Duration = Duration::from_secs(1);

/// The cached description of one model's table, as last read from the database. All jobs share it.
pub struct TableCache {
    model: Arc<ModelConfig>,
    known: Mutex<Known>,
}

/// What the syncer remembers from reading one table's definition, which it does at intervals.
#[derive(Default)]
struct Known {
    table: Option<Arc<Table>>,
    /// The table's id columns when the syncer first read its definition. They must not change
    /// later, because the ids in the keys of pending deltas are values of these columns.
    id_columns: Option<String>,
    /// The error messages that were last logged for this table, one for each counter column that
    /// cannot be written.
    problems: Vec<String>,
}

impl TableCache {
    pub fn new(model: &Arc<ModelConfig>) -> Self {
        Self { model: Arc::clone(model), known: Mutex::default() }
    }

    /// Returns the cached description of the table if it is recent, and otherwise reads it from the
    /// database again.
    pub async fn get(&self, session: &mut Session) -> Result<Arc<Table>> {
        let max_age =
            if self.unusable_columns() > 0 { INSPECT_BROKEN_EVERY } else { INSPECT_EVERY };
        let known = self.known.lock().table.clone();
        if let Some(table) = known.filter(|table| table.inspected.elapsed() < max_age) {
            return Ok(table);
        }
        let table = self.inspect(session).await?;
        self.log_problems(&table);
        Ok(table)
    }

    /// Reads the table's definition from the database now, and caches it. Fails if the table's id
    /// columns have changed since the first time that it was read.
    pub async fn inspect(&self, session: &mut Session) -> Result<Arc<Table>> {
        self.forget();
        let table = Table::inspect(session, &self.model).await;
        // The table or a column may only seem to be missing, because this connection still has a
        // role or search path that an operator has since corrected. So after any problem, the pool
        // is told to replace its older connections.
        if !table.as_ref().is_ok_and(|table| table.problems().next().is_none()) {
            session.doubt_settings();
        }
        let (table, mut known) = (Arc::new(table?), self.known.lock());
        let id = known.id_columns.get_or_insert_with(|| table.id_columns());
        if *id != table.id_columns() {
            return Err(Error::Schema(format!(
                "the primary key of table `{}` has changed from {id} to {}: set `id` to the \
                 columns that the keys name, and restart",
                self.model.table,
                table.id_columns()
            )));
        }
        known.table = Some(Arc::clone(&table));
        Ok(table)
    }

    /// Drops the cached description of the table, so that the next [`get`](Self::get) reads it from
    /// the database again.
    pub fn forget(&self) {
        self.known.lock().table = None;
    }

    /// Returns how many of the configured counter columns cannot be written.
    pub fn unusable_columns(&self) -> usize {
        self.known.lock().problems.len()
    }

    fn log_problems(&self, table: &Table) {
        let (problems, model) = (table.problems().cloned().collect_vec(), &self.model.name);
        let earlier = std::mem::replace(&mut self.known.lock().problems, problems.clone());
        for problem in problems.iter().filter(|problem| !earlier.contains(problem)) {
            tracing::error!(
                model,
                problem,
                "its counters are held up in Redis until the column or the config is mended"
            );
        }
        if problems.is_empty() && !earlier.is_empty() {
            tracing::info!(model, "recovered: every column can be written again");
        }
    }
}
