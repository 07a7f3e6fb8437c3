//! This module remembers the *suspects*: the counters and rows that were in a failed transaction.
//! They are kept apart from the others, so that one faulty row does not make batch after batch
//! fail.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use crate::error::Error;

/// How long a suspect (an item that was in a failed transaction) is remembered after its last
/// failure. This is longer than the longest delay before a failed counter is retried, so the
/// counter is still remembered when its retry comes.
const MEMORY: Duration = Duration::from_secs(600);
/// The maximum number of suspects (items that were in a failed transaction) that are remembered for
/// all models together. Even when it is reached, each model may still fill its own share, which is
/// this number divided by the number of models. So one model's failures cannot use up another's
/// room.
const MAX_SUSPECTS: usize = 200_000;

/// The *suspects* of one model: its items that were in a failed transaction. For the flush the
/// items are counters, and for the job that expires rows they are row ids. A job tries its suspects
/// apart from the other items until they succeed.
pub struct Suspects<K> {
    all: HashMap<K, Suspect>,
    pruned: Option<Instant>,
    /// How many suspects (items that were in a failed transaction) all of the syncer's models have
    /// together.
    total: Arc<AtomicUsize>,
    /// How many suspects (items that were in a failed transaction) this model may always remember,
    /// even when the limit for all models together is reached.
    share: usize,
}

/// What is known of one suspect: a counter or a row that was in a failed transaction.
pub struct Suspect {
    /// When the item first failed.
    pub since: Instant,
    /// When the item last failed.
    pub seen: Instant,
    /// The error with which the item has failed when tried alone. While this is `None`, the item
    /// may be healthy, and may only have shared a batch with an item that fails.
    pub proven: Option<Error>,
}

impl<K> Default for Suspects<K> {
    fn default() -> Self {
        Self { all: HashMap::new(), pruned: None, total: Arc::default(), share: 0 }
    }
}

impl<K: Hash + Eq + Clone> Suspects<K> {
    /// Returns an empty set of suspects (items that were in a failed transaction) for one model.
    /// `models` is the number of configured models. All sets that are made from the same `self`
    /// share one limit on their total size, [`MAX_SUSPECTS`].
    pub fn share(&self, models: usize) -> Self {
        Self { total: Arc::clone(&self.total), share: MAX_SUSPECTS / models, ..Self::default() }
    }

    pub fn get(&self, key: &K) -> Option<&Suspect> {
        // The set is empty while nothing fails. Checking for that first saves hashing every key of
        // every flush.
        if self.all.is_empty() { None } else { self.all.get(key) }
    }

    /// Returns the error with which the item has failed when tried alone, or `None` if no such
    /// failure is known.
    pub fn proven(&self, key: &K) -> Option<&Error> {
        self.get(key)?.proven.as_ref()
    }

    pub fn note(&mut self, key: &K, proven: Option<Error>) {
        let now = Instant::now();
        self.prune();
        if let Some(suspect) = self.all.get_mut(key) {
            (suspect.seen, suspect.proven) = (now, proven.or(suspect.proven.take()));
        } else if self.total.load(Ordering::Relaxed) < MAX_SUSPECTS || self.all.len() < self.share {
            self.total.fetch_add(1, Ordering::Relaxed);
            self.all.insert(key.clone(), Suspect { since: now, seen: now, proven });
        }
    }

    /// Forgets that these items were in a failed transaction. It is called when a later transaction
    /// with them has succeeded.
    pub fn clear<'k>(&mut self, keys: impl Iterator<Item = &'k K>)
    where
        K: 'k,
    {
        if !self.all.is_empty() {
            let removed = keys.filter(|key| self.all.remove(key).is_some()).count();
            self.total.fetch_sub(removed, Ordering::Relaxed);
        }
    }

    /// Forgets the suspects (items that were in a failed transaction) whose last failure was long
    /// ago. Another syncer may have flushed them, so that they never come back to this one. The
    /// scan runs at most once a minute.
    pub fn prune(&mut self) {
        if self.pruned.is_none_or(|time| time.elapsed() > MEMORY / 10) {
            let old = self.all.extract_if(|_, suspect| suspect.seen.elapsed() >= MEMORY).count();
            self.total.fetch_sub(old, Ordering::Relaxed);
            self.all.shrink_to_fit();
            self.pruned = Some(Instant::now());
        }
    }
}
