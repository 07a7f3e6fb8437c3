//! This module implements SEED, which caches a column value that the application has read itself.
//!
//! The application read the value at an unknown time, and the column may have changed since. Such a
//! change cannot be noted in the counter's key, because Redis may evict the key. So the node keeps
//! a separate list of [`RecentChanges`].

use std::collections::{HashMap, VecDeque};

use super::effect::{Ops, annotate};
use crate::state::{Cached, ColumnState, Error, Ms, Result, State, Store, View, model_of};

/// How long a change to a column is remembered. No application is expected to take this long
/// between reading a column and passing its value to SEED.
const MEMORY_MS: Ms = 600_000;
/// The most counters whose recent changes are remembered individually.
const CAPACITY: usize = 100_000;
/// The number of groups that counters are hashed into. Frequent changes, such as flushes, are
/// remembered per group rather than per counter.
const GROUPS: usize = 1 << 14;

/// The counters whose column has changed lately. A changed counter is never reported as unchanged.
/// An unchanged counter may be reported as changed, which only costs a load.
#[derive(Default)]
pub struct RecentChanges {
    /// The counters that a change has made cold. The map goes from the hash of a counter's key to
    /// the time until which the change is remembered.
    cold_until: HashMap<u64, Ms>,
    oldest_first: VecDeque<(u64, Ms)>,
    /// Until this time, `cold_until` is incomplete, because the map was full and a counter was
    /// removed from it early.
    incomplete_until: Ms,
    /// For each group of counters (grouped by the hash of their keys), the minute in which the
    /// group's last change will be forgotten. The list is empty until the first change.
    changed_until: Vec<u32>,
}

#[inline]
fn hash(key: &[u8]) -> u64 {
    ahash::RandomState::with_seeds(1, 2, 3, 4).hash_one(key)
}

fn minute(time: Ms) -> u32 {
    (time / 60_000) as u32
}

impl RecentChanges {
    /// Notes that a change has made the counter cold. SEED then ignores the values that
    /// applications offer for a while, because they may have been read before the change.
    pub fn note_gone_cold(&mut self, key: &[u8], now: Ms) {
        if self.oldest_first.len() >= CAPACITY
            && let Some((oldest, until)) = self.oldest_first.pop_front()
            && self.cold_until.get(&oldest) == Some(&until)
        {
            self.cold_until.remove(&oldest);
            self.incomplete_until = self.incomplete_until.max(until);
        }
        let (key, until) = (hash(key), now + MEMORY_MS);
        if self.cold_until.insert(key, until) != Some(until) {
            self.oldest_first.push_back((key, until));
        }
    }

    /// Notes that a counter's column may have changed, through a flush or an application's own
    /// write. The call is cheap enough to make for each counter of each flush.
    #[inline]
    pub fn note_change(&mut self, key: &[u8], now: Ms) {
        self.changed_until.resize(GROUPS, 0);
        self.changed_until[hash(key) as usize % GROUPS] = minute(now + MEMORY_MS) + 1;
    }

    fn has_gone_cold(&self, key: &[u8], now: Ms) -> bool {
        now < self.incomplete_until
            || self.cold_until.get(&hash(key)).is_some_and(|until| now < *until)
    }

    fn may_have_changed(&self, key: &[u8], now: Ms) -> bool {
        let until = self.changed_until.get(hash(key) as usize % GROUPS);
        until.is_some_and(|until| minute(now) < *until)
    }
}

impl State {
    /// Caches a column value that an application has read itself, if that is safe. Returns the
    /// counter's value, whether or not the application's value was cached.
    pub fn seed(
        &mut self,
        key: &[u8],
        store: &mut impl Store,
        column: i64,
        now: Ms,
    ) -> Result<Option<i64>> {
        let model = model_of(key)?;
        self.lapse_holds(key, store, now)?;
        let view = self.view(key, store.cached(), now);
        // A sealed delta (one whose amount is final) may have been flushed already. Only the ledger
        // can tell whether the application's value includes that delta, so the value cannot be
        // used.
        let ambiguous =
            self.entry(key).is_some_and(|e| !self.models[e.model].sealed_deltas(e).is_empty());
        let outdated = self.changes.has_gone_cold(key, now);
        if ambiguous || outdated || matches!(view.column, ColumnState::Value(_)) {
            self.request_load(key, &view, now)?;
            return Ok(view.value());
        }
        let column = ColumnState::Value(column);
        let value = View { column, ..view }.value().ok_or(Error::Overflow)?;
        self.admit_model(model, now)?;
        if self.changes.may_have_changed(key, now) || self.may_have_missed_changes(model, now) {
            // The application's value may be outdated, so it is cached with low trust, and a load
            // is requested. Reads get the value meanwhile. A SET, or an increment with MIN or MAX,
            // needs the result of the load.
            self.commit(key, store, Ops::new(), Some(column), now)?;
            annotate(store, Cached::note_inherited);
            self.request_load(key, &self.view(key, store.cached(), now), now)?;
        } else {
            self.cache(self.table.find(key), key, store, Ops::new(), column, now)?;
        }
        Ok(Some(value))
    }

    /// Returns whether the model may have been flushed lately without this node seeing it: on
    /// another node of the cluster, on a former primary, or before a restart.
    fn may_have_missed_changes(&self, model: &[u8], now: Ms) -> bool {
        self.bindings.contains_key(model)
            && (self.settings.in_cluster || now < self.inherited_until + MEMORY_MS)
    }
}
