//! This module expires rows, such as coupons, when their deadline passes. Every second it makes a
//! sweep: it goes through the deadlines that are due, and writes a configured value to each row.
//!
//! Redis lists the rows to check ([`pending`]). The time in a row's own deadline column decides
//! whether the row expires ([`expire`]). Several syncers may sweep at once without taking turns:
//! the UPDATE matches only rows that have not been expired yet, so running it twice is harmless.

mod expire;
mod pending;

pub use pending::Pending;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use counter_protocol::deadline::LAST_SECOND;

use crate::binding::database_of;
use crate::config::DeadlineConfig;
use crate::daemon::{Model, Syncer, by_model};
use crate::error::{Error, Result};
use crate::isolate::{Plan, Suspects, work_through};
use expire::{Expiry, Swept};
use pending::{Entry, PAGE};

const PERIOD: Duration = Duration::from_secs(1);
/// How long the syncer waits before it tries again to expire a row whose statement has timed out.
/// Each such try may hang again, which delays the expiry of the other rows.
const HANGING_PAUSE: Duration = Duration::from_secs(120);

/// The state that one model keeps between sweeps. A sweep is one pass over the deadlines that are
/// due, which expires their rows.
struct Sweeper<'a> {
    syncer: &'a Syncer,
    model: &'a Arc<Model>,
    deadline: &'a DeadlineConfig,
    pending: Pending<'a>,
    /// The ids of the rows for which an attempt to expire them has timed out. These rows are
    /// skipped for a while, so that they do not delay the others.
    hanging: Suspects<Vec<u8>>,
    /// Whether the attempt to expire the previous batch of rows failed or hung. The next request
    /// for a database connection passes this flag to [`Quota::take`](crate::db::Quota::take). That
    /// method gives failing work only half of the connections, so that healthy work still gets
    /// some.
    is_stuck: bool,
}

/// Checks a model's deadlines every second, forever, and expires the rows that are due. Returns at
/// once if the model's config has no `deadline` section.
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
    /// Goes through every deadline that has passed, however long ago, and expires its row. If a row
    /// cannot be expired, it is skipped so that it does not delay the other rows. After all rows
    /// have been tried, the most recent error from a skipped row is returned.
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

    /// Expires the database rows for one batch of deadlines (`entries`). Returns the outcome for
    /// each row, keyed by its id. A row may have no outcome, if its statement failed because of a
    /// lock or a database outage.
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

    /// Returns whether a deadline may be removed from Redis. `swept` is the outcome of the attempt
    /// to expire the deadline's row. If the row turned out to have a later deadline, this first
    /// stores that later deadline in Redis.
    async fn is_done(
        &self,
        (id, second): &Entry,
        swept: Option<&Swept>,
        problem: &mut Option<Error>,
    ) -> Result<bool> {
        match swept {
            // The deadline has passed by Redis's clock, but not yet by the database's clock, which
            // is behind. So the deadline stays in Redis, and the row is checked again a second
            // later.
            Some(Swept::Postponed(later)) if later <= second => {}
            Some(Swept::Postponed(later @ ..=LAST_SECOND)) => {
                match self.pending.add(id, *later).await {
                    // Redis refused to store the row's new deadline. The error is only noted,
                    // because the other rows that are due must expire even while Redis accepts no
                    // writes.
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
