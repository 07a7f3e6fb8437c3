//! What a model remembers of failed flushes, so that one fault does not fail batch after batch.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use counter_client::Key;

use crate::error::Error;

/// Longer than a counter is ever kept from DRAIN.
const MEMORY: Duration = Duration::from_secs(600);
const MAX_SUSPECTS: usize = 200_000;
/// If batches were too big twice within a minute, their size stays down for this long. Once may be
/// chance, as two lost connections look the same.
const GROWTH_PAUSE: Duration = Duration::from_secs(10);

/// Counters that were in a failed flush. They are kept apart from the others until they pass.
#[derive(Default)]
pub struct Suspects {
    all: HashMap<Key, Suspect>,
    pruned: Option<Instant>,
}

#[derive(Clone)]
pub struct Suspect {
    pub since: Instant,
    seen: Instant,
    /// What it failed with on its own. Until then it may just have been a culprit's neighbour.
    pub proven: Option<Error>,
}

impl Suspects {
    pub fn get(&self, key: &Key) -> Option<&Suspect> {
        // Spares every healthy flush the hashing.
        if self.all.is_empty() { None } else { self.all.get(key) }
    }

    pub fn note(&mut self, key: &Key, proven: Option<Error>) {
        let now = Instant::now();
        // Another syncer may have flushed them.
        if self.pruned.is_none_or(|time| time.elapsed() > MEMORY / 10) {
            self.all.retain(|_, suspect| suspect.seen.elapsed() < MEMORY);
            self.pruned = Some(now);
        }
        if let Some(suspect) = self.all.get_mut(key) {
            (suspect.seen, suspect.proven) = (now, proven.or(suspect.proven.take()));
        } else if self.all.len() < MAX_SUSPECTS {
            self.all.insert(key.clone(), Suspect { since: now, seen: now, proven });
        }
    }

    pub fn clear(&mut self, key: &Key) {
        if !self.all.is_empty() {
            self.all.remove(key);
        }
    }
}

/// Counters per transaction. It shrinks to what the server's limits let through, and grows back.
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

/// Whether a direct flush is worth a try. A table where they keep failing, as for deleted or locked
/// rows, gets one for every 64 batches.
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
