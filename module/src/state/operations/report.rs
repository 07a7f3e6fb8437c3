//! This module makes read-only reports on the state, for INFO and for the syncer.

use itertools::Itertools;

use crate::state::containers::tokens::Owner;
use crate::state::counter::entry::{Entry, Flush};
use crate::state::{Cached, MarkedDelta, Ms, State, View};

/// Counts of events since the data set was loaded, which `INFO counter` shows.
#[derive(Debug, Default, Clone, Copy)]
pub struct Stats {
    pub deltas: u64,
    pub settled: u64,
    pub lapsed: u64,
    pub loads: u64,
    pub load_timeouts: u64,
    pub repeats: u64,
}

/// The work that one model has pending on this node.
pub struct ModelBacklog<'a> {
    pub model: &'a [u8],
    pub dirty: usize,
    pub leased: usize,
    pub loads: usize,
    /// The mark (creation time, roughly in Unix microseconds) of the model's oldest pending delta.
    pub oldest: Option<u64>,
}

/// What `COUNTER.INFO` reports of one counter.
pub struct Description<'a> {
    pub view: View,
    pub deltas: &'a [MarkedDelta],
    pub holds: usize,
    pub leased: bool,
    pub loaded_at: Ms,
}

impl State {
    pub fn describe(&self, key: &[u8], cached: Option<Cached>, now: Ms) -> Description<'_> {
        let entry = self.entry(key);
        Description {
            view: self.view(key, cached, now),
            deltas: entry.map_or(&[], |entry| &entry.deltas),
            holds: entry.map_or(0, |e| e.holds().iter().filter(|hold| hold.until > now).count()),
            leased: entry.is_some_and(|e| matches!(e.flush, Flush::Leased { .. })),
            loaded_at: now - cached.unwrap_or_default().age_ms(now),
        }
    }

    pub fn backlog(&self, model: Option<&[u8]>) -> Vec<ModelBacklog<'_>> {
        let backlogs = self.models.select(model).into_iter().map(|model| ModelBacklog {
            model: &model.name,
            dirty: model.ready.len() + model.leased.len(),
            leased: model.leased.len(),
            loads: model.wanted,
            oldest: model.oldest(),
        });
        backlogs.collect()
    }

    /// Returns up to `count` dirty counters of a model, each with the mark (creation time) of its
    /// oldest delta. The list is ordered by that time, and starts at the time given in `from`.
    pub fn dirty_keys(&self, model: &[u8], from: u64, count: usize) -> Vec<(&[u8], u64)> {
        let Some(model) = self.models.find(model).map(|id| &self.models[id]) else {
            return Vec::new();
        };
        let places = [&model.ready, &model.leased].map(|set| set.since(from));
        let listed = places.into_iter().kmerge().take(count);
        listed.map(|place| (&*self.table[place.handle()].key, place.order())).collect()
    }

    /// Returns the fields of `INFO counter`.
    pub fn info(&mut self, now: Ms) -> [(&'static str, u64); 16] {
        let tokens = self.tokens.count(now);
        let models = self.backlog(None);
        let oldest = models.iter().filter_map(|model| model.oldest).min();
        [
            ("dirty", self.dirty as u64),
            ("oldest_dirty_ms", oldest.map_or(0, |mark| (now as u64).saturating_sub(mark / 1000))),
            ("leased", models.iter().map(|model| model.leased as u64).sum()),
            ("leases", self.leases.len() as u64),
            ("waiting_loads", self.wanted as u64),
            ("held", self.holds.len() as u64),
            ("tokens", tokens as u64),
            ("models", models.len() as u64),
            ("importing", self.imports.len() as u64),
            ("total_deltas", self.stats.deltas),
            ("total_settled", self.stats.settled),
            ("total_lapsed", self.stats.lapsed),
            ("total_loads", self.stats.loads),
            ("total_load_timeouts", self.stats.load_timeouts),
            ("total_repeats", self.stats.repeats),
            ("total_refusals", self.gauges.total_refusals()),
        ]
    }

    /// Returns roughly how many bytes a counter occupies outside its Redis key.
    pub fn bytes_of(&self, key: &[u8]) -> usize {
        /// The bytes that one counter takes in the hash index and in a queue, when both are as full
        /// as they usually are.
        const INDEXES: usize = 32;
        let entry = self.entry(key).map_or(0, |entry| {
            let key = if entry.key.spilled() { entry.key.capacity() } else { 0 };
            let deltas = if entry.deltas.spilled() { size_of_val(&*entry.deltas) } else { 0 };
            size_of::<Entry>() + INDEXES + key + deltas + size_of_val(entry.holds())
        });
        entry + self.tokens.bytes_of(Owner::of(key))
    }
}
