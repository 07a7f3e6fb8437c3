//! This module requests loads for readers, and caches and forgets column values.

use std::collections::BTreeSet;

use super::effect::{Ops, annotate};
use crate::state::counter::entry::Entry;
use crate::state::error::Need;
use crate::state::{
    Cap, ColumnState, Error, Handle, Ms, Result, State, Store, Trust, View, Wakeup, model_of,
};

/// A requested load that no syncer takes for this long is dropped. The next read requests it again.
const LOAD_PATIENCE_MS: Ms = 10_000;
/// After this many time-outs in a row, readers stop waiting until a load arrives.
const MAX_TIMEOUTS: u32 = 3;

/// A blocked client that waits for a counter, and that counter's position in the client's reply.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct WaitingRead {
    pub client: u64,
    pub position: usize,
}

impl State {
    /// Queues a load if the counter is cold or stale, unless a load is queued already.
    pub fn request_load(&mut self, key: &[u8], view: &View, now: Ms) -> Result {
        if !view.needs_load() || self.entry(key).is_some_and(|entry| entry.wanted().is_some()) {
            return Ok(());
        }
        let model = model_of(key)?;
        // Models that no syncer serves, such as a mistyped one, may use only a tenth of the cap on
        // loads, to leave room for the served models.
        if !self.is_served(model, now) && self.wanted as i64 > self.settings.max_loads / 10 {
            return Ok(());
        }
        let admitted = self.room(Cap::Loads, self.wanted);
        if let Err(refusal) = admitted.and_then(|()| self.admit_model(model, now)) {
            // A stale value can still be served, so its refresh is left to a later read.
            return if view.is_stale() { Ok(()) } else { Err(refusal) };
        }
        let handle = self.table.find(key).map_or_else(|| self.add_entry(key, now), Ok)?;
        self.edit(handle, |entry| entry.rare().wanted = Some(now));
        self.stats.loads += 1;
        Ok(())
    }

    /// Returns the value against which a SET, or an increment with MIN or MAX, is checked. A value
    /// that is only `Inherited` may lack another node's flushes, so it is refused as cold, and the
    /// client's next read then waits for the load.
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

    /// Returns whether a read should wait for the counter's load, rather than reply with the view.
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

    /// Registers a reader, who gets a [`Wakeup::Value`] when the counter's
    /// [expected](Self::expects_load) load ends.
    pub fn await_load(&mut self, key: &[u8], reader: WaitingRead) {
        if let Some(handle) = self.table.find(key) {
            self.table[handle].rare().readers.insert(reader);
        }
    }

    fn is_served(&self, model: &[u8], now: Ms) -> bool {
        self.models.find(model).is_some_and(|model| now <= self.models[model].served_until)
    }

    /// Unregisters a reader whose wait has timed out. The time-out counts once against each model,
    /// however many keys the reader waited for.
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

    /// Commits `ops` together with a freshly read column value, and answers the waiting readers.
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

    /// Commits `ops` and forgets the cached column value, as well as any value that a syncer is
    /// still reading.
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
