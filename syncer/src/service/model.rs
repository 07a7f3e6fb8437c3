//! What the loops of one model share.

use std::collections::HashMap;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::budget::Trouble;
use super::suspects::{BatchSize, DirectTries, Suspects};
use crate::config::ModelConfig;
use crate::error::{Error, Result};
use crate::ledger::DeltaId;
use crate::ownership::Location;
use crate::store::{Session, Table, identity};

const INSPECT_EVERY: Duration = Duration::from_secs(30);
const INSPECT_BROKEN_EVERY: Duration = Duration::from_secs(1);

/// A configured model, and what the syncer has learnt about it.
pub struct Model {
    pub config: Arc<ModelConfig>,
    table: Mutex<Option<Arc<Table>>>,
    /// As they were first found. Pending deltas name their rows by them.
    id_columns: OnceLock<String>,
    problems: Mutex<Vec<String>>,
    /// Its database, while that is known to be the right one.
    pub(super) claim: Mutex<Option<Location>>,
    /// The last review found that it belongs to another database.
    pub(super) was_refused: AtomicBool,
    /// Its database has gone back in time, and Redis may still cache values from before.
    pub(super) must_forget: AtomicBool,
    /// A sweep has expired rows since the last review.
    pub(super) has_swept: AtomicBool,
    last_mark: Mutex<DeltaId>,
    pub(super) suspects: Mutex<Suspects>,
    /// Rows whose expiry has timed out, and until when sweeps pass them over.
    pub(super) hanging_deadlines: Mutex<HashMap<Vec<u8>, Instant>>,
    pub(super) batch_size: Mutex<BatchSize>,
    pub(super) direct_tries: Mutex<DirectTries>,
    /// When a row that cannot be read was last logged.
    pub(super) unreadable_logged: Mutex<Option<Instant>>,
    pub(super) flush_trouble: Trouble,
    pub(super) load_trouble: Trouble,
    pub(super) sweep_trouble: Trouble,
    /// These three bound the model's tasks, so that it cannot crowd the queue of a quota.
    pub(super) search_lane: Arc<Semaphore>,
    pub(super) slow_lane: Arc<Semaphore>,
    pub(super) load_lane: Semaphore,
}

impl Model {
    pub(super) fn new(config: ModelConfig, batch_size: usize, suspects: Suspects) -> Self {
        Self {
            config: Arc::new(config),
            table: Mutex::default(),
            id_columns: OnceLock::new(),
            problems: Mutex::default(),
            claim: Mutex::default(),
            was_refused: AtomicBool::new(false),
            must_forget: AtomicBool::new(false),
            has_swept: AtomicBool::new(false),
            last_mark: Mutex::new(DeltaId { run: fastrand::u64(1..), sequence: 0 }),
            suspects: Mutex::new(suspects),
            hanging_deadlines: Mutex::default(),
            batch_size: Mutex::new(BatchSize::new(batch_size)),
            direct_tries: Mutex::default(),
            unreadable_logged: Mutex::default(),
            flush_trouble: Trouble::default(),
            load_trouble: Trouble::default(),
            sweep_trouble: Trouble::default(),
            search_lane: Arc::new(Semaphore::new(2)),
            slow_lane: Arc::new(Semaphore::new(2)),
            load_lane: Semaphore::new(2),
        }
    }

    /// The table as it was inspected recently.
    pub async fn table(&self, session: &mut Session<'_>) -> Result<Arc<Table>> {
        let max_age = if self.held_up_columns() > 0 { INSPECT_BROKEN_EVERY } else { INSPECT_EVERY };
        let known = self.table.lock().clone();
        if let Some(table) = known.filter(|table| table.inspected.elapsed() < max_age) {
            return Ok(table);
        }
        let table = self.inspect(session).await?;
        self.log_problems(&table);
        Ok(table)
    }

    /// The table as it is now.
    pub async fn inspect(&self, session: &mut Session<'_>) -> Result<Arc<Table>> {
        self.forget_table();
        let table = Table::inspect(session, &self.config).await;
        // A table or a column can be hidden by the role or the search path that a connection began with.
        if !table.as_ref().is_ok_and(|table| table.problems().next().is_none()) {
            session.doubt_settings();
        }
        let table = Arc::new(table?);
        let id = self.id_columns.get_or_init(|| table.id_columns());
        if *id != table.id_columns() {
            return Err(Error::Schema(format!(
                "the primary key of table `{}` has changed from {id} to {}: set `id` to the \
                 columns that the keys name, and restart",
                self.config.table,
                table.id_columns()
            )));
        }
        *self.table.lock() = Some(Arc::clone(&table));
        Ok(table)
    }

    /// Fails if the session leads to another database than the one that the model was claimed for.
    pub(super) async fn confirm(&self, session: &mut Session<'_>) -> Result<()> {
        let claimed = self.claim.lock().as_ref().map(|claim| claim.identity);
        match claimed {
            Some(Some(identity)) => {
                identity::confirm(session, identity).await.inspect_err(|e| self.doubt(e))
            }
            None if self.was_refused.load(std::sync::atomic::Ordering::Relaxed) => {
                Err(Error::Displaced)
            }
            Some(None) | None => Ok(()),
        }
    }

    /// Makes a witness without a flush, which tells this database from its earlier copies.
    pub(super) async fn mark(&self, session: &mut Session<'_>) -> Result<DeltaId> {
        let id = {
            let mut last = self.last_mark.lock();
            last.sequence += 1;
            *last
        };
        identity::mark(session, &self.config.name, id).await.map(|()| id)
    }

    /// Has the model judged afresh before its next use, if the error calls for that.
    pub(super) fn doubt(&self, error: &Error) {
        if error.casts_doubt() {
            *self.claim.lock() = None;
        }
    }

    pub fn forget_table(&self) {
        *self.table.lock() = None;
    }

    fn log_problems(&self, table: &Table) {
        let problems: Vec<String> = table.problems().cloned().collect();
        let earlier = std::mem::replace(&mut *self.problems.lock(), problems.clone());
        let model = &self.config.name;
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

    pub fn held_up_columns(&self) -> usize {
        self.problems.lock().len()
    }
}
