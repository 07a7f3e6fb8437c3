//! This module decides how large a model's next batch is, and whether the batch is tried as a
//! *direct flush*, which updates the rows without reading them first.

use std::time::{Duration, Instant};

/// How long the batch size may not grow after it has shrunk twice within a minute. Shrinking once
/// causes no such pause, as it may be chance: two lost connections look the same as a batch that is
/// too big for the database.
const GROWTH_PAUSE: Duration = Duration::from_secs(10);

/// The number of counters per transaction. It shrinks when a batch is too big for the database
/// server, and then gradually grows back to the configured size.
pub struct BatchSize {
    now: usize,
    configured: usize,
    shrunk: Option<Instant>,
    grows_from: Instant,
}

impl BatchSize {
    pub fn new(configured: usize) -> Self {
        Self { now: configured, configured, shrunk: None, grows_from: Instant::now() }
    }

    pub fn get(&self) -> usize {
        self.now
    }

    pub fn shrink_to(&mut self, size: usize) {
        if self.shrunk.is_some_and(|time| time.elapsed() < Duration::from_secs(60)) {
            self.grows_from = Instant::now() + GROWTH_PAUSE;
        }
        (self.now, self.shrunk) = (self.now.min(size), Some(Instant::now()));
    }

    pub fn grow(&mut self) {
        if Instant::now() >= self.grows_from {
            self.now = (self.now + self.now.div_ceil(4)).min(self.configured);
        }
    }
}

/// The back-off for direct flushes, which update rows without reading them first. If those keep
/// failing, as when rows are deleted or locked, up to 64 batches are flushed the ordinary way
/// before the next direct flush is tried.
#[derive(Default)]
pub struct DirectTries {
    to_skip: u32,
    last_pause: u32,
}

impl DirectTries {
    pub fn take(&mut self) -> bool {
        let is_due = self.to_skip == 0;
        self.to_skip = self.to_skip.saturating_sub(1);
        is_due
    }

    pub fn note(&mut self, has_passed: bool) {
        if has_passed {
            self.last_pause /= 2;
        } else {
            self.last_pause = (self.last_pause * 2).clamp(2, 64);
            self.to_skip = self.last_pause;
        }
    }
}
