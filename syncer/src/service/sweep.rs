//! The deadline sweeper. It takes no lease: the guarded UPDATE makes a second sweep a no-op.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use redis::{Cmd, Value, cmd};

use super::recover::{Job, Plan, work_through};
use super::{Model, Syncer};
use crate::config::DeadlineConfig;
use crate::connection::Sending;
use crate::error::{Error, Result};
use crate::metrics::by_model;
use crate::protocol::{Batches, parsed};
use crate::store::deadlines::{self, Swept};
use crate::store::{Locking, Session, Table};

pub const PERIOD: Duration = Duration::from_secs(1);
/// A row that hangs delays the others each time that it is tried.
const HANGING_PAUSE: Duration = Duration::from_secs(120);
const COUNT: usize = 250;
/// The latest time that `COUNTER.DEADLINE` takes. A later one is as good as none.
const LAST_SECOND: i64 = 253_370_764_800;

pub struct Due {
    pub overdue: u64,
    /// Row ids and their Unix seconds, oldest first.
    entries: Vec<(Vec<u8>, i64)>,
}

impl Due {
    pub fn lag_seconds(&self) -> i64 {
        self.entries
            .first()
            .map_or(0, |(_, second)| (jiff::Timestamp::now().as_second() - second).max(0))
    }
}

struct Index<'a> {
    syncer: &'a Syncer,
    key: String,
}

impl<'a> Index<'a> {
    fn new(syncer: &'a Syncer, model: &Model) -> Self {
        Self { syncer, key: format!("{}{{{}}}:deadlines", syncer.config.prefix, model.config.name) }
    }

    fn command(&self, name: &str) -> Cmd {
        let mut command = cmd(name);
        command.arg(&self.key);
        command
    }

    async fn send(&self, command: &Cmd) -> Result<Value> {
        Ok(self.syncer.router.send(self.key.as_bytes(), command, Sending::Repeatable).await?)
    }

    async fn due(&self, skip: usize, count: usize) -> Result<Due> {
        let (overdue, entries) =
            parsed(self.send(self.command("COUNTER.DUE").arg((skip, count))).await?)?;
        Ok(Due { overdue, entries })
    }
}

pub async fn overdue(syncer: &Syncer, model: &Model) -> Result<Due> {
    Index::new(syncer, model).due(0, 1).await
}

struct Sweep<'a> {
    deadline: &'a DeadlineConfig,
    started: Instant,
    swept: HashMap<Vec<u8>, Swept>,
    fired: u64,
}

impl Job for Sweep<'_> {
    type Item = (Vec<u8>, i64);

    async fn attempt(
        &mut self,
        session: &mut Session<'_>,
        table: &Table,
        entries: &[Self::Item],
        locking: Locking,
    ) -> Result<()> {
        let ids: Vec<&[u8]> = entries.iter().map(|(id, _)| id.as_slice()).collect();
        let (swept, fired) =
            deadlines::sweep(session, table, self.deadline, &ids, locking, self.started).await?;
        self.swept.extend(ids.into_iter().map(Vec::from).zip(swept));
        self.fired += fired;
        Ok(())
    }
}

/// Sweeps all that is due, however many days back.
pub async fn sweep(syncer: &Syncer, model: &Arc<Model>, deadline: &DeadlineConfig) -> Result<()> {
    syncer.claim(model).await?;
    let index = Index::new(syncer, model);
    let labels = by_model(&model.config.name);
    // Entries that stay are stepped over, so that they delay only themselves.
    let (mut skip, mut refusal) = (0, None);
    loop {
        let due = index.due(skip, COUNT).await?;
        syncer.metrics.deadlines_overdue.get_or_create(&labels).set(due.overdue as f64);
        if skip == 0 {
            syncer
                .metrics
                .deadlines_lag_seconds
                .get_or_create(&labels)
                .set(due.lag_seconds() as f64);
        }
        if due.entries.is_empty() {
            return refusal.map_or(Ok(()), Err);
        }
        let mut sweep =
            Sweep { deadline, started: Instant::now(), swept: HashMap::new(), fired: 0 };
        let mut entries = due.entries.clone();
        {
            let mut hanging = model.hanging_deadlines.lock();
            hanging.retain(|_, until| sweep.started < *until);
            for (id, _) in entries.extract_if(.., |(id, _)| hanging.contains_key(id)) {
                sweep.swept.insert(id, Swept::Refused(Error::Timeout.to_string()));
            }
        }
        let place = syncer.budget.chores.take(model.sweep_trouble.get()).await;
        let mut session = syncer.database.session_in(place).await?;
        session.leave_time_to_search();
        let left = work_through(model, &mut session, &mut sweep, &entries, Plan::THOROUGH).await;
        drop(session);
        model.sweep_trouble.set(!left.as_ref().is_ok_and(|left| left.culprits.is_empty()));
        syncer.metrics.deadlines_fired.get_or_create(&labels).inc_by(sweep.fired);
        model.has_swept.fetch_or(sweep.fired > 0, Ordering::Relaxed);
        for (at, error) in left?.culprits {
            let id = &entries[at].0;
            if matches!(error, Error::Timeout) {
                model.hanging_deadlines.lock().insert(id.clone(), Instant::now() + HANGING_PAUSE);
            }
            if error.is_outage() {
                refusal = Some(error);
            } else if !matches!(error, Error::Contended) {
                sweep.swept.insert(id.clone(), Swept::Refused(error.to_string()));
            }
        }

        let mut done = Vec::new();
        for (id, second) in &due.entries {
            match sweep.swept.get(id).cloned().unwrap_or(Swept::Locked) {
                // The database's clock is behind Redis's.
                Swept::Postponed(later) if later <= *second => skip += 1,
                Swept::Postponed(later) if later <= LAST_SECOND => {
                    // Redis may be refusing writes, and the rows that are due must still expire.
                    match index.send(index.command("COUNTER.DEADLINE").arg((id, later))).await {
                        Ok(_) => done.push((id, second)),
                        Err(error @ Error::Redis(counter_client::Error::Refused { .. })) => {
                            (skip, refusal) = (skip + 1, Some(error));
                        }
                        Err(error) => return Err(error),
                    }
                }
                Swept::Done | Swept::Postponed(_) => done.push((id, second)),
                Swept::Locked => skip += 1,
                Swept::Refused(message) => {
                    skip += 1;
                    refusal = Some(Error::Schema(format!(
                        "row {} cannot expire: {message}",
                        id.escape_ascii()
                    )));
                }
            }
        }
        let mut batches = Batches::new(&done, COUNT);
        while let Some(entries) = batches.next() {
            batches.note(index.send(index.command("COUNTER.SWEPT").arg(entries)).await)?;
        }
    }
}
