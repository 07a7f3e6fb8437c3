//! The half of a counter that lives in module memory.

use std::collections::BTreeSet;
use std::rc::Rc;

use smallvec::SmallVec;

use crate::state::containers::table::Named;
use crate::state::{Hold, LeaseId, MarkedDelta, ModelId, Ms, Trust, WaitingRead};

/// A counter that has pending deltas, holds, or a load.
pub struct Entry {
    pub key: SmallVec<[u8; 40]>,
    /// In order of arrival, the same on a primary and its replicas.
    pub deltas: SmallVec<[MarkedDelta; 1]>,
    rare: Option<Box<Rare>>,
    pub flush: Flush,
    pub model: ModelId,
    pub last_delta: Seal,
    /// `Void` if the value in the key may already include a delta that is pending again.
    pub key_trust: Trust,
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
    /// Since when a load is wanted.
    pub wanted: Option<Ms>,
    pub readers: BTreeSet<WaitingRead>,
    /// A bound or a SET was refused for want of this load, so readers wait for it although a value
    /// is cached.
    pub awaited: bool,
    pub load: Option<Load>,
    pub stuck: Option<Stuck>,
}

/// A flush has been tried, and has not settled the counter.
pub struct Stuck {
    pub since: Ms,
    pub cause: Option<Rc<[u8]>>,
}

/// The one flush lease that a counter can be in.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Flush {
    Idle,
    /// The first `deltas` deltas are being flushed.
    Leased {
        lease: LeaseId,
        deltas: u16,
        /// `Void` if the value that the ACK brings must not be cached.
        trust: Trust,
    },
    /// Kept from DRAIN for a while.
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

/// The one load lease that a counter can be in. Its value is relative to the deltas that were
/// sealed when it began, so it may overlap a flush of those, but no new flush may start.
#[derive(Debug, Clone, Copy)]
pub struct Load {
    pub lease: LeaseId,
    /// `Void` if the value that the FILL brings must not be used.
    pub trust: Trust,
}

/// All that decides an entry's place in the indexes.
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

impl Named for Entry {
    #[inline]
    fn name(&self) -> &[u8] {
        &self.key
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

    /// Pending deltas plus holds, which `COUNTER.INFO` calls handlers. While there are any, the key
    /// has no TTL.
    pub fn handlers(&self) -> usize {
        self.deltas.len() + self.holds().len()
    }

    /// Call this on any change that a column value, which a syncer may have read already, would miss.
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

    /// Leaves a lease of either kind.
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

    /// Frees what is no longer used, and tells whether the whole entry can go.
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
