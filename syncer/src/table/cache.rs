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
/// While a configured column is unusable, the table is inspected more often, to notice its repair.
const INSPECT_BROKEN_EVERY: Duration = Duration::from_secs(1);

/// The cached description of one model's table, as last read from the database. All jobs share it.
pub struct TableCache {
    model: Arc<ModelConfig>,
    known: Mutex<Known>,
}

/// What the inspections of a table have found so far.
#[derive(Default)]
struct Known {
    table: Option<Arc<Table>>,
    /// The id columns that the first inspection found. They must not change, because pending deltas
    /// name their rows by them.
    id_columns: Option<String>,
    /// The problem of each counter column that cannot be written, as it was last logged.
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

    /// Inspects the table now. Fails if its id columns are no longer those that were first found.
    pub async fn inspect(&self, session: &mut Session) -> Result<Arc<Table>> {
        self.forget();
        let table = Table::inspect(session, &self.model).await;
        // The table or a column may only seem to be missing, because this connection's role or
        // search path is out of date. So after any problem, the connection's settings are no longer
        // trusted.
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

    /// Makes the next [`get`](Self::get) inspect the table again.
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
