//! This module implements SEED, which caches a column value that the application has read itself.
//!
//! The application read the value at an unknown time, and the column may have changed since. The
//! key cannot tell, because it may have been evicted. So the node keeps a list of
//! [`RecentChanges`].

use std::collections::{HashMap, VecDeque};

use super::effect::{Ops, annotate};
use crate::state::{Cached, ColumnState, Error, Ms, Result, State, Store, View, model_of};

/// How long a change is remembered. No application takes this long between reading a value and
/// seeding it.
const MEMORY_MS: Ms = 600_000;
/// The most counters whose changes are remembered one by one.
const CAPACITY: usize = 100_000;
/// The number of groups that counters are hashed into, for changes that are too frequent to
/// remember one by one.
const GROUPS: usize = 1 << 14;

/// The counters whose column has changed lately. An unchanged counter may be reported as changed,
/// which only costs a load, but never the reverse.
#[derive(Default)]
pub struct RecentChanges {
    /// For each counter that a change has left cold, by the hash of its key, the time until which
    /// that change is remembered.
    cold_until: HashMap<u64, Ms>,
    oldest_first: VecDeque<(u64, Ms)>,
    /// Until this time, `cold_until` may lack a counter that was dropped for lack of room.
    incomplete_until: Ms,
    /// For each group of counters, the minute in which its last change is forgotten. The list is
    /// empty until the first change.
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
    /// Notes a change that has left the counter cold, so that a seed read before the change is
    /// declined.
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

    /// Notes a flush or an invalidation of a counter. The call is cheap enough for each counter of
    /// each flush.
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
    /// Caches an application's column value, if that is safe. Returns the counter's value, whether
    /// or not the seed was used.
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
        // A sealed delta may have been flushed already. Only the ledger knows whether the caller's
        // value includes it, so that value cannot be used.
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
            // The seed may be outdated, so it is cached as inherited. Reads get the seed until a
            // load has checked it, while a bounded increment or a SET waits for that load.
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
