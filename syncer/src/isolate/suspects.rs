//! This module remembers the counters and rows that were in a failed transaction, so that they can
//! be kept apart and one fault does not fail batch after batch.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use crate::error::Error;

/// How long a suspect is remembered after its last failure. This is longer than the longest delay
/// before a failed counter is retried, so the counter is still known as a suspect then.
const MEMORY: Duration = Duration::from_secs(600);
/// The maximum number of suspects that are remembered for all models together. Once it is reached,
/// a model may still add suspects up to this number divided by the number of models, so that one
/// model's failures cannot use up another's room.
const MAX_SUSPECTS: usize = 200_000;

/// The items of one model that were in a failed transaction: counters for the flush, and row ids
/// for the deadline sweep. The job keeps them apart from the others until they pass.
pub struct Suspects<K> {
    all: HashMap<K, Suspect>,
    pruned: Option<Instant>,
    /// How many suspects all of the syncer's models have together.
    total: Arc<AtomicUsize>,
    /// How many suspects this model may have, however many the others have.
    share: usize,
}

/// What is known of one suspect.
pub struct Suspect {
    /// When the item first failed.
    pub since: Instant,
    /// When the item last failed.
    pub seen: Instant,
    /// The error with which the item has failed on its own. While this is `None`, the item may only
    /// have shared a batch with a culprit.
    pub proven: Option<Error>,
}

impl<K> Default for Suspects<K> {
    fn default() -> Self {
        Self { all: HashMap::new(), pruned: None, total: Arc::default(), share: 0 }
    }
}

impl<K: Hash + Eq + Clone> Suspects<K> {
    /// Returns an empty set of suspects for one model, where `models` is the number of models. All
    /// sets that are made from the same `self` count against [`MAX_SUSPECTS`] together.
    pub fn share(&self, models: usize) -> Self {
        Self { total: Arc::clone(&self.total), share: MAX_SUSPECTS / models, ..Self::default() }
    }

    pub fn get(&self, key: &K) -> Option<&Suspect> {
        // The check for an empty set saves hashing every key of a healthy flush.
        if self.all.is_empty() { None } else { self.all.get(key) }
    }

    /// Returns the error with which the item has failed on its own, if it has.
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

    /// Removes these items from the suspects, because a transaction with them has succeeded.
    pub fn clear<'k>(&mut self, keys: impl Iterator<Item = &'k K>)
    where
        K: 'k,
    {
        if !self.all.is_empty() {
            let removed = keys.filter(|key| self.all.remove(key).is_some()).count();
            self.total.fetch_sub(removed, Ordering::Relaxed);
        }
    }

    /// Forgets the suspects that have not failed for a long time, as another syncer may have
    /// flushed them. The scan runs at most once a minute.
    pub fn prune(&mut self) {
        if self.pruned.is_none_or(|time| time.elapsed() > MEMORY / 10) {
            let old = self.all.extract_if(|_, suspect| suspect.seen.elapsed() >= MEMORY).count();
            self.total.fetch_sub(old, Ordering::Relaxed);
            self.all.shrink_to_fit();
            self.pruned = Some(Instant::now());
        }
    }
}
