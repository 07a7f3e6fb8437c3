//! This module implements DRAIN and LOAD, which hand counters to a syncer under a lease.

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

/// How long after its last LOAD a syncer still counts as serving a model. This must exceed the
/// slowest cron period, because the cron renews the time for a syncer that is blocked in LOAD.
const SERVED_MS: Ms = 1_500;
/// How long a counter is kept from DRAIN while its slot is imported, unless the import ends sooner.
const IMPORT_PARK_MS: Ms = 3_600_000;
/// How long a counter is kept from DRAIN after a syncer has come across it whose ACL patterns do
/// not cover it.
const FORBIDDEN_PARK_MS: Ms = 1_000;
/// A lease takes no more counters once their deltas and holds, not counting the first two of each
/// counter, add up to this number. That bounds the work of DRAIN and ACK.
pub(super) const SPARE_WORK: usize = 4_096;

/// Returns how much of a lease's [`SPARE_WORK`] a counter uses.
pub(super) fn extra_work_of(entry: &Entry) -> usize {
    entry.handlers().saturating_sub(2)
}

/// What a lease is for: DRAIN grants leases for a flush, and LOAD grants leases for a load.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LeaseKind {
    Flush,
    Load,
}

/// Which of the waiting counters a lease takes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Take {
    /// The lease takes the oldest counters that are in no lease. LOAD knows only this way.
    Counters,
    /// The lease takes whole rows. See `take_rows`.
    Rows,
    /// The lease takes the oldest dirty counters, even out of other leases. See `take_all`.
    All,
}

/// The models whose counters a syncer asks for.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Selection {
    /// The syncer takes counters of any model, and a lease may mix models.
    All,
    One(Box<[u8]>),
    /// The syncer takes these models, but one per lease: the model whose counter has waited
    /// longest.
    OneOf(Vec<Box<[u8]>>),
}

impl Selection {
    /// Returns the models that the syncer has named. `All` names none.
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

/// The arguments of a DRAIN or a LOAD.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct LeaseRequest {
    pub kind: LeaseKind,
    pub models: Selection,
    pub take: Take,
    pub count: usize,
    pub lease_ms: Ms,
    /// The lease takes only counters whose oldest delta is no newer than this mark.
    pub up_to: u64,
    /// The name of the syncer that asks, which is shown in the list of stuck counters.
    pub lessee: Rc<[u8]>,
    /// The syncer's database, which must match the binding of each model that `models` names.
    pub database: Option<Database>,
    /// Whether to reply with one string, in the format of `counter_protocol::packed`.
    pub is_packed: bool,
}

/// A lease that has just been granted, as the reply to DRAIN or LOAD lists it.
pub struct Granted<'a> {
    pub token: LeaseToken,
    /// Each counter's key and sealed deltas.
    pub counters: Vec<(&'a [u8], &'a [MarkedDelta])>,
}

impl State {
    /// Leases the counters that have waited longest for a flush or a load. Returns `None` if none
    /// waits.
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

    /// Puts a counter in a flush lease. The lease covers the counter's sealed deltas, those whose
    /// amounts are final. If there are none, the delta that is still growing is sealed for it.
    fn join_flush(&mut self, handle: Handle, lease: LeaseId) {
        let entry = &mut self.table[handle];
        let sealed = self.models[entry.model].sealed_deltas(entry).len();
        // A retry hands out the sealed deltas again and leaves the open delta open. So a counter
        // has at most two deltas, however long an outage lasts.
        if sealed == 0 {
            entry.last_delta = Seal::Sealed;
        }
        // An entry can note only 65,535 leased deltas. If a flush writes more, some stay pending
        // although the column includes them, so the ACK's value must not be cached.
        let flush = match u16::try_from(sealed.max(1)) {
            Ok(deltas) => Flush::Leased { lease, deltas, trust: Trust::Fresh },
            Err(_) => Flush::Leased { lease, deltas: u16::MAX, trust: Trust::Void },
        };
        self.edit(handle, |entry| entry.flush = flush);
    }

    /// Returns the places of the counters that wait for such a lease, oldest first.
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

    /// Returns the counters that have waited longest, as many as fit in one lease.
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

    /// Takes the counters that cannot be leased now out of their queue, so that they delay no
    /// others. Returns the remaining counters.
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

    /// Checks a syncer's database against its models' bindings. For a LOAD, also notes that the
    /// models are served, so that readers may wait for their loads.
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
        // The request fails only if no model found room under the cap. A model without room has no
        // loads, and must not stop the loads of the other models.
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
