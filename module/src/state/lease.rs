//! Leases: handing counters to a syncer, and settling or taking them back.

use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;

use super::effect::Ops;
use super::entry::Claim;
use super::table::Handle;
use super::{Column, Delta, Error, Ms, Op, Slot, State, View};

/// How long after its last LOAD a syncer still counts as serving a model. Longer than the slowest
/// cron period, because the cron renews it for a syncer that is blocked in LOAD.
const SERVED_MS: Ms = 1_500;
const IMPORT_RECHECK_MS: Ms = 1_000;

pub type LeaseId = u32;
/// A lease id under a prefix that is random per start, so a token fits no other node's lease.
pub type LeaseToken = u64;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Lane {
    Flush,
    Load,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct LeaseRequest {
    pub lane: Lane,
    pub model: Option<Box<[u8]>>,
    pub count: usize,
    pub lease_ms: Ms,
    /// Takes only counters whose oldest delta is no newer than this stamp.
    pub up_to: u64,
}

pub struct Granted<'a> {
    pub token: LeaseToken,
    /// Each counter's key and sealed deltas.
    pub counters: Vec<(&'a [u8], &'a [Delta])>,
}

struct Lease {
    until: Ms,
    /// Who joined. An entry is still a member only if its claim says so.
    joined: Vec<Handle>,
    members: usize,
}

pub(super) struct Leases {
    prefix: u32,
    last: LeaseId,
    live: BTreeMap<LeaseId, Lease>,
    by_expiry: BTreeSet<(Ms, LeaseId)>,
}

impl Leases {
    pub fn new(random: u64) -> Self {
        let (prefix, last) = ((random >> 32) as u32, random as LeaseId);
        Self { prefix, last, live: BTreeMap::new(), by_expiry: BTreeSet::new() }
    }

    pub fn len(&self) -> usize {
        self.live.len()
    }

    fn open(&mut self, joined: &[Handle], until: Ms) -> LeaseId {
        self.last = self.last.wrapping_add(1);
        self.live
            .insert(self.last, Lease { until, joined: joined.to_vec(), members: joined.len() });
        self.by_expiry.insert((until, self.last));
        self.last
    }

    pub fn leave(&mut self, id: LeaseId) {
        let Some(lease) = self.live.get_mut(&id) else { return };
        lease.members -= 1;
        if lease.members == 0 {
            self.by_expiry.remove(&(lease.until, id));
            self.live.remove(&id);
        }
    }

    /// The fence: a token opens only a lease of this node that has not lapsed.
    fn check(&self, token: LeaseToken, now: Ms) -> Option<LeaseId> {
        let id = token as LeaseId;
        ((token >> 32) as u32 == self.prefix && self.live.get(&id)?.until > now).then_some(id)
    }
}

impl State {
    /// Leases the oldest counters of a lane. `owns` tells whether a key's slot is this node's.
    pub fn lease(
        &mut self,
        request: &LeaseRequest,
        owns: impl Fn(&[u8]) -> bool,
        now: Ms,
    ) -> Result<Option<Granted<'_>>, Error> {
        self.lapse_leases(now, request.count);
        self.serve(request, now)?;
        let (unowned, handles): (Vec<Handle>, Vec<Handle>) = (self.models)
            .select(request.model.as_deref())
            .into_iter()
            .map(|model| model.queue(request.lane))
            .kmerge()
            .take_while(|place| place.stamp() <= request.up_to)
            .take(request.count)
            .map(|place| place.handle())
            .partition(|handle| {
                let entry = &self.table[*handle];
                request.lane == Lane::Flush && entry.imported && !owns(&entry.key)
            });
        self.park(&unowned, now + IMPORT_RECHECK_MS);
        if handles.is_empty() {
            return Ok(None);
        }

        let lease = self.leases.open(&handles, now + request.lease_ms);
        for handle in &handles {
            let run = self.models[self.table[*handle].model].run;
            self.edit(*handle, |entry| {
                // A retry seals no more, so an outage does not lengthen the list.
                if request.lane == Lane::Flush && entry.sealed(run).is_empty() {
                    entry.open = false;
                }
                let deltas = u16::try_from(entry.sealed(run).len());
                entry.claim = match request.lane {
                    Lane::Load => Claim::Load { lease, tainted: false },
                    Lane::Flush => {
                        let (deltas, tainted) = (deltas.unwrap_or(u16::MAX), deltas.is_err());
                        Claim::Flush { lease, deltas, tainted }
                    }
                };
            });
        }
        let counters = handles
            .iter()
            .map(|handle| &self.table[*handle])
            .map(|entry| (&*entry.key, entry.sealed(self.models[entry.model].run)))
            .collect();
        Ok(Some(Granted {
            token: u64::from(self.leases.prefix) << 32 | u64::from(lease),
            counters,
        }))
    }

    /// Notes that a syncer is ready for the loads of a model, so that readers may wait for them.
    pub fn serve(&mut self, request: &LeaseRequest, now: Ms) -> Result<(), Error> {
        if let (Lane::Load, Some(name)) = (request.lane, &request.model) {
            let model = self.admit_model(name, now)?;
            let model = &mut self.models[model];
            model.served_until = now + SERVED_MS;
            if model.loads.is_empty() {
                model.timeouts = 0;
            }
        }
        Ok(())
    }

    pub fn has_work(&self, request: &LeaseRequest) -> bool {
        let models = self.models.select(request.model.as_deref());
        models
            .iter()
            .filter_map(|m| m.queue(request.lane).first())
            .any(|p| p.stamp() <= request.up_to)
    }

    /// Drops a counter's leased deltas. `column` is its value after they were applied.
    /// Returns false, and changes nothing, unless the counter is in that live lease.
    pub fn ack(
        &mut self,
        token: LeaseToken,
        key: &[u8],
        slot: &mut impl Slot,
        column: Column,
        now: Ms,
    ) -> Result<bool, Error> {
        self.lapse_holds(key, slot, now)?;
        let Some((handle, Claim::Flush { deltas, tainted, .. })) = self.member(token, key, now)
        else {
            return Ok(false);
        };
        let settled = self.table[handle].deltas.iter().take(usize::from(deltas));
        let ops: Ops = settled.map(|delta| Op::DropDelta(delta.id)).collect();
        self.stats.settled += u64::from(deltas);
        // ACK names no key to the cluster, so it must not create one: the slot may have moved.
        if tainted || column == Column::Cold || slot.cached().is_none() {
            self.forget(key, slot, ops, now)?;
        } else {
            self.cache(key, slot, ops, column, now)?;
        }
        Ok(true)
    }

    /// Ends a counter's load. `column` is its value without the leased deltas. Unless it is to be
    /// stored, only the waiting readers get it. Returns whether the value was used.
    pub fn fill(
        &mut self,
        token: LeaseToken,
        key: &[u8],
        slot: &mut impl Slot,
        column: Column,
        store: bool,
        now: Ms,
    ) -> Result<bool, Error> {
        self.lapse_holds(key, slot, now)?;
        let Some((handle, Claim::Load { tainted, .. })) = self.member(token, key, now) else {
            return Ok(false);
        };
        self.models[self.table[handle].model].timeouts = 0;
        if !tainted && store {
            self.cache(key, slot, Ops::new(), column, now)?;
        } else if !tainted {
            let view = View { column, pending: self.table[handle].pending(), stale: false };
            self.end_load(handle, view.value());
        }
        self.edit(handle, |entry| entry.claim = Claim::Free);
        Ok(!tainted)
    }

    /// Gives back the named counters of a lease, or without names all that are left. Deltas become available
    /// again after `delay_ms`; the readers of a load get nil. Returns how many were given back.
    pub fn nack(&mut self, token: LeaseToken, keys: &[&[u8]], delay_ms: Ms, now: Ms) -> usize {
        let handles: Vec<Handle> = match keys {
            [_, ..] => {
                let members = keys.iter().filter_map(|key| self.member(token, key, now));
                members.map(|(handle, _)| handle).sorted().dedup().collect()
            }
            [] => self.leases.check(token, now).map_or(Vec::new(), |id| self.members(id)),
        };
        let is_flush = |handle: &Handle| matches!(self.table[*handle].claim, Claim::Flush { .. });
        if delay_ms > 0 && handles.iter().all(is_flush) {
            self.park(&handles, now + delay_ms);
            return handles.len();
        }
        for handle in &handles {
            if let Claim::Load { .. } = self.table[*handle].claim {
                self.end_load(*handle, None);
            }
            self.edit(*handle, |entry| entry.claim = Claim::Free);
        }
        handles.len()
    }

    /// Takes back whole leases whose time is up, until about `budget` counters are free.
    pub(super) fn lapse_leases(&mut self, now: Ms, budget: usize) {
        let mut freed = 0;
        while freed < budget
            && let Some(&(until, id)) = self.leases.by_expiry.first()
            && until <= now
        {
            self.leases.by_expiry.pop_first();
            for handle in self.members(id) {
                self.stats.lapsed +=
                    u64::from(!matches!(self.table[handle].claim, Claim::Parked { .. }));
                self.edit(handle, |entry| entry.claim = Claim::Free);
                freed += 1;
            }
        }
    }

    fn park(&mut self, handles: &[Handle], until: Ms) {
        if !handles.is_empty() {
            let lease = self.leases.open(handles, until);
            for handle in handles {
                self.edit(*handle, |entry| entry.claim = Claim::Parked { lease });
            }
        }
    }

    fn member(&self, token: LeaseToken, key: &[u8], now: Ms) -> Option<(Handle, Claim)> {
        let handle = self.table.find(key)?;
        let claim = self.table[handle].claim;
        (claim.lease()? == self.leases.check(token, now)?).then_some((handle, claim))
    }

    fn members(&self, id: LeaseId) -> Vec<Handle> {
        let joined = self.leases.live.get(&id).map_or(&[][..], |lease| &lease.joined);
        let stayed = |h: &Handle| self.table.get(*h).is_some_and(|e| e.claim.lease() == Some(id));
        joined.iter().copied().filter(stayed).collect()
    }
}
