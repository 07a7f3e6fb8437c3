//! DRAIN and LOAD: handing counters to a syncer, under a lease.

use std::rc::Rc;

use itertools::Itertools;

use super::entry::{Flush, Load, Seal};
use super::ids::Handle;
use super::key::has_long_id;
use super::{Database, Delta, Error, LeaseToken, Ms, State, Trust};

/// How long after its last LOAD a syncer still counts as serving a model. Longer than the slowest
/// cron period, because the cron renews it for a syncer that is blocked in LOAD.
const SERVED_MS: Ms = 1_500;
/// How long a counter is kept from DRAIN while its slot is imported, unless the import ends sooner.
const IMPORT_PARK_MS: Ms = 3_600_000;
/// Deltas and holds that a lease may cover beyond two per counter. It bounds DRAIN's and ACK's work.
const SPARE_WORK: usize = 4_096;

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

pub struct Granted<'a> {
    pub token: LeaseToken,
    /// Each counter's key and sealed deltas.
    pub counters: Vec<(&'a [u8], &'a [Delta])>,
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
        self.leases.set_database(lease, request.database.clone());
        for handle in &handles {
            let entry = &self.table[*handle];
            let sealed = self.models[entry.model].sealed_deltas(entry).len();
            self.edit(*handle, |entry| {
                if request.lane == Lane::Load {
                    entry.rare().load = Some(Load { lease, trust: Trust::Fresh });
                    return;
                }
                // A retry hands out the sealed deltas again and leaves the open one open. So a
                // counter has at most two deltas, however long an outage lasts.
                if sealed == 0 {
                    entry.last_delta = Seal::Sealed;
                }
                // An entry can note 65,535 leased deltas. The value of a flush that wrote more is no use.
                entry.flush = match u16::try_from(sealed.max(1)) {
                    Ok(deltas) => Flush::Leased { lease, deltas, trust: Trust::Fresh },
                    Err(_) => Flush::Leased { lease, deltas: u16::MAX, trust: Trust::Void },
                };
            });
        }
        let counters = handles
            .iter()
            .map(|handle| &self.table[*handle])
            .map(|entry| (&*entry.key, self.models[entry.model].sealed_deltas(entry)))
            .collect();
        Ok(Some(Granted { token: self.leases.token(lease), counters }))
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
}
