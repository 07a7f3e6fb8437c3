//! What the loops of one model share.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use counter_client::Key;
use counter_client::connection::lock;
use tokio::sync::Semaphore;

use crate::config::ModelConfig;
use crate::error::{Error, Result};
use crate::ledger::Counter;
use crate::mysql::{Session, Table};

const INSPECT_EVERY: Duration = Duration::from_secs(30);
const INSPECT_BROKEN_EVERY: Duration = Duration::from_secs(1);
const MAX_REPEATS: u32 = 4;
const SUSPECT_FOR: Duration = Duration::from_secs(30);

pub struct Model {
    pub config: Arc<ModelConfig>,
    table: Mutex<Option<Arc<Table>>>,
    problems: Mutex<Vec<String>>,
    /// Counters whose write ran into a lock beyond their row. For a while they are flushed alone.
    suspects: Mutex<HashMap<Key, Instant>>,
    /// These two bound the model's MySQL connections beyond the workers'.
    pub(super) slow_lane: Arc<Semaphore>,
    pub(super) load_lane: Semaphore,
}

impl Model {
    pub fn new(config: ModelConfig) -> Self {
        Self {
            config: Arc::new(config),
            table: Mutex::default(),
            problems: Mutex::default(),
            suspects: Mutex::default(),
            slow_lane: Arc::new(Semaphore::new(2)),
            load_lane: Semaphore::new(2),
        }
    }

    pub async fn inspect(&self, session: &mut Session<'_>) -> Result<Arc<Table>> {
        let table = Arc::new(Table::inspect(session, &self.config).await?);
        *lock(&self.table) = Some(Arc::clone(&table));
        Ok(table)
    }

    /// The table as it was inspected recently.
    pub async fn table(&self, session: &mut Session<'_>) -> Result<Arc<Table>> {
        let max_age = if self.held_up_columns() > 0 { INSPECT_BROKEN_EVERY } else { INSPECT_EVERY };
        let known = lock(&self.table).clone();
        if let Some(table) = known.filter(|table| table.inspected.elapsed() < max_age) {
            return Ok(table);
        }
        let table = self.inspect(session).await?;
        let problems: Vec<String> = table.problems().cloned().collect();
        let earlier = std::mem::replace(&mut *lock(&self.problems), problems.clone());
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
        Ok(table)
    }

    pub fn held_up_columns(&self) -> usize {
        lock(&self.problems).len()
    }

    /// Whether to run a failed transaction again at once, on a fresh look at the table.
    pub fn repeats(&self, error: &Error, repeats: &mut u32) -> bool {
        if !error.is_worth_repeating() {
            return false;
        }
        *lock(&self.table) = None;
        *repeats += 1;
        *repeats <= MAX_REPEATS
    }

    /// Parts the suspects from the rest.
    pub(super) fn suspects_among(&self, counters: Vec<Counter>) -> (Vec<Counter>, Vec<Counter>) {
        let mut suspects = lock(&self.suspects);
        suspects.retain(|_, since| since.elapsed() < SUSPECT_FOR);
        counters.into_iter().partition(|counter| suspects.contains_key(&counter.key))
    }

    pub(super) fn suspect(&self, key: &Key) {
        lock(&self.suspects).insert(key.clone(), Instant::now());
    }

    pub(super) fn acquit(&self, key: &Key) {
        lock(&self.suspects).remove(key);
    }
}
