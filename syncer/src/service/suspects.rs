//! What a model remembers of failed flushes, so that one fault does not fail batch after batch.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use counter_client::Key;

use crate::error::Error;

/// Longer than a counter is ever kept from DRAIN.
const MEMORY: Duration = Duration::from_secs(600);
/// All models together remember this many. Beyond it, each may still fill an equal share of it, so
/// that one model's failures cannot use up another's room.
const MAX_SUSPECTS: usize = 200_000;
/// If batches were too big twice within a minute, their size stays down for this long. Once may be
/// chance, as two lost connections look the same.
const GROWTH_PAUSE: Duration = Duration::from_secs(10);

/// Counters that were in a failed flush. They are kept apart from the others until they pass.
pub struct Suspects {
    all: HashMap<Key, Suspect>,
    pruned: Option<Instant>,
    /// How many the syncer's models have together.
    total: Arc<AtomicUsize>,
    /// How many this model may have, whatever the others do.
    share: usize,
}

#[derive(Clone)]
pub struct Suspect {
    pub since: Instant,
    seen: Instant,
    /// What it failed with on its own. Until then it may just have been a culprit's neighbour.
    pub proven: Option<Error>,
}

impl Suspects {
    /// One for each model. They share [`MAX_SUSPECTS`].
    pub fn for_models(models: usize) -> impl Iterator<Item = Self> {
        let total = Arc::default();
        (0..models).map(move |_| Self {
            all: HashMap::new(),
            pruned: None,
            total: Arc::clone(&total),
            share: MAX_SUSPECTS / models,
        })
    }

    pub fn get(&self, key: &Key) -> Option<&Suspect> {
        // Spares every healthy flush the hashing.
        if self.all.is_empty() { None } else { self.all.get(key) }
    }

    pub fn note(&mut self, key: &Key, proven: Option<Error>) {
        let now = Instant::now();
        self.prune();
        if let Some(suspect) = self.all.get_mut(key) {
            (suspect.seen, suspect.proven) = (now, proven.or(suspect.proven.take()));
        } else if self.total.load(Ordering::Relaxed) < MAX_SUSPECTS || self.all.len() < self.share {
            self.total.fetch_add(1, Ordering::Relaxed);
            self.all.insert(key.clone(), Suspect { since: now, seen: now, proven });
        }
    }

    pub fn clear(&mut self, key: &Key) {
        if !self.all.is_empty() && self.all.remove(key).is_some() {
            self.total.fetch_sub(1, Ordering::Relaxed);
        }
    }

    /// Now and then forgets those not seen for long, as another syncer may have flushed them.
    pub fn prune(&mut self) {
        if self.pruned.is_none_or(|time| time.elapsed() > MEMORY / 10) {
            let old = self.all.extract_if(|_, suspect| suspect.seen.elapsed() >= MEMORY).count();
            self.total.fetch_sub(old, Ordering::Relaxed);
            self.all.shrink_to_fit();
            self.pruned = Some(Instant::now());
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
