//! This module has what a node keeps per model: the numbers from which it makes delta ids, and the
//! queues of counters that wait for a flush or a load.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Index, IndexMut};

use slab::Slab;

use super::queue::{Place, Queue};
use crate::state::counter::entry::{Entry, Listing, Seal};
use crate::state::formats::record::MAX_DELTAS;
use crate::state::{Cap, Handle, LeaseKind, MarkedDelta, ModelId, Ms, Result, State, Wakeup};

/// One model's delta ids and queues of counters on this node.
#[derive(Default)]
pub struct Model {
    pub name: Box<[u8]>,
    /// The random first half of the model's delta ids. Each model draws its own, so that a model
    /// can be forgotten and added again without reusing an id.
    pub run: u64,
    pub last_sequence: u64,
    /// The deltas of the run up to this sequence number can no longer grow.
    sealed_through: u64,
    /// The last sequence number that had been given out when a replica last disconnected. That
    /// replica may have become a primary with copies of the deltas up to this number, so they
    /// should not grow here. See `operations::handover`.
    shared_through: u64,
    entries: usize,
    /// The dirty counters that DRAIN may take, ordered by the mark of their oldest delta.
    pub ready: Queue,
    /// The dirty counters that are in a lease or parked, ordered by the mark of their oldest delta.
    pub leased: Queue,
    /// The counters that LOAD may take, ordered by the millisecond in which their load was
    /// requested.
    pub loads: Queue,
    /// The dirty counters whose flush is not getting through, ordered by the millisecond in which
    /// they got stuck.
    pub stuck: Queue,
    /// How many counters want a load, including those that a syncer is loading already.
    pub wanted: usize,
    /// The time until which some syncer is taken to be answering this model's loads.
    pub served_until: Ms,
    /// How many readers have timed out since the model's last load arrived.
    pub timeouts: u32,
}

impl Model {
    /// Returns the entry's last delta, if increments may still be added to it. This node must have
    /// created the delta since its last start or change of role, and must not have sealed it, that
    /// is, made its amount final.
    #[inline]
    pub fn open_delta<'a>(&self, entry: &'a Entry) -> Option<&'a MarkedDelta> {
        entry.deltas.last().filter(|MarkedDelta { id, .. }| {
            entry.last_delta == Seal::Open
                && id.run == self.run
                && id.sequence > self.sealed_through
                // When a replica disconnects, the deltas that it may have stop growing. A counter
                // with many deltas is exempt, because each disconnection would add one more, until
                // the counter reached `MAX_DELTAS` and refused increments.
                && (id.sequence > self.shared_through || entry.deltas.len() >= MAX_DELTAS / 2)
        })
    }

    /// Returns the entry's deltas whose amounts are final.
    pub fn sealed_deltas<'a>(&self, entry: &'a Entry) -> &'a [MarkedDelta] {
        &entry.deltas[..entry.deltas.len() - usize::from(self.open_delta(entry).is_some())]
    }

    /// Seals every delta of the model, so that the next increment of a counter opens a new delta.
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

    /// Moves an entry between the model's queues after a change. A syncer is woken if the entry is
    /// the only one that waits for DRAIN or LOAD.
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
    /// The models that have no entries.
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

    /// Returns how many models have entries or a syncer, and so cannot be forgotten to make room.
    pub fn in_use(&self, now: Ms) -> usize {
        self.all.len() - self.empty.iter().filter(|id| self[**id].served_until < now).count()
    }

    /// Forgets unused models until there is room for one more, or until no unused model is left.
    fn make_room(&mut self, limit: i64, now: Ms) {
        while self.all.len() as i64 >= limit
            && let Some(id) = self.empty.iter().copied().find(|id| self[*id].served_until < now)
        {
            self.empty.remove(&id);
            self.by_name.remove(&self.all.remove(id as usize).name);
        }
    }

    /// Seals every delta of every model, so that the next increment of any counter opens a new
    /// delta.
    pub fn seal(&mut self) {
        self.all.iter_mut().for_each(|(_, model)| model.seal());
    }

    /// Stops the existing deltas from growing, because a replica that has disconnected may have
    /// copies of them. A counter that has very many deltas already is exempt.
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
    /// Finds or adds a model, even beyond `counter.max-models`, because deltas that another node
    /// has counted cannot be refused.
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

    /// Finds or adds a model for a client's command. At the cap, an unused model is forgotten to
    /// make room, or else the command is refused.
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
