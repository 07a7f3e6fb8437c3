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

/// The ongoing failure of one server or job, with the number of tasks that are failing because of
/// it.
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

/// A record of one task's consecutive failures. Their number decides how long the task pauses
/// before it retries. Each failure is also reported to [`Health`], the syncer's list of the servers
/// and jobs that are failing now.
pub struct Failures<'a> {
    health: &'a Health,
    metrics: &'a Metrics,
    /// The name that the log and the health check show as failing when this task cannot reach
    /// Redis. For an error that is not an outage of Redis or the database, they show the name in
    /// `job` instead.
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

    /// Records that the task has failed with `error`, and returns how long the task should pause
    /// before it tries again.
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

    /// Records whether the task's latest attempt succeeded, and then sleeps. After a success, it
    /// sleeps for the time in `period`. After a failure, it sleeps for a time that grows with the
    /// number of consecutive failures.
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

    /// Removes this task from the outage (the ongoing failure of a server or job) that its last
    /// error was attributed to. If no other task is affected, the outage is over. The function then
    /// returns the name of the server or job, and the outage.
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
