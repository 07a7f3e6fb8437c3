//! This module tracks which servers and jobs are failing now. An outage is logged when it starts,
//! once a minute, and when it ends, however many tasks run into it.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::metrics::Metrics;
use crate::error::{Error, Result};

const REMINDER: Duration = Duration::from_secs(60);
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// The ongoing failure of one server or job, and how many tasks have run into it.
struct Outage {
    since: Instant,
    logged: Instant,
    tasks: usize,
}

/// Whether the syncer has finished starting, and which servers and jobs are failing now.
#[derive(Default)]
pub struct Health {
    outages: Mutex<BTreeMap<String, Outage>>,
    started: AtomicBool,
}

impl Health {
    pub fn start(&self) {
        self.started.store(true, Ordering::Relaxed);
    }

    pub fn has_started(&self) -> bool {
        self.started.load(Ordering::Relaxed)
    }

    pub fn failing(&self) -> Vec<String> {
        self.outages.lock().keys().cloned().collect()
    }
}

/// One task's consecutive failures, which set its back-off and are reported to [`Health`].
pub struct Failures<'a> {
    health: &'a Health,
    metrics: &'a Metrics,
    /// The name under which a failure is reported if Redis is unreachable. An error that does not
    /// mean that Redis or the database is down is reported under the name in `job`.
    redis: String,
    job: String,
    blamed: Option<String>,
    count: u32,
}

impl<'a> Failures<'a> {
    pub fn new(health: &'a Health, metrics: &'a Metrics, redis: String, job: String) -> Self {
        Self { health, metrics, redis, job, blamed: None, count: 0 }
    }

    pub fn any(&self) -> bool {
        self.count > 0
    }

    /// Records a failure, and returns how long to pause.
    pub fn note(&mut self, error: &Error) -> Duration {
        self.metrics.error(error);
        let subject = match error {
            Error::Redis(counter_client::Error::Unavailable(_)) => self.redis.clone(),
            Error::Foreign { model, .. } => format!("the database of {model}"),
            _ if error.is_outage() => self.metrics.database.to_owned(),
            _ => self.job.clone(),
        };
        let joins = self.blamed.as_ref() != Some(&subject);
        if joins {
            self.leave();
        }
        let mut outages = self.health.outages.lock();
        let now = Instant::now();
        let outage =
            outages.entry(subject.clone()).or_insert(Outage { since: now, logged: now, tasks: 0 });
        if outage.tasks == 0 || outage.logged.elapsed() >= REMINDER {
            outage.logged = now;
            let seconds = outage.since.elapsed().as_secs();
            tracing::warn!(subject, %error, seconds, "failing; retrying, and deltas stay in Redis");
        }
        outage.tasks += usize::from(joins);
        self.blamed = Some(subject);
        self.count = self.count.saturating_add(1);
        (FIRST_PAUSE * (1 << self.count.min(8)))
            .min(LONGEST_PAUSE)
            .mul_f64(0.5 + fastrand::f64() / 2.0)
    }

    /// Records the result of one run of a job, and then sleeps: for `period` after a success, or
    /// after a failure for a time that grows with the number of failures in a row.
    pub async fn pause_after(&mut self, result: Result<()>, mut period: Duration) {
        match result {
            Ok(()) => self.clear(),
            Err(error) => period = self.note(&error),
        }
        tokio::time::sleep(period).await;
    }

    pub fn clear(&mut self) {
        self.count = 0;
        if let Some((subject, outage)) = self.leave() {
            tracing::info!(subject, seconds = outage.since.elapsed().as_secs(), "recovered");
        }
    }

    /// Stops counting this task among those that are failing because of a server or job. If it was
    /// the last such task, the outage is over, and is returned with the name of that server or job.
    fn leave(&mut self) -> Option<(String, Outage)> {
        let subject = self.blamed.take()?;
        let mut outages = self.health.outages.lock();
        let outage = outages.get_mut(&subject)?;
        outage.tasks -= 1;
        if outage.tasks == 0 { outages.remove_entry(&subject) } else { None }
    }
}

impl Drop for Failures<'_> {
    fn drop(&mut self) {
        self.leave();
    }
}
