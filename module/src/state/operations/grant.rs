//! This module implements DRAIN, which hands counters to a syncer for a flush, and LOAD, which
//! hands them over for a load. Both grant a lease, which reserves the counters for a limited time.

use std::rc::Rc;

use itertools::Itertools;

use crate::compat;
use crate::state::containers::model::Model;
use crate::state::containers::queue::Place;
use crate::state::counter::entry::{Entry, Flush, Load, Seal};
use crate::state::{
    Database, Error, Handle, LeaseId, LeaseToken, MarkedDelta, Ms, Result, State, Trust, quoted,
    shown,
};

/// For this long after a syncer's last LOAD command, the module assumes that the syncer still loads
/// the model's counters. While a syncer is blocked in LOAD, Redis's periodic timer renews that
/// time. So this must be longer than the timer's longest interval.
const SERVED_MS: Ms = 1_500;
/// How long a counter is withheld from flushes while its cluster slot is being imported. The wait
/// ends sooner if the import does.
const IMPORT_PARK_MS: Ms = 3_600_000;
/// How long a counter is withheld from flushes after a syncer had to skip it, because the ACL key
/// patterns of the syncer's Redis user do not cover it.
const FORBIDDEN_PARK_MS: Ms = 1_000;
/// A limit on the work of one lease (a batch of counters that is handed to a syncer). Each
/// counter's deltas and holds (notices of an SQL write) count towards the limit, except for its
/// first two. Once the limit is reached, the lease takes no more counters. That keeps the commands
/// DRAIN and ACK short.
pub(super) const SPARE_WORK: usize = 4_096;

/// Returns how many deltas and holds (notices of an SQL write) a counter has beyond the first two.
/// [`SPARE_WORK`] limits the sum of these numbers in one batch for a syncer.
pub(super) fn extra_work_of(entry: &Entry) -> usize {
    entry.handlers().saturating_sub(2)
}

/// The purpose of a lease, which reserves counters for a syncer. The command DRAIN grants leases
/// for a flush, and the command LOAD grants leases for a load.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LeaseKind {
    Flush,
    Load,
}

/// How the waiting counters are chosen for a lease (a batch that is reserved for one syncer).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Take {
    /// The lease takes the oldest counters that no other lease has reserved. Loads always use this
    /// choice.
    Counters,
    /// The lease takes all dirty counters of a table row together, or none of them. See
    /// `take_rows`.
    Rows,
    /// The lease takes the oldest dirty counters, even if other leases have reserved them. See
    /// `take_all`.
    All,
}

/// The models whose counters a syncer asks for.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Selection {
    /// The syncer takes counters of any model, and one batch may mix models.
    All,
    One(Box<[u8]>),
    /// The syncer takes counters of the listed models, but of only one model per batch. That is the
    /// model whose counter has waited longest.
    OneOf(Vec<Box<[u8]>>),
}

impl Selection {
    /// Returns the models that the syncer has asked for by name. The list is empty if the syncer
    /// takes any model.
    pub fn named(&self) -> &[Box<[u8]>] {
        match self {
            Self::All => &[],
            Self::One(model) => std::slice::from_ref(model),
            Self::OneOf(models) => models,
        }
    }

    pub fn includes(&self, model: &[u8]) -> bool {
        *self == Self::All || self.named().iter().any(|name| **name == *model)
    }
}

/// The models and keys that a syncer may touch, according to the ACL key patterns of its user.
pub trait Permits {
    /// Returns whether the syncer may touch any counter of the model.
    fn model(&mut self, state: &State, model: &[u8]) -> bool;
    fn key(&mut self, key: &[u8]) -> bool;
}

/// The [`Permits`] of a user who may touch every key.
pub struct Unrestricted;

impl Permits for Unrestricted {
    fn model(&mut self, _: &State, _: &[u8]) -> bool {
        true
    }

    fn key(&mut self, _: &[u8]) -> bool {
        true
    }
}

/// The arguments of DRAIN or LOAD, the commands by which a syncer asks for counters to flush or to
/// load.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct LeaseRequest {
    pub kind: LeaseKind,
    pub models: Selection,
    pub take: Take,
    pub count: usize,
    pub lease_ms: Ms,
    /// A counter is handed out only if its oldest delta was created no later than this mark (a
    /// time, roughly in Unix microseconds).
    pub up_to: u64,
    /// The name of the requesting syncer. Reports show it for counters whose flush is failing or
    /// hanging.
    pub lessee: Rc<[u8]>,
    /// The syncer's database. Each model that is named in `models` must belong to this database.
    pub database: Option<Database>,
    /// Whether to reply with one string, in the format of `counter_protocol::packed`.
    pub is_packed: bool,
}

/// A batch of counters that has just been leased to (reserved for) a syncer, as the reply to DRAIN
/// or LOAD lists it.
pub struct Granted<'a> {
    pub token: LeaseToken,
    /// Each counter's key, and those of its deltas whose amounts are final.
    pub counters: Vec<(&'a [u8], &'a [MarkedDelta])>,
}

impl State {
    /// Reserves for a syncer the counters that have waited longest for a flush or a load. Returns
    /// `None` if no counter is waiting.
    pub fn lease(
        &mut self,
        request: &LeaseRequest,
        permits: &mut impl Permits,
        now: Ms,
    ) -> Result<Option<Granted<'_>>> {
        if let Some(model) = request.models.named().iter().find(|m| !permits.model(self, m)) {
            return Err(Error::Forbidden("model", quoted(&shown(model))));
        }
        self.lapse_leases(now, request.count);
        self.serve(request, now)?;
        let handles = match request.take {
            Take::Counters => {
                let handles = self.oldest(request, permits);
                self.set_aside(handles, request.kind, permits, now)
            }
            Take::Rows => self.take_rows(request, permits, now),
            Take::All => self.take_all(request, permits),
        };
        if handles.is_empty() {
            return Ok(None);
        }

        let lease = self.leases.open(&handles, Some(request), now, request.lease_ms);
        for &handle in &handles {
            if request.kind == LeaseKind::Flush {
                self.join_flush(handle, lease);
            } else {
                let load = Load { lease, trust: Trust::Fresh };
                self.edit(handle, |entry| entry.rare().load = Some(load));
            }
        }
        let counters = handles
            .iter()
            .map(|handle| &self.table[*handle])
            .map(|entry| (&*entry.key, self.models[entry.model].sealed_deltas(entry)))
            .collect();
        Ok(Some(Granted { token: self.leases.token(lease), counters }))
    }

    /// Adds a counter to a lease (a batch reserved for one syncer) for a flush. The lease covers
    /// the counter's sealed deltas, those whose amounts are final. If the counter has no sealed
    /// delta, its one growing delta is sealed now.
    fn join_flush(&mut self, handle: Handle, lease: LeaseId) {
        let entry = &mut self.table[handle];
        let sealed = self.models[entry.model].sealed_deltas(entry).len();
        // If the counter has sealed (final) deltas already, only those are handed out, and its
        // newest delta may go on growing. So retries start no new deltas, and a counter has at most
        // two, however long an outage lasts.
        if sealed == 0 {
            entry.last_delta = Seal::Sealed;
        }
        // The count of handed-out deltas is a `u16`, so it ends at 65,535. If a flush writes more,
        // the rest stay pending although the column includes them. Reads would count those twice,
        // so the column value that the syncer reports must not be cached.
        let flush = match u16::try_from(sealed.max(1)) {
            Ok(deltas) => Flush::Leased { lease, deltas, trust: Trust::Fresh },
            Err(_) => Flush::Leased { lease, deltas: u16::MAX, trust: Trust::Void },
        };
        self.edit(handle, |entry| entry.flush = flush);
    }

    /// Returns the queue items of the counters that wait for the flush or load that `request` asks
    /// for, oldest first.
    pub(super) fn queued<P: Permits>(
        &self,
        request: &LeaseRequest,
        permits: &mut P,
    ) -> impl Iterator<Item = Place> + use<'_, P> {
        let mut models = self.selected(&request.models);
        models.retain(|model| !model.queue(request.kind).is_empty());
        match request.models {
            Selection::All => models.retain(|model| permits.model(self, &model.name)),
            Selection::One(_) => {}
            Selection::OneOf(_) => {
                models.sort_by_key(|model| model.queue(request.kind).first());
                models.truncate(1);
            }
        }
        models.into_iter().map(|model| model.queue(request.kind).iter()).kmerge()
    }

    /// Returns the counters that have waited longest, as many as fit in one batch for a syncer.
    fn oldest(&self, request: &LeaseRequest, permits: &mut impl Permits) -> Vec<Handle> {
        let (mut handles, mut first_key, mut extra_work) = (Vec::new(), None, 0);
        for place in self.queued(request, permits).take(request.count) {
            let entry = &self.table[place.handle()];
            let first_key = first_key.get_or_insert(&entry.key);
            if place.order() > request.up_to
                || extra_work >= SPARE_WORK
                || !compat::may_share_lease(request, first_key, &entry.key)
            {
                break;
            }
            handles.push(place.handle());
            extra_work += extra_work_of(entry);
        }
        handles
    }

    /// Takes out of the queue those counters in `handles` that the syncer cannot have now, so that
    /// they delay no others. These are counters that its ACL forbids and, for a flush, counters
    /// whose slot is being imported. Returns the remaining counters.
    pub(super) fn set_aside(
        &mut self,
        mut handles: Vec<Handle>,
        kind: LeaseKind,
        permits: &mut impl Permits,
        now: Ms,
    ) -> Vec<Handle> {
        let forbidden = handles.extract_if(.., |h| !permits.key(&self.table[*h].key)).collect_vec();
        if kind == LeaseKind::Load {
            forbidden.into_iter().for_each(|handle| self.give_up_load(handle));
            return handles;
        }
        let cause = "the ACL key patterns of a syncer's user do not cover it";
        self.park_for(cause, &forbidden, FORBIDDEN_PARK_MS, now);
        let importing =
            handles.extract_if(.., |h| self.imports.covers(&self.table[*h].key)).collect_vec();
        let cause = "its slot is being imported by this node";
        let parked = self.park_for(cause, &importing, IMPORT_PARK_MS, now);
        self.leases.awaiting_import.extend(parked);
        handles
    }

    fn park_for(&mut self, cause: &str, handles: &[Handle], ms: Ms, now: Ms) -> Option<LeaseId> {
        let parked = self.park(handles, ms, now)?;
        let cause: Rc<[u8]> = cause.as_bytes().into();
        handles.iter().for_each(|handle| self.note_stuck(*handle, Some(&cause), now));
        Some(parked)
    }

    pub(super) fn selected(&self, selection: &Selection) -> Vec<&Model> {
        match selection {
            Selection::All => self.models.select(None),
            _ => selection.named().iter().flat_map(|name| self.models.select(Some(name))).collect(),
        }
    }

    /// Checks that the requested models belong to the syncer's database. If the syncer asks for
    /// loads, also notes that these models have a syncer, so that readers may wait for their loads.
    pub fn serve(&mut self, request: &LeaseRequest, now: Ms) -> Result {
        let names = request.models.named();
        names.iter().try_for_each(|name| self.fence(name, request.database.as_ref()))?;
        if request.kind == LeaseKind::Flush {
            return Ok(());
        }
        let (mut refusal, mut serves_any) = (None, false);
        for name in names {
            match self.admit_model(name, now) {
                Ok(model) => {
                    let model = &mut self.models[model];
                    model.served_until = now + SERVED_MS;
                    if model.loads.is_empty() {
                        model.timeouts = 0;
                    }
                    serves_any = true;
                }
                Err(error) => refusal = Some(error),
            }
        }
        // The number of models on a node is capped, and the request fails only if the cap has
        // refused all of its models. A refused model has no loads waiting, and must not stop the
        // loads of the other models.
        match refusal {
            Some(error) if !serves_any => Err(error),
            _ => Ok(()),
        }
    }

    pub fn has_work(&self, request: &LeaseRequest) -> bool {
        let oldest = |model: &Model| match request.take {
            Take::Counters | Take::Rows => model.queue(request.kind).first().map(Place::order),
            Take::All => model.oldest(),
        };
        let models = self.selected(&request.models);
        models.iter().any(|model| oldest(model).is_some_and(|order| order <= request.up_to))
    }
}
