//! This module ends leases, which reserve counters for a syncer. A counter leaves its lease when
//! the syncer reports a flush (ACK), reports a load (FILL) or gives the counter back (NACK), or
//! when the lease expires.

use std::rc::Rc;

use itertools::Itertools;

use super::effect::Ops;
use crate::state::counter::entry::{Entry, Flush, Load};
use crate::state::{
    Answer, ColumnState, DeltaId, Handle, LeaseId, LeaseToken, Ms, Op, Result, State, Store, Trust,
    View,
};

/// A counter whose flush has been running for this long is added to the list of stuck counters.
const SLOW_LEASE_MS: Ms = 1_000;

/// The arguments of NACK, the command by which a syncer gives back counters that it has not flushed
/// or loaded.
#[derive(Debug, Default)]
pub struct Nack<'a> {
    /// The counters to give back. An empty list means all counters that the syncer still has from
    /// this lease (the batch that was reserved for it).
    pub keys: Vec<&'a [u8]>,
    /// How long the counters must wait before a syncer can take them for a flush again.
    pub delay_ms: Ms,
    /// The reason for giving the counters back. It is shown in the list of counters whose flush is
    /// failing.
    pub cause: Option<&'a [u8]>,
}

/// What the module does with a column value that a syncer has loaded and sent with FILL.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Delivery {
    /// FILL caches the value, and answers the waiting readers.
    Cache,
    /// FILL only answers the waiting readers, and leaves the key cold.
    Once,
}

impl State {
    /// Returns the key of the counter at `position` in a flush lease (a batch reserved for a
    /// syncer). Returns `None` if the lease has expired, or the counter has left it.
    pub fn leased_key(&self, token: LeaseToken, position: u32, now: Ms) -> Option<&[u8]> {
        let lease = self.leases.check(token, now)?;
        let entry = self.table.get(*self.leases.joined(lease).get(position as usize)?)?;
        (entry.flush.lease() == Some(lease)).then_some(&entry.key)
    }

    /// Returns the keys of the counters that are still in the lease (a batch reserved for a syncer)
    /// that `token` names.
    pub fn keys_of_lease(&self, token: LeaseToken) -> impl Iterator<Item = &[u8]> {
        let lease = token as LeaseId;
        let entries = self.leases.joined(lease).iter().filter_map(|handle| self.table.get(*handle));
        entries.filter(move |entry| is_in(entry, lease)).map(|entry| &*entry.key)
    }

    /// Prefetches into the CPU cache the counters at these positions of a lease (a batch reserved
    /// for a syncer), before the module handles the acknowledgement of their flush.
    pub fn prefetch_leased(&self, token: LeaseToken, positions: impl Iterator<Item = u32>) {
        let joined = self.leases.joined(token as LeaseId);
        let entries = positions.filter_map(|at| self.table.get(*joined.get(at as usize)?));
        self.table.prefetch_all(entries);
    }

    /// Handles a syncer's report that it has flushed a counter: drops the flushed deltas, and
    /// caches the column value in `answer`. Returns false, and changes nothing, if the lease (the
    /// syncer's reservation) that `token` names has expired or no longer has the counter.
    pub fn ack(
        &mut self,
        token: LeaseToken,
        key: &[u8],
        store: &mut impl Store,
        answer: Answer,
        now: Ms,
    ) -> Result<bool> {
        self.lapse_holds(key, store, now)?;
        let Some(handle) = self.table.find(key) else { return Ok(false) };
        let Flush::Leased { lease, deltas, trust } = self.table[handle].flush else {
            return Ok(false);
        };
        // An ACK (the report of a flush) is also refused while the counter's slot is being
        // imported. Replicas would mistake the resulting change for one from the exporting node,
        // and would set it aside with the imported data.
        if self.leases.check(token, now) != Some(lease) || self.imports.covers(key) {
            return Ok(false);
        }
        let settled = self.table[handle].deltas.iter().take(usize::from(deltas));
        let newest: Option<DeltaId> = settled.clone().next_back().map(|delta| delta.id);
        let added: i128 = settled.clone().map(|delta| i128::from(delta.amount)).sum();
        let ops: Ops = settled.map(|delta| Op::DropDelta(delta.id)).collect();
        if let Some((database, id)) = self.leases.witnessing(lease).zip(newest) {
            let model = self.models[self.table[handle].model].name.clone();
            self.witness(&model, &database, id, now)?;
        }
        self.stats.settled += u64::from(deltas);
        self.changes.note_change(key, now);
        // The column value is cached only if the key exists. The cluster does not route the ACK
        // command by key, so this node may no longer own the slot, and must not create the key.
        let cached = if trust == Trust::Void { None } else { store.cached() };
        match (answer, cached) {
            (Answer::Unknown, _) | (_, None) => {
                self.changes.note_gone_cold(key, now);
                self.forget(key, store, ops, now)?;
            }
            (Answer::Value(_) | Answer::Missing, _) => {
                self.cache(Some(handle), key, store, ops, answer.into(), now)?
            }
            // The syncer has added the deltas to the column without reading it. So they are added
            // to the cached value too, which keeps its age and its level of trust.
            (Answer::Added, Some(cached)) => {
                let column = match self.usable_column(Some(&self.table[handle]), cached) {
                    ColumnState::Value(old) => i64::try_from(i128::from(old) + added).ok(),
                    ColumnState::Cold | ColumnState::Missing => None,
                };
                let column = column.map_or(ColumnState::Cold, ColumnState::Value);
                self.commit_to(Some(handle), key, store, ops, Some(column), now)?;
            }
        }
        Ok(true)
    }

    /// Ends a counter's load with the value that a syncer has read. `column` is the column's value
    /// without the deltas that the syncer was told of when the load began. Returns whether the
    /// value was used.
    pub fn fill(
        &mut self,
        token: LeaseToken,
        key: &[u8],
        store: &mut impl Store,
        column: ColumnState,
        delivery: Delivery,
        now: Ms,
    ) -> Result<bool> {
        self.lapse_holds(key, store, now)?;
        let Some(handle) = self.table.find(key) else { return Ok(false) };
        let live = |load: &Load| self.leases.check(token, now) == Some(load.lease);
        let Some(Load { lease, trust }) = self.table[handle].load().filter(live) else {
            return Ok(false);
        };
        self.models[self.table[handle].model].timeouts = 0;
        let is_usable = trust != Trust::Void;
        if is_usable && delivery == Delivery::Cache {
            self.cache(Some(handle), key, store, Ops::new(), column, now)?;
        } else if is_usable {
            self.end_load(handle, View::fresh(column, self.table[handle].pending()).value());
            if store.cached().is_some_and(|cached| cached.column() != ColumnState::Cold) {
                self.forget(key, store, Ops::new(), now)?;
            }
        }
        self.edit(handle, |entry| entry.leave(lease));
        Ok(is_usable)
    }

    /// Takes back counters that a syncer had leased (reserved) but has not flushed or loaded, and
    /// returns how many. If the lease was for a load, the readers that wait for those counters get
    /// nil.
    pub fn nack(&mut self, token: LeaseToken, nack: &Nack, now: Ms) -> usize {
        let Some(lease) = self.leases.check(token, now) else { return 0 };
        let handles: Vec<Handle> = match nack.keys.as_slice() {
            [] => self.members(lease),
            keys => {
                let named = keys.iter().filter_map(|key| self.table.find(key)).sorted().dedup();
                named.filter(|handle| is_in(&self.table[*handle], lease)).collect()
            }
        };
        let is_flush = handles.iter().all(|at| self.table[*at].flush.lease() == Some(lease));
        if is_flush && let Some(cause) = nack.cause.map(Rc::from) {
            handles.iter().for_each(|handle| self.note_stuck(*handle, Some(&cause), now));
        }
        if is_flush && nack.delay_ms > 0 {
            self.park(&handles, nack.delay_ms, now);
            return handles.len();
        }
        for handle in &handles {
            if !is_flush {
                self.give_up_load(*handle);
            }
            self.edit(*handle, |entry| entry.leave(lease));
        }
        handles.len()
    }

    /// Ends expired leases (reservations of counters), so that syncers can take their counters
    /// again. It ends whole leases, and stops once it has freed at least `budget` counters. If
    /// `now` is `Ms::MAX`, every lease counts as expired.
    pub(crate) fn lapse_leases(&mut self, now: Ms, budget: usize) {
        let mut freed = 0;
        while freed < budget
            && let Some(&(until, id)) = self.leases.by_expiry.first()
            && until <= now
        {
            self.leases.by_expiry.pop_first();
            // A `now` of `Ms::MAX` means that the lease is ended early, as after a failover. That
            // is not the syncer's fault, so the lease's counters are not reported as stuck.
            let lessee = if now == Ms::MAX { None } else { self.leases.lessee(id) };
            let cause: Option<Rc<[u8]>> =
                lessee.map(|lessee| [b"the lease of ", lessee, b" lapsed"].concat().into());
            for handle in self.members(id) {
                let entry = &self.table[handle];
                self.stats.lapsed += u64::from(entry.flush != Flush::Parked { lease: id });
                let is_explained = entry.stuck().is_some_and(|stuck| stuck.cause.is_some());
                if cause.is_some() && !is_explained {
                    self.note_stuck(handle, cause.as_ref(), now);
                }
                self.edit(handle, |entry| entry.leave(id));
                freed += 1;
            }
        }
    }

    /// Adds the counters whose flush is taking long to the list of stuck counters. It stops once it
    /// has added about `budget` counters.
    pub(crate) fn note_slow_leases(&mut self, now: Ms, budget: usize) {
        let mut noted = 0;
        while noted < budget
            && let Some(&(since, id)) = self.leases.young.first()
            && since + SLOW_LEASE_MS <= now
        {
            self.leases.young.pop_first();
            for handle in self.members(id) {
                self.note_stuck(handle, None, since);
                noted += 1;
            }
        }
    }

    /// Withholds counters from flushes for `ms` milliseconds. To do so, it puts them in a lease (a
    /// timed reservation) that belongs to no syncer.
    pub(crate) fn park(&mut self, handles: &[Handle], ms: Ms, now: Ms) -> Option<LeaseId> {
        if handles.is_empty() {
            return None;
        }
        let lease = self.leases.open(handles, None, now, ms);
        for handle in handles {
            self.edit(*handle, |entry| entry.flush = Flush::Parked { lease });
        }
        Some(lease)
    }

    fn members(&self, id: LeaseId) -> Vec<Handle> {
        let stayed = |handle: &Handle| self.table.get(*handle).is_some_and(|e| is_in(e, id));
        self.leases.joined(id).iter().copied().filter(stayed).collect()
    }
}

fn is_in(entry: &Entry, lease: LeaseId) -> bool {
    entry.flush.lease() == Some(lease) || entry.load().is_some_and(|load| load.lease == lease)
}
