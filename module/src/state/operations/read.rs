//! This module requests loads for readers, and caches and forgets column values.

use std::collections::BTreeSet;

use super::effect::{Ops, annotate};
use crate::state::counter::entry::Entry;
use crate::state::error::Need;
use crate::state::{
    Cap, ColumnState, Error, Handle, Ms, Result, State, Store, Trust, View, Wakeup, model_of,
};

/// A requested load is dropped if no syncer has started it after this time. The next read of the
/// counter requests the load again.
const LOAD_PATIENCE_MS: Ms = 10_000;
/// After this many reads of a model in a row have timed out waiting for a load, its readers no
/// longer wait. They wait again once a syncer delivers a load.
const MAX_TIMEOUTS: u32 = 3;

/// A blocked client that waits for a counter to be loaded, and that counter's position in the reply
/// to the client.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct WaitingRead {
    pub client: u64,
    pub position: usize,
}

impl State {
    /// Queues a load if the counter is cold or its cached value is due for a reload. Does nothing
    /// if a load is queued already.
    pub fn request_load(&mut self, key: &[u8], view: &View, now: Ms) -> Result {
        if !view.needs_load() || self.entry(key).is_some_and(|entry| entry.wanted().is_some()) {
            return Ok(());
        }
        let model = model_of(key)?;
        // Some models have no syncer that loads them, as when a name is mistyped. Such models may
        // fill only a tenth of the limit on waiting loads, to leave room for the other models.
        if !self.is_served(model, now) && self.wanted as i64 > self.settings.max_loads / 10 {
            return Ok(());
        }
        let admitted = self.room(Cap::Loads, self.wanted);
        if let Err(refusal) = admitted.and_then(|()| self.admit_model(model, now)) {
            // A limit has refused the load. If an older value is cached, the read can use that
            // value, and a later read requests the load again.
            return if view.is_stale() { Ok(()) } else { Err(refusal) };
        }
        let handle = self.table.find(key).map_or_else(|| self.add_entry(key, now), Ok)?;
        self.edit(handle, |entry| entry.rare().wanted = Some(now));
        self.stats.loads += 1;
        Ok(())
    }

    /// Returns the value against which a SET, or an increment with MIN or MAX, is checked. A cached
    /// value that is `Inherited` (it came from disk or another node, for example) may lack another
    /// node's flushes. The command is then refused as if the counter were cold, and the client's
    /// next read waits for the load.
    pub(crate) fn trusted_value(
        &mut self,
        key: &[u8],
        view: &View,
        need: Need,
        now: Ms,
    ) -> Result<i64> {
        self.request_load(key, view, now)?;
        if view.trust == Trust::Inherited {
            if let Some(handle) = self.table.find(key)
                && self.table[handle].wanted().is_some()
            {
                self.table[handle].rare().awaited = true;
            }
            return Err(Error::Cold(need));
        }
        match view.column {
            ColumnState::Value(_) => view.value().ok_or(Error::Overflow),
            ColumnState::Missing => Err(Error::NoRow(need)),
            ColumnState::Cold => Err(Error::Cold(need)),
        }
    }

    /// Returns whether a read should wait for the counter's load, rather than reply at once with
    /// what is cached.
    pub fn is_worth_waiting(&self, key: &[u8], view: &View) -> bool {
        view.column == ColumnState::Cold || self.entry(key).is_some_and(Entry::is_awaited)
    }

    /// Returns whether a load of the counter is requested, and a syncer is likely to answer it.
    pub fn expects_load(&self, key: &[u8], now: Ms) -> bool {
        self.entry(key).is_some_and(|entry| {
            let model = &self.models[entry.model];
            entry.wanted().is_some() && now <= model.served_until && model.timeouts < MAX_TIMEOUTS
        })
    }

    /// Registers a blocked reader of a counter whose load is [expected](Self::expects_load). When
    /// that load ends, a [`Wakeup::Value`] event carries the result to the reader.
    pub fn await_load(&mut self, key: &[u8], reader: WaitingRead) {
        if let Some(handle) = self.table.find(key) {
            self.table[handle].rare().readers.insert(reader);
        }
    }

    fn is_served(&self, model: &[u8], now: Ms) -> bool {
        self.models.find(model).is_some_and(|model| now <= self.models[model].served_until)
    }

    /// Unregisters a reader whose wait for loads has timed out. Each model that the reader waited
    /// for gets one more time-out in its count, however many of its keys the reader asked for.
    pub fn load_timed_out<'a>(&mut self, waits: impl Iterator<Item = (&'a [u8], WaitingRead)>) {
        self.stats.load_timeouts += 1;
        let mut models = BTreeSet::new();
        for (key, reader) in waits {
            if let Some(handle) = self.table.find(key) {
                models.insert(self.table[handle].model);
                self.edit(handle, |entry| entry.rare().readers.remove(&reader));
            }
        }
        for model in models {
            self.models[model].timeouts = self.models[model].timeouts.saturating_add(1);
        }
    }

    /// Answers the readers that wait for a counter, and drops the counter's request for a load.
    pub(crate) fn end_load(&mut self, handle: Handle, value: Option<i64>) {
        if self.table[handle].wanted().is_some() {
            let readers = self.edit(handle, |entry| {
                (entry.rare().wanted, entry.rare().awaited) = (None, false);
                std::mem::take(&mut entry.rare().readers)
            });
            self.wakeups.extend(readers.into_iter().map(|reader| Wakeup::Value(reader, value)));
        }
    }

    /// Ends a load that has brought no value. The waiting readers get nil.
    pub(crate) fn give_up_load(&mut self, handle: Handle) {
        self.wakeups.push(Wakeup::Outdated(self.table[handle].key.as_slice().into()));
        self.end_load(handle, None);
    }

    pub(crate) fn abandon_loads(&mut self, now: Ms, budget: usize) {
        let queues = self.models.select(None).into_iter().map(|model| &model.loads);
        let old: Vec<Handle> = queues
            .flat_map(|loads| loads.iter().take_while(|p| p.order() as Ms + LOAD_PATIENCE_MS < now))
            .map(|place| place.handle())
            .take(budget)
            .collect();
        for handle in old {
            self.give_up_load(handle);
        }
    }

    /// Caches a column value that was just read from the database, and answers the readers that
    /// wait for it. The changes in `ops` are applied and replicated in the same step.
    pub(crate) fn cache(
        &mut self,
        entry: Option<Handle>,
        key: &[u8],
        store: &mut impl Store,
        ops: Ops,
        column: ColumnState,
        now: Ms,
    ) -> Result {
        let entry = self.commit_to(entry, key, store, ops, Some(column), now)?;
        annotate(store, |cached| cached.note_loaded(now));
        if let Some(handle) = entry {
            self.end_load(handle, View::fresh(column, self.table[handle].pending()).value());
        }
        Ok(())
    }

    /// Forgets the cached column value, and makes the module ignore any value that a syncer is
    /// still reading. The changes in `ops` are applied and replicated in the same step.
    pub(crate) fn forget(
        &mut self,
        key: &[u8],
        store: &mut impl Store,
        ops: Ops,
        now: Ms,
    ) -> Result {
        let entry = self.table.find(key);
        if let Some(handle) = entry {
            self.table[handle].void_values_in_flight();
        }
        let column = store.cached().map(|_| ColumnState::Cold);
        self.commit_to(entry, key, store, ops, column, now).map(drop)
    }

    /// Forgets a counter's cached column value. Returns whether anything was cached.
    pub fn invalidate(&mut self, key: &[u8], store: &mut impl Store, now: Ms) -> Result<bool> {
        let cached = self.view(key, store.cached(), now).column != ColumnState::Cold;
        self.changes.note_change(key, now);
        self.forget(key, store, Ops::new(), now)?;
        Ok(cached)
    }
}
