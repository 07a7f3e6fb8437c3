//! Leases: handing counters to a syncer, and settling or taking them back.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use itertools::Itertools;

use super::effect::Ops;
use super::entry::{Claim, Entry, Load};
use super::key::has_long_id;
use super::table::Handle;
use super::{Column, Database, Delta, DeltaId, Error, Ms, Op, Slot, State, View};

/// How long after its last LOAD a syncer still counts as serving a model. Longer than the slowest
/// cron period, because the cron renews it for a syncer that is blocked in LOAD.
const SERVED_MS: Ms = 1_500;
/// The end of the import frees them sooner.
const IMPORT_PARK_MS: Ms = 3_600_000;
/// A counter that stays in one flush lease for this long is in trouble.
const SLOW_LEASE_MS: Ms = 1_000;
/// Deltas and holds that a lease may cover beyond two per counter. It bounds DRAIN's and ACK's work.
const SPARE_WORK: usize = 4_096;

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
    /// Who is asking, for the list of stuck counters.
    pub holder: Rc<[u8]>,
    /// Where the deltas will go, or the values come from. It goes with a `model`.
    pub database: Option<Database>,
    /// The reply is to be one string. See `commands::packed`.
    pub is_packed: bool,
}

/// What a syncer gives back unsettled.
#[derive(Debug, Default)]
pub struct Refusal<'a> {
    /// None for all that are left in the lease.
    pub keys: Vec<&'a [u8]>,
    /// How long their deltas are kept from DRAIN.
    pub delay_ms: Ms,
    /// Why, for the list of stuck counters.
    pub cause: Option<&'a [u8]>,
}

/// What a syncer says of a counter whose leased deltas it has settled.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Answer {
    /// The column, as it was read with the deltas in it.
    Read(Column),
    /// The deltas were added to the column, which was not read.
    Added,
}

pub struct Granted<'a> {
    pub token: LeaseToken,
    /// Each counter's key and sealed deltas.
    pub counters: Vec<(&'a [u8], &'a [Delta])>,
}

struct Lease {
    since: Ms,
    until: Ms,
    /// Who is flushing. `None` for a load, and for counters that are parked.
    holder: Option<Rc<[u8]>>,
    /// Where its deltas go, if the holder has said so.
    database: Option<Database>,
    /// Whether one of its deltas has become a witness yet.
    has_witness: bool,
    /// Who joined. An entry is still a member only if it says so itself.
    joined: Vec<Handle>,
    members: usize,
}

pub(super) struct Leases {
    prefix: u32,
    last: LeaseId,
    live: BTreeMap<LeaseId, Lease>,
    by_expiry: BTreeSet<(Ms, LeaseId)>,
    /// The flush leases that have not been found slow yet, by their start.
    young: BTreeSet<(Ms, LeaseId)>,
    /// Groups of this node's own dirty counters whose slots it is importing.
    awaiting_import: BTreeSet<LeaseId>,
}

impl Leases {
    pub fn new(random: u64) -> Self {
        let (prefix, last) = ((random >> 32) as u32, random as LeaseId);
        Self {
            prefix,
            last,
            live: BTreeMap::new(),
            by_expiry: BTreeSet::new(),
            young: BTreeSet::new(),
            awaiting_import: BTreeSet::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.live.len()
    }

    pub fn holder(&self, id: LeaseId) -> Option<&[u8]> {
        self.live.get(&id)?.holder.as_deref()
    }

    fn open(&mut self, joined: &[Handle], holder: Option<Rc<[u8]>>, since: Ms, ms: Ms) -> LeaseId {
        self.last = self.last.wrapping_add(1);
        self.young.extend(holder.is_some().then_some((since, self.last)));
        let (until, members) = (since + ms, joined.len());
        self.live.insert(
            self.last,
            Lease {
                since,
                until,
                holder,
                database: None,
                has_witness: false,
                joined: joined.to_vec(),
                members,
            },
        );
        self.by_expiry.insert((until, self.last));
        self.last
    }

    pub fn leave(&mut self, id: LeaseId) {
        let Some(lease) = self.live.get_mut(&id) else { return };
        lease.members -= 1;
        if lease.members == 0 {
            self.by_expiry.remove(&(lease.until, id));
            self.young.remove(&(lease.since, id));
            self.awaiting_import.remove(&id);
            self.live.remove(&id);
        }
    }

    /// Makes the groups that wait for an import due to lapse.
    pub fn end_import(&mut self) {
        for id in std::mem::take(&mut self.awaiting_import) {
            if let Some(lease) = self.live.get_mut(&id) {
                self.by_expiry.remove(&(std::mem::take(&mut lease.until), id));
                self.by_expiry.insert((lease.until, id));
            }
        }
    }

    /// The database of a lease, if the ACK that is under way is its first or its last.
    fn witnessing(&mut self, id: LeaseId) -> Option<Database> {
        let lease = self.live.get_mut(&id)?;
        let is_first = !std::mem::replace(&mut lease.has_witness, true);
        lease.database.as_ref().filter(|_| is_first || lease.members == 1).cloned()
    }

    /// The fence: a token opens only a lease of this node that has not lapsed.
    fn check(&self, token: LeaseToken, now: Ms) -> Option<LeaseId> {
        let id = token as LeaseId;
        ((token >> 32) as u32 == self.prefix && self.live.get(&id)?.until > now).then_some(id)
    }
}

impl State {
    /// Leases the oldest counters of a lane.
    pub fn lease(&mut self, request: &LeaseRequest, now: Ms) -> Result<Option<Granted<'_>>, Error> {
        self.lapse_leases(now, request.count);
        self.serve(request, now)?;
        let mut spare = SPARE_WORK as isize;
        // A syncer that names no database may be too old to read a long id, and would then fail the
        // whole lease. So long ids get leases of their own.
        let mut first_is_long = None;
        let (importing, handles): (Vec<Handle>, Vec<Handle>) = (self.models)
            .select(request.model.as_deref())
            .into_iter()
            .map(|model| model.queue(request.lane).iter())
            .kmerge()
            .take_while(|place| place.stamp() <= request.up_to)
            .take(request.count)
            .map(|place| place.handle())
            .take_while(|handle| {
                let is_long = request.database.is_none() && has_long_id(&self.table[*handle].key);
                *first_is_long.get_or_insert(is_long) == is_long
            })
            .take_while_inclusive(|handle| {
                spare -= self.table[*handle].handlers().saturating_sub(2) as isize;
                spare > 0
            })
            .partition(|handle| {
                request.lane == Lane::Flush && self.imports.covers(&self.table[*handle].key)
            });
        let parked = self.park(&importing, IMPORT_PARK_MS, now);
        self.leases.awaiting_import.extend(parked);
        if !importing.is_empty() {
            let cause: Rc<[u8]> = Rc::from(&b"its slot is being imported by this node"[..]);
            importing.iter().for_each(|handle| self.note_trouble(*handle, Some(&cause), now));
        }
        if handles.is_empty() {
            return Ok(None);
        }

        let holder = (request.lane == Lane::Flush).then(|| Rc::clone(&request.holder));
        let lease = self.leases.open(&handles, holder, now, request.lease_ms);
        if let Some(opened) = self.leases.live.get_mut(&lease) {
            opened.database.clone_from(&request.database);
        }
        for handle in &handles {
            let entry = &self.table[*handle];
            let sealed = entry.sealed(&self.models[entry.model]).len();
            self.edit(*handle, |entry| {
                if request.lane == Lane::Load {
                    entry.rare().load = Some(Load { lease, tainted: false });
                    return;
                }
                // A retry seals no more, so an outage does not lengthen the list.
                let seals = sealed == 0;
                entry.open &= !seals;
                let deltas = u16::try_from(sealed + usize::from(seals));
                let (deltas, tainted) = (deltas.unwrap_or(u16::MAX), deltas.is_err());
                entry.claim = Claim::Flush { lease, deltas, tainted };
            });
        }
        let counters = handles
            .iter()
            .map(|handle| &self.table[*handle])
            .map(|entry| (&*entry.key, entry.sealed(&self.models[entry.model])))
            .collect();
        Ok(Some(Granted {
            token: u64::from(self.leases.prefix) << 32 | u64::from(lease),
            counters,
        }))
    }

    /// Notes that a syncer is ready for the loads of a model, so that readers may wait for them.
    pub fn serve(&mut self, request: &LeaseRequest, now: Ms) -> Result<(), Error> {
        if let Some(name) = &request.model {
            self.fence(name, request.database.as_ref())?;
        }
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

    /// The key at a position of a live flush lease's reply, if its counter is still in that lease.
    pub fn leased_key(&self, token: LeaseToken, position: usize, now: Ms) -> Option<&[u8]> {
        let lease = self.leases.check(token, now)?;
        let entry = self.table.get(*self.leases.live.get(&lease)?.joined.get(position)?)?;
        (entry.claim.lease() == Some(lease)).then_some(&entry.key)
    }

    /// Drops a counter's leased deltas. Returns false, and changes nothing, unless the counter is in
    /// that live lease.
    pub fn ack(
        &mut self,
        token: LeaseToken,
        key: &[u8],
        slot: &mut impl Slot,
        answer: Answer,
        now: Ms,
    ) -> Result<bool, Error> {
        self.lapse_holds(key, slot, now)?;
        let Some(handle) = self.table.find(key) else { return Ok(false) };
        let Claim::Flush { lease, deltas, tainted } = self.table[handle].claim else {
            return Ok(false);
        };
        // During an import, replicas take every change to the key for the exporting node's.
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
        // ACK names no key to the cluster, so it must not create one: the slot may have moved.
        match (answer, slot.cached().filter(|_| !tainted)) {
            (Answer::Read(Column::Cold), _) | (_, None) => self.forget(key, slot, ops, now)?,
            (Answer::Read(column), _) => self.cache(Some(handle), key, slot, ops, column, now)?,
            // The deltas move into the cached value, which is as old and as trusted as it was.
            (Answer::Added, Some(cached)) => {
                let column = match self.trusted(Some(&self.table[handle]), cached) {
                    Column::Value(old) => i64::try_from(i128::from(old) + added).ok(),
                    Column::Cold | Column::Missing => None,
                };
                let column = column.map_or(Column::Cold, Column::Value);
                self.commit_to(Some(handle), key, slot, ops, Some(column), now)?;
            }
        }
        Ok(true)
    }

    /// Ends a counter's load. `column` is its value without the leased deltas. Unless it is to be
    /// stored, only the waiting readers get it, and the key is left cold. Returns whether the value
    /// was used.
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
        let Some(handle) = self.table.find(key) else { return Ok(false) };
        let live = |load: &Load| self.leases.check(token, now) == Some(load.lease);
        let Some(Load { lease, tainted }) = self.table[handle].load().filter(live) else {
            return Ok(false);
        };
        self.models[self.table[handle].model].timeouts = 0;
        if !tainted && store {
            self.cache(Some(handle), key, slot, Ops::new(), column, now)?;
        } else if !tainted {
            self.end_load(handle, View::fresh(column, self.table[handle].pending()).value());
            if slot.cached().is_some_and(|cached| cached.column() != Column::Cold) {
                self.forget(key, slot, Ops::new(), now)?;
            }
        }
        self.edit(handle, |entry| entry.leave(lease));
        Ok(!tainted)
    }

    /// Takes back counters of a lease, and returns how many. The readers of a load get nil.
    pub fn nack(&mut self, token: LeaseToken, refusal: &Refusal, now: Ms) -> usize {
        let Some(lease) = self.leases.check(token, now) else { return 0 };
        let handles: Vec<Handle> = match refusal.keys.as_slice() {
            [] => self.members(lease),
            keys => {
                let named = keys.iter().filter_map(|key| self.table.find(key)).sorted().dedup();
                named.filter(|handle| is_in(&self.table[*handle], lease)).collect()
            }
        };
        let is_flush =
            handles.iter().all(|handle| self.table[*handle].claim.lease() == Some(lease));
        if let Some(cause) = refusal.cause.filter(|_| is_flush).map(Rc::from) {
            handles.iter().for_each(|handle| self.note_trouble(*handle, Some(&cause), now));
        }
        if is_flush && refusal.delay_ms > 0 {
            self.park(&handles, refusal.delay_ms, now);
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

    /// Takes back whole leases whose time is up, until about `budget` counters are free.
    pub(super) fn lapse_leases(&mut self, now: Ms, budget: usize) {
        let mut freed = 0;
        while freed < budget
            && let Some(&(until, id)) = self.leases.by_expiry.first()
            && until <= now
        {
            self.leases.by_expiry.pop_first();
            // A lease that is ended early, as by a change of role, is not its holder's fault.
            let holder = self.leases.holder(id).filter(|_| now < Ms::MAX);
            let cause: Option<Rc<[u8]>> =
                holder.map(|holder| [b"the lease of ", holder, b" lapsed"].concat().into());
            for handle in self.members(id) {
                self.stats.lapsed +=
                    u64::from(self.table[handle].claim != Claim::Parked { lease: id });
                let is_explained = self.table[handle].trouble().is_some_and(|t| t.cause.is_some());
                if cause.is_some() && !is_explained {
                    self.note_trouble(handle, cause.as_ref(), now);
                }
                self.edit(handle, |entry| entry.leave(id));
                freed += 1;
            }
        }
    }

    /// Notes the trouble of about `budget` counters whose flush is taking long.
    pub(super) fn note_slow_leases(&mut self, now: Ms, budget: usize) {
        let mut noted = 0;
        while noted < budget
            && let Some(&(since, id)) = self.leases.young.first()
            && since + SLOW_LEASE_MS <= now
        {
            self.leases.young.pop_first();
            for handle in self.members(id) {
                self.note_trouble(handle, None, since);
                noted += 1;
            }
        }
    }

    fn park(&mut self, handles: &[Handle], ms: Ms, now: Ms) -> Option<LeaseId> {
        let lease = (!handles.is_empty()).then(|| self.leases.open(handles, None, now, ms))?;
        for handle in handles {
            self.edit(*handle, |entry| entry.claim = Claim::Parked { lease });
        }
        Some(lease)
    }

    fn members(&self, id: LeaseId) -> Vec<Handle> {
        let joined = self.leases.live.get(&id).map_or(&[][..], |lease| &lease.joined);
        let stayed =
            |handle: &Handle| self.table.get(*handle).is_some_and(|entry| is_in(entry, id));
        joined.iter().copied().filter(stayed).collect()
    }
}

fn is_in(entry: &Entry, lease: LeaseId) -> bool {
    entry.claim.lease() == Some(lease) || entry.load().is_some_and(|load| load.lease == lease)
}
