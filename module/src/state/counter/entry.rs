//! This module defines the half of a counter that lives in module memory, outside its Redis key.

use std::collections::BTreeSet;
use std::rc::Rc;

use smallvec::SmallVec;

use crate::state::containers::rows::Ring;
use crate::state::{Hold, LeaseId, MarkedDelta, ModelId, Ms, Trust, WaitingRead};

/// The part of a counter that lives in module memory. A counter has an entry only while it has
/// pending deltas, a requested load, or holds (notices that an application is writing its column
/// with SQL).
pub struct Entry {
    pub key: SmallVec<[u8; 40]>,
    /// The pending deltas in order of arrival, which is the same on a primary and its replicas.
    pub deltas: SmallVec<[MarkedDelta; 1]>,
    rare: Option<Box<Rare>>,
    pub flush: Flush,
    pub model: ModelId,
    pub last_delta: Seal,
    /// How far the column value in the counter's Redis key can be trusted. It is `Void` (unusable)
    /// if RESTORE has brought back a delta that the value may already include.
    pub key_trust: Trust,
    /// How many leading bytes of `key` form the name under which the hash table of entries stores
    /// this entry. Only `containers::rows` sets this field and `ring`.
    pub name_len: u16,
    pub ring: Ring,
}

/// Whether increments may still be added to a delta (`Open`), or its amount is final (`Sealed`).
/// `Model::open_delta` checks the further conditions for adding to a delta.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Seal {
    Open,
    Sealed,
}

/// The fields that only a few counters need. They are boxed, to keep the `Entry` of every other
/// counter small.
#[derive(Default)]
pub struct Rare {
    pub holds: Vec<Hold>,
    /// The time at which a load was requested, if one is outstanding.
    pub wanted: Option<Ms>,
    pub readers: BTreeSet<WaitingRead>,
    /// Whether a SET, or an increment with MIN or MAX, was refused because the cached value must be
    /// reloaded first. Readers then wait for that load, although a value is cached.
    pub awaited: bool,
    pub load: Option<Load>,
    pub stuck: Option<Stuck>,
}

/// The details of a counter whose flush has failed or is hanging: since when, and why.
pub struct Stuck {
    pub since: Ms,
    pub cause: Option<Rc<[u8]>>,
}

/// Whether a counter is being flushed, or is parked (not handed to any syncer for a while). Both
/// states use a lease, which reserves the counter for a limited time. A counter is in at most one
/// lease of these two kinds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Flush {
    Idle,
    /// A syncer is flushing the counter's oldest deltas. The field `deltas` says how many.
    Leased {
        lease: LeaseId,
        deltas: u16,
        /// How far to trust the column value that the syncer will report in its ACK, after the
        /// flush. `Void` means that the value may be wrong, and must not be cached.
        trust: Trust,
    },
    /// No syncer gets the counter for a flush until this lease (a timed reservation) expires.
    Parked {
        lease: LeaseId,
    },
}

impl Flush {
    pub fn lease(self) -> Option<LeaseId> {
        match self {
            Self::Idle => None,
            Self::Leased { lease, .. } | Self::Parked { lease } => Some(lease),
        }
    }
}

/// A running load of a counter's column, and the lease that reserves the counter for the syncer.
///
/// When the load begins, the syncer is told of the deltas whose amounts are final. It reports the
/// column's value without those deltas, even if they have been flushed. So a running flush of those
/// deltas may go on. But no new flush may start, because it could add deltas that the syncer was
/// not told of.
#[derive(Debug, Clone, Copy)]
pub struct Load {
    pub lease: LeaseId,
    /// How far to trust the column value that the syncer will report with FILL, at the end of the
    /// load. `Void` means that the value may be wrong, and must not be used.
    pub trust: Trust,
}

/// The facts about a counter that decide which of the module's queues and indexes contain it.
pub struct Listing {
    pub flush: Option<LeaseId>,
    pub load: Option<LeaseId>,
    pub oldest: Option<u64>,
    pub wanted: Option<Ms>,
    pub first_lapse: Option<Ms>,
    pub stuck: Option<u64>,
}

impl Listing {
    /// Returns the mark (creation time) of the counter's oldest delta, which orders the counter in
    /// the flush queue. Returns `None` if the counter has no delta, or a lease has reserved it.
    pub fn ready(&self) -> Option<u64> {
        if self.flush.or(self.load).is_none() { self.oldest } else { None }
    }

    /// Returns the mark (creation time) of the counter's oldest delta, if a lease has reserved the
    /// counter, as for a flush or a load.
    pub fn leased(&self) -> Option<u64> {
        if self.ready().is_none() { self.oldest } else { None }
    }

    /// Returns the time at which a load of the counter was requested. Returns `None` if no load is
    /// requested, or if a syncer is loading the counter already.
    pub fn queued_load(&self) -> Option<u64> {
        if self.load.is_none() { self.wanted.map(|since| since as u64) } else { None }
    }
}

impl Entry {
    pub fn new(key: &[u8], model: ModelId) -> Self {
        Self {
            key: SmallVec::from_slice(key),
            deltas: SmallVec::new(),
            rare: None,
            flush: Flush::Idle,
            model,
            last_delta: Seal::Sealed,
            key_trust: Trust::Fresh,
            name_len: 0,
            ring: Ring::default(),
        }
    }

    pub fn pending(&self) -> i128 {
        self.deltas.iter().map(|delta| i128::from(delta.amount)).sum()
    }

    pub fn holds(&self) -> &[Hold] {
        self.rare.as_ref().map_or(&[], |rare| &rare.holds)
    }

    pub fn wanted(&self) -> Option<Ms> {
        self.rare.as_ref()?.wanted
    }

    pub fn load(&self) -> Option<Load> {
        self.rare.as_ref()?.load
    }

    pub fn is_awaited(&self) -> bool {
        self.rare.as_ref().is_some_and(|rare| rare.awaited)
    }

    pub fn stuck(&self) -> Option<&Stuck> {
        self.rare.as_ref()?.stuck.as_ref()
    }

    pub fn rare(&mut self) -> &mut Rare {
        self.rare.get_or_insert_default()
    }

    /// Returns the number of pending deltas plus the number of holds (notices that an application
    /// is writing the column with SQL). `COUNTER.INFO` calls this sum "handlers". While it is above
    /// zero, the counter's key has no TTL.
    pub fn handlers(&self) -> usize {
        self.deltas.len() + self.holds().len()
    }

    /// Makes the module ignore the column value that a running flush or load will report. The
    /// syncer may have read that value already, so call this after any change that outdates it.
    pub fn void_values_in_flight(&mut self) {
        self.void_flushed_value();
        if let Some(load) = self.rare.as_mut().and_then(|rare| rare.load.as_mut()) {
            load.trust = Trust::Void;
        }
    }

    /// Makes the module ignore the column value that the syncer will report after the running
    /// flush.
    pub fn void_flushed_value(&mut self) {
        if let Flush::Leased { trust, .. } = &mut self.flush {
            *trust = Trust::Void;
        }
    }

    /// Removes the counter from `lease`, which has reserved it for a flush or for a load.
    pub fn leave(&mut self, lease: LeaseId) {
        if self.flush.lease() == Some(lease) {
            self.flush = Flush::Idle;
        } else {
            self.rare().load = None;
        }
    }

    pub fn listing(&self) -> Listing {
        Listing {
            flush: self.flush.lease(),
            load: self.load().map(|load| load.lease),
            oldest: self.deltas.iter().map(|delta| delta.mark).min(),
            wanted: self.wanted(),
            first_lapse: self.holds().iter().map(|hold| hold.until).min(),
            stuck: self.stuck().map(|stuck| stuck.since as u64),
        }
    }

    /// Frees the memory that this entry no longer uses. Returns whether the counter has nothing
    /// pending, so that the whole entry can be dropped.
    pub fn tidy(&mut self) -> bool {
        self.rare.take_if(|rare| {
            let Rare { holds, wanted, load, stuck, .. } = &**rare;
            holds.is_empty() && wanted.is_none() && load.is_none() && stuck.is_none()
        });
        if self.deltas.spilled() && self.deltas.len() <= 1 {
            self.deltas.shrink_to_fit();
        }
        self.deltas.is_empty() && self.rare.is_none() && self.flush == Flush::Idle
    }
}
