//! This module defines the half of a counter that lives in module memory, outside its Redis key.

use std::collections::BTreeSet;
use std::rc::Rc;

use smallvec::SmallVec;

use crate::state::containers::rows::Ring;
use crate::state::{Hold, LeaseId, MarkedDelta, ModelId, Ms, Trust, WaitingRead};

/// The module's record of a counter that has pending deltas, holds, or a load. An idle counter has
/// no entry.
pub struct Entry {
    pub key: SmallVec<[u8; 40]>,
    /// The pending deltas in order of arrival, which is the same on a primary and its replicas.
    pub deltas: SmallVec<[MarkedDelta; 1]>,
    rare: Option<Box<Rare>>,
    pub flush: Flush,
    pub model: ModelId,
    pub last_delta: Seal,
    /// The trust in the key's cached value. It is `Void` if that value may already include a delta
    /// that is pending again.
    pub key_trust: Trust,
    /// The table lists the entry under this many leading bytes of `key`. Only `containers::rows`
    /// sets this field and `ring`.
    pub name_len: u16,
    pub ring: Ring,
}

/// Whether increments may be added to a delta. See also `Model::open_delta`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Seal {
    Open,
    Sealed,
}

/// The fields that few entries need. They are boxed, to keep the other entries small.
#[derive(Default)]
pub struct Rare {
    pub holds: Vec<Hold>,
    /// The time at which a load was requested, if one is outstanding.
    pub wanted: Option<Ms>,
    pub readers: BTreeSet<WaitingRead>,
    /// Whether a bounded increment or a SET was refused for want of this load. Readers then wait
    /// for the load although a value is cached.
    pub awaited: bool,
    pub load: Option<Load>,
    pub stuck: Option<Stuck>,
}

/// The note on a counter that a flush has tried and failed to settle: since when, and why.
pub struct Stuck {
    pub since: Ms,
    pub cause: Option<Rc<[u8]>>,
}

/// Whether a counter is being flushed, or is parked, which means kept from being flushed for a
/// while. Either state is a lease, and a counter is in at most one such lease.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Flush {
    Idle,
    /// A syncer is flushing the counter's oldest deltas, and `deltas` says how many.
    Leased {
        lease: LeaseId,
        deltas: u16,
        /// The trust in the value that the ACK will bring. A `Void` value must not be cached.
        trust: Trust,
    },
    /// The counter is kept from DRAIN until this lease lapses.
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

/// The lease under which a syncer is loading a counter's column. The syncer reports the column
/// without the deltas whose amounts were final when the load began. A running flush of those deltas
/// may therefore go on, but no new flush may start, as it could add other deltas.
#[derive(Debug, Clone, Copy)]
pub struct Load {
    pub lease: LeaseId,
    /// The trust in the value that the FILL will bring. A `Void` value must not be used.
    pub trust: Trust,
}

/// The facts about an entry that decide which queues and indexes list it.
pub struct Listing {
    pub flush: Option<LeaseId>,
    pub load: Option<LeaseId>,
    pub oldest: Option<u64>,
    pub wanted: Option<Ms>,
    pub first_lapse: Option<Ms>,
    pub stuck: Option<u64>,
}

impl Listing {
    /// Returns the mark by which the counter waits for DRAIN, if it is dirty and in no lease.
    pub fn ready(&self) -> Option<u64> {
        if self.flush.or(self.load).is_none() { self.oldest } else { None }
    }

    /// Returns the mark of the counter's oldest delta, if the counter is in a lease.
    pub fn leased(&self) -> Option<u64> {
        if self.ready().is_none() { self.oldest } else { None }
    }

    /// Returns since when the counter has waited for LOAD, unless a syncer is loading it already.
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

    /// Returns the number of pending deltas and holds, which `COUNTER.INFO` calls handlers. While a
    /// counter has any, its key has no TTL.
    pub fn handlers(&self) -> usize {
        self.deltas.len() + self.holds().len()
    }

    /// Discards the column values that a running flush or load will bring. Call this on any change
    /// that a value which a syncer has already read would miss.
    pub fn void_values_in_flight(&mut self) {
        self.void_flushed_value();
        if let Some(load) = self.rare.as_mut().and_then(|rare| rare.load.as_mut()) {
            load.trust = Trust::Void;
        }
    }

    /// Keeps the ACK of the current flush lease from caching its value.
    pub fn void_flushed_value(&mut self) {
        if let Flush::Leased { trust, .. } = &mut self.flush {
            *trust = Trust::Void;
        }
    }

    /// Takes the counter out of a flush lease or a load lease.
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

    /// Frees the memory that the entry no longer uses. Returns whether the whole entry can be
    /// dropped.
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
