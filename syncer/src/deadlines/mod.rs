//! A deadline sweep expires the rows whose time has come.
//!
//! Redis says which rows to look at ([`pending`]), and the row's time column decides ([`expire`]).
//! A sweep needs no lease: its UPDATE matches only rows that have not been expired yet, so running
//! it twice is harmless.

mod expire;
mod pending;

pub use pending::Pending;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use crate::binding::database_of;
use crate::config::DeadlineConfig;
use crate::daemon::{Model, Syncer, by_model};
use crate::error::{Error, Result};
use crate::isolate::{Plan, Suspects, work_through};
use expire::{Expiry, Swept};
use pending::{Entry, PAGE};

const PERIOD: Duration = Duration::from_secs(1);
/// How long a row whose expiry has timed out is left out of sweeps. Each try at such a row delays
/// the other rows.
const HANGING_PAUSE: Duration = Duration::from_secs(120);
/// The latest Unix second that `COUNTER.DEADLINE` accepts. A later deadline is treated as none.
const LAST_SECOND: i64 = 253_370_764_800;

/// The sweeps of one model, and what they remember from one to the next.
struct Sweeper<'a> {
    syncer: &'a Syncer,
    model: &'a Arc<Model>,
    deadline: &'a DeadlineConfig,
    pending: Pending<'a>,
    /// The rows whose expiry has timed out.
    hanging: Suspects<Vec<u8>>,
    /// Whether the last page of deadlines failed or hung. If so, the sweep tells
    /// [`Quota::take`](crate::db::Quota::take) that it is stuck when it next asks for a database
    /// connection, so that healthy work is not crowded out.
    is_stuck: bool,
}

/// Sweeps a model every second. Returns at once if the model has no deadlines.
pub async fn sweep_for_ever(syncer: &Syncer, model: &Arc<Model>) {
    let Some(deadline) = &model.config.deadline else { return };
    let (pending, hanging) = (Pending::of(syncer, &model.config.name), Suspects::default());
    let mut sweeper = Sweeper { syncer, model, deadline, pending, hanging, is_stuck: false };
    let mut failures = syncer.failures(None, format!("deadlines of {}", model.config.name));
    loop {
        failures.pause_after(sweeper.sweep().await, PERIOD).await;
    }
}

impl Sweeper<'_> {
    /// Sweeps every deadline that is due, however old. A row that cannot expire is stepped over, so
    /// that it delays only itself, and the last such problem is returned at the end.
    async fn sweep(&mut self) -> Result<()> {
        database_of(self.syncer, self.model).await?;
        let (metrics, labels) = (&self.syncer.metrics, by_model(&self.model.config.name));
        let (mut skip, mut problem) = (0, None);
        loop {
            let due = self.pending.due(skip, PAGE).await?;
            metrics.deadlines_overdue.get_or_create(&labels).set(due.overdue as f64);
            if skip == 0 {
                metrics.deadlines_lag_seconds.get_or_create(&labels).set(due.lag_seconds() as f64);
            }
            if due.entries.is_empty() {
                return problem.map_or(Ok(()), Err);
            }
            let swept = self.expire_page(&due.entries, &mut problem).await?;
            let mut done = Vec::new();
            for entry in &due.entries {
                if self.is_done(entry, swept.get(&entry.0), &mut problem).await? {
                    done.push(entry);
                }
            }
            skip += due.entries.len() - done.len();
            self.pending.remove(&done).await?;
        }
    }

    /// Expires the rows of one page in the database. Returns what became of each, by id. A row that
    /// met a lock or an outage is absent.
    async fn expire_page(
        &mut self,
        entries: &[Entry],
        problem: &mut Option<Error>,
    ) -> Result<HashMap<Vec<u8>, Swept>> {
        let Self { syncer, model, deadline, .. } = *self;
        let mut job = Expiry { deadline, swept: HashMap::new(), fired: 0 };
        let mut ids = Vec::new();
        for (id, _) in entries {
            if self.hanging.get(id).is_some_and(|row| row.seen.elapsed() < HANGING_PAUSE) {
                job.swept.insert(id.clone(), Swept::Refused(Error::Timeout.to_string()));
            } else {
                ids.push(id.clone());
            }
        }
        let mut session = syncer.database.session_in(&syncer.budget.chores, self.is_stuck).await?;
        session.leave_time_to_search();
        let left = work_through(model, &mut session, &mut job, &ids, Plan::THOROUGH).await;
        self.is_stuck = !left.as_ref().is_ok_and(|left| left.culprits.is_empty());
        syncer
            .metrics
            .deadlines_fired
            .get_or_create(&by_model(&model.config.name))
            .inc_by(job.fired);
        if job.fired > 0 {
            model.binding.want_witness();
        }
        for (at, error) in left?.culprits {
            if matches!(error, Error::Timeout) {
                self.hanging.note(&ids[at], None);
            }
            if error.is_outage() {
                *problem = Some(error);
            } else if !matches!(error, Error::Contended) {
                job.swept.insert(ids[at].clone(), Swept::Refused(error.to_string()));
            }
        }
        Ok(job.swept)
    }

    /// Returns whether a swept entry may be removed from Redis. If the row's time has moved to
    /// later, this first gives Redis the new deadline.
    async fn is_done(
        &self,
        (id, second): &Entry,
        swept: Option<&Swept>,
        problem: &mut Option<Error>,
    ) -> Result<bool> {
        match swept {
            // Redis says that the deadline is due, but by the database's clock, which is behind, it
            // is not. The deadline stays in Redis, for the next sweep to try again.
            Some(Swept::Postponed(later)) if later <= second => {}
            Some(Swept::Postponed(later @ ..=LAST_SECOND)) => {
                match self.pending.add(id, *later).await {
                    // A refusal does not end the sweep, because the rows that are due must expire
                    // even while Redis takes no writes.
                    Err(error @ Error::Redis(counter_client::Error::Refused { .. })) => {
                        *problem = Some(error)
                    }
                    added => return added.map(|()| true),
                }
            }
            Some(Swept::Done | Swept::Postponed(_)) => return Ok(true),
            Some(Swept::Refused(message)) => {
                let id = id.escape_ascii();
                *problem = Some(Error::Schema(format!("row {id} cannot expire: {message}")));
            }
            Some(Swept::Locked) | None => {}
        }
        Ok(false)
    }
}
