//! This module has what a node keeps per model: the numbers from which it makes delta ids, and the
//! queues of counters that wait for a flush or a load.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Index, IndexMut};

use slab::Slab;

use super::queue::{Place, Queue};
use crate::state::counter::entry::{Entry, Listing, Seal};
use crate::state::formats::record::MAX_DELTAS;
use crate::state::{Cap, Handle, LeaseKind, MarkedDelta, ModelId, Ms, Result, State, Wakeup};

/// What this node keeps for one model: the numbers from which it makes delta ids, and the queues in
/// which the model's counters wait.
#[derive(Default)]
pub struct Model {
    pub name: Box<[u8]>,
    /// The random number that is the first half of each new delta id of this model. The second half
    /// is a sequence number. Each model draws its own random number, so that a model can be
    /// forgotten and added again without reusing an id.
    pub run: u64,
    pub last_sequence: u64,
    /// The model's deltas up to this sequence number are sealed: their amounts are final, and
    /// further increments go into new deltas.
    sealed_through: u64,
    /// The highest sequence number that any delta had when a replica last disconnected. That
    /// replica may have become a primary, with copies of those deltas. The ledger applies only one
    /// copy of each, so they should take no more increments here. See `operations::handover`.
    shared_through: u64,
    entries: usize,
    /// The dirty counters that a syncer may take for a flush. They are ordered by the mark
    /// (creation timestamp) of their oldest delta.
    pub ready: Queue,
    /// The dirty counters that a syncer may not take now, because they are being flushed or loaded,
    /// or are held back. They are ordered by the mark (creation timestamp) of their oldest delta.
    pub leased: Queue,
    /// The counters that wait for a syncer to load them, ordered by the millisecond in which their
    /// load was requested.
    pub loads: Queue,
    /// The dirty counters that are stuck, meaning that their flush has failed, hung or been held
    /// back. They are ordered by the millisecond in which they got stuck.
    pub stuck: Queue,
    /// How many counters are waiting to be loaded, including those that a syncer is loading
    /// already.
    pub wanted: usize,
    /// The time until which the node assumes that a syncer is running and will load this model's
    /// counters.
    pub served_until: Ms,
    /// How many reads have timed out waiting for a load. The count restarts when a load of this
    /// model arrives, or when a syncer asks for loads and none is waiting.
    pub timeouts: u32,
}

impl Model {
    /// Returns the counter's last delta if it is open, meaning that increments may still be added
    /// to it. A delta is open only if this node created it since its last start or change of role,
    /// and has not yet sealed it (made its amount final).
    #[inline]
    pub fn open_delta<'a>(&self, entry: &'a Entry) -> Option<&'a MarkedDelta> {
        entry.deltas.last().filter(|MarkedDelta { id, .. }| {
            entry.last_delta == Seal::Open
                && id.run == self.run
                && id.sequence > self.sealed_through
                // A replica that has disconnected may have copies of the deltas up to
                // `shared_through`, so they take no more increments. A counter with many deltas is
                // exempt. Otherwise each disconnection would add a delta, until the counter reached
                // `MAX_DELTAS` and refused increments.
                && (id.sequence > self.shared_through || entry.deltas.len() >= MAX_DELTAS / 2)
        })
    }

    /// Returns the counter's sealed deltas: those that take no more increments, so that their
    /// amounts are final.
    pub fn sealed_deltas<'a>(&self, entry: &'a Entry) -> &'a [MarkedDelta] {
        &entry.deltas[..entry.deltas.len() - usize::from(self.open_delta(entry).is_some())]
    }

    /// Seals every delta of the model, that is, makes its amount final. The next increment of each
    /// counter then starts a new delta.
    pub fn seal(&mut self) {
        self.sealed_through = self.last_sequence;
    }

    pub fn queue(&self, kind: LeaseKind) -> &Queue {
        match kind {
            LeaseKind::Flush => &self.ready,
            LeaseKind::Load => &self.loads,
        }
    }

    pub fn oldest(&self) -> Option<u64> {
        self.ready.first().into_iter().chain(self.leased.first()).map(Place::order).min()
    }

    /// Moves a counter between the model's queues after its state has changed from `old` to `new`.
    /// If the counter is now the only one that waits for a flush or for a load, adds a wake-up for
    /// a waiting syncer to `news`.
    pub fn relist(&mut self, handle: Handle, old: &Listing, new: &Listing, news: &mut Vec<Wakeup>) {
        if self.ready.replace(handle, old.ready(), new.ready()) {
            news.push(Wakeup::Work(LeaseKind::Flush, self.name.clone()));
        }
        if self.loads.replace(handle, old.queued_load(), new.queued_load()) {
            news.push(Wakeup::Work(LeaseKind::Load, self.name.clone()));
        }
        self.leased.replace(handle, old.leased(), new.leased());
        self.stuck.replace(handle, old.stuck, new.stuck);
        self.wanted += usize::from(new.wanted.is_some());
        self.wanted -= usize::from(old.wanted.is_some());
    }
}

/// All models that this node knows, by name and by id.
#[derive(Default)]
pub struct Models {
    all: Slab<Model>,
    by_name: BTreeMap<Box<[u8]>, ModelId>,
    /// The models that have no entries, meaning that the node tracks none of their counters at
    /// present.
    empty: BTreeSet<ModelId>,
}

impl Models {
    pub fn find(&self, name: &[u8]) -> Option<ModelId> {
        self.by_name.get(name).copied()
    }

    pub fn count_entry(&mut self, id: ModelId) {
        self[id].entries += 1;
        if self[id].entries == 1 {
            self.empty.remove(&id);
        }
    }

    pub fn uncount_entry(&mut self, id: ModelId) {
        self[id].entries -= 1;
        if self[id].entries == 0 {
            self.empty.insert(id);
        }
    }

    /// Returns how many models are in use, and so cannot be forgotten to make room for another. A
    /// model is in use if the node tracks any of its counters, or a syncer is serving its loads.
    pub fn in_use(&self, now: Ms) -> usize {
        self.all.len() - self.empty.iter().filter(|id| self[**id].served_until < now).count()
    }

    /// Forgets unused models until fewer than `limit` models are left, or until none is unused. A
    /// model is unused if the node tracks none of its counters and no syncer is serving its loads.
    fn make_room(&mut self, limit: i64, now: Ms) {
        while self.all.len() as i64 >= limit
            && let Some(id) = self.empty.iter().copied().find(|id| self[*id].served_until < now)
        {
            self.empty.remove(&id);
            self.by_name.remove(&self.all.remove(id as usize).name);
        }
    }

    /// Seals every delta of every model, that is, makes its amount final. The next increment of
    /// each counter then starts a new delta.
    pub fn seal(&mut self) {
        self.all.iter_mut().for_each(|(_, model)| model.seal());
    }

    /// Stops the existing deltas from taking more increments, because a replica has disconnected.
    /// That replica may be promoted and flush its copies of them, and the ledger would then skip
    /// this node's larger copies. A counter that already has very many deltas is exempt.
    pub fn seal_shared(&mut self) {
        self.all.iter_mut().for_each(|(_, model)| model.shared_through = model.last_sequence);
    }

    pub fn restart(&mut self, random: &mut fastrand::Rng) {
        for (_, model) in &mut self.all {
            model.run = random.u64(..);
            (model.last_sequence, model.sealed_through, model.shared_through) = (0, 0, 0);
            model.served_until = 0;
        }
    }

    /// Returns the model called `name`, or all models if no name is given.
    pub fn select(&self, name: Option<&[u8]>) -> Vec<&Model> {
        match name {
            Some(name) => self.find(name).map(|id| &self[id]).into_iter().collect(),
            None => self.by_name.values().map(|id| &self[*id]).collect(),
        }
    }
}

impl State {
    /// Returns the id of the named model, and adds the model if it is new. It is added even beyond
    /// the limit `counter.max-models`, because deltas that another node has already counted must
    /// not be refused.
    pub(crate) fn intern_model(&mut self, name: &[u8], now: Ms) -> ModelId {
        let models = &mut self.models;
        models.find(name).unwrap_or_else(|| {
            models.make_room(self.settings.max_models, now);
            let model = Model { name: name.into(), run: self.random.u64(..), ..Model::default() };
            let id = models.all.insert(model) as ModelId;
            models.by_name.insert(name.into(), id);
            models.empty.insert(id);
            id
        })
    }

    /// Returns the id of the model that a client's command names, and adds the model if it is new.
    /// If the node has `counter.max-models` models already, an unused one is forgotten to make
    /// room. If all are in use, returns an error.
    pub(crate) fn admit_model(&mut self, name: &[u8], now: Ms) -> Result<ModelId> {
        if let Some(id) = self.models.find(name) {
            return Ok(id);
        }
        self.models.make_room(self.settings.max_models, now);
        self.room(Cap::Models, self.models.all.len())?;
        Ok(self.intern_model(name, now))
    }
}

impl Index<ModelId> for Models {
    type Output = Model;

    fn index(&self, id: ModelId) -> &Model {
        &self.all[id as usize]
    }
}

impl IndexMut<ModelId> for Models {
    fn index_mut(&mut self, id: ModelId) -> &mut Model {
        &mut self.all[id as usize]
    }
}
