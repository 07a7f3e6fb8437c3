//! This module keeps a node's leases. A lease reserves some counters for a while, usually for one
//! syncer to flush or load. `operations::grant` starts leases, and `operations::settle` takes
//! counters out of them.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use crate::state::{Database, Handle, LeaseId, LeaseKind, LeaseRequest, Ms};

/// The number by which a syncer refers to a lease (its temporary right to flush or load some
/// counters). It is the lease's id with a prefix that the node draws at random when it starts. So a
/// token from one node matches no lease on another.
pub type LeaseToken = u64;

/// A group of counters that is reserved until a set time. Usually a syncer has reserved them for
/// one flush or one load. Otherwise they are *parked*: the lease belongs to no syncer, and only
/// keeps them from being flushed.
#[derive(Default)]
struct Lease {
    since: Ms,
    until: Ms,
    /// The name of the syncer that is flushing these counters. It is `None` if the counters are
    /// reserved for a load, or only to keep them from being flushed.
    lessee: Option<Rc<[u8]>>,
    /// The database into which the syncer is flushing these counters, if the syncer has named it.
    database: Option<Database>,
    /// Whether a delta flushed under this lease has been chosen as a witness yet. A witness is the
    /// id of a recently flushed delta, which the node keeps to detect a stale copy of the database.
    has_witness: bool,
    /// The counters that this lease (reservation) began with, in the order in which they were sent
    /// to the syncer. A counter stays in this list after it has left the lease. Only the counter's
    /// own `Entry` tells whether it is still a member.
    joined: Vec<Handle>,
    members: usize,
}

/// All current leases of a node, with indexes that find them by expiry, age and purpose. A lease
/// reserves some counters for a while, usually for one syncer to flush or load.
#[derive(Default)]
pub(crate) struct Leases {
    prefix: u32,
    last: LeaseId,
    live: BTreeMap<LeaseId, Lease>,
    pub by_expiry: BTreeSet<(Ms, LeaseId)>,
    /// The leases (reservations of counters) for flushes in progress, ordered by start time. When a
    /// flush takes too long, its lease leaves this set and its counters are reported as stuck.
    pub young: BTreeSet<(Ms, LeaseId)>,
    /// The leases (reservations of counters) that belong to no syncer, and only keep this node's
    /// own dirty counters from being flushed while the node imports their cluster slots.
    pub awaiting_import: BTreeSet<LeaseId>,
    /// The leases (reservations of counters) that syncers have taken with `COUNTER.LOAD`, in order
    /// to load those counters.
    loading: BTreeSet<LeaseId>,
    /// Pairs of a busy counter and a lease (a reservation of counters). A row's counters are
    /// flushed together, so while one of them is being flushed or loaded, the others must wait. The
    /// lease holds them back until the busy counter is done.
    waits: BTreeSet<(Handle, LeaseId)>,
}

impl Leases {
    pub fn new(random: u64) -> Self {
        Self { prefix: (random >> 32) as u32, last: random as LeaseId, ..Self::default() }
    }

    pub fn len(&self) -> usize {
        self.live.len()
    }

    pub fn lessee(&self, id: LeaseId) -> Option<&[u8]> {
        self.live.get(&id)?.lessee.as_deref()
    }

    /// Starts a lease, which reserves the counters in `joined` for `ms` milliseconds. If `request`
    /// is `None`, no syncer gets the lease, and it only keeps the counters from being flushed.
    pub fn open(
        &mut self,
        joined: &[Handle],
        request: Option<&LeaseRequest>,
        now: Ms,
        ms: Ms,
    ) -> LeaseId {
        self.last = self.last.wrapping_add(1);
        let (id, members) = (self.last, joined.len());
        let mut lease = Lease { since: now, until: now + ms, members, ..Lease::default() };
        lease.joined = joined.to_vec();
        match request {
            Some(LeaseRequest { kind: LeaseKind::Flush, lessee, database, .. }) => {
                (lease.lessee, lease.database) = (Some(Rc::clone(lessee)), database.clone());
                self.young.insert((now, id));
            }
            Some(_) => _ = self.loading.insert(id),
            None => {}
        }
        self.by_expiry.insert((lease.until, id));
        self.live.insert(id, lease);
        id
    }

    pub fn token(&self, id: LeaseId) -> LeaseToken {
        u64::from(self.prefix) << 32 | u64::from(id)
    }

    pub fn joined(&self, id: LeaseId) -> &[Handle] {
        self.live.get(&id).map_or(&[], |lease| &lease.joined)
    }

    /// Returns every counter that a current lease (a reservation for a flush, a load or a pause)
    /// began with. That includes counters that have since left their lease.
    pub fn all_joined(&self) -> impl Iterator<Item = Handle> {
        self.live.values().flat_map(|lease| &lease.joined).copied()
    }

    /// Notes that one counter is no longer reserved by the lease `id`. The lease ends when its last
    /// counter leaves.
    pub fn leave(&mut self, id: LeaseId) {
        let Some(lease) = self.live.get_mut(&id) else { return };
        lease.members -= 1;
        if lease.members == 0 {
            self.by_expiry.remove(&(lease.until, id));
            self.young.remove(&(lease.since, id));
            self.awaiting_import.remove(&id);
            self.loading.remove(&id);
            self.live.remove(&id);
        }
    }

    /// Expires the leases (reservations of counters) that keep counters from being flushed while
    /// their cluster slots are imported. The next check for expired leases releases the counters.
    pub fn end_import(&mut self) {
        let ids = std::mem::take(&mut self.awaiting_import);
        self.end(ids);
    }

    /// Expires all leases (reservations of counters) that syncers have taken in order to load
    /// counters. The next check for expired leases releases the counters.
    pub fn end_loads(&mut self) {
        let ids = std::mem::take(&mut self.loading);
        self.end(ids);
    }

    /// Expires each lease (reservation of counters) if `is_affected` returns true for any of the
    /// counters that the lease began with.
    pub fn end_those_with(&mut self, is_affected: impl Fn(Handle) -> bool) {
        let has_any = |id: &LeaseId| self.joined(*id).iter().any(|handle| is_affected(*handle));
        let ids: Vec<LeaseId> = self.live.keys().copied().filter(has_any).collect();
        self.end(ids);
    }

    /// Notes that some counters wait for `sibling`, a counter of the same row that is being flushed
    /// or loaded. `park` is the lease (reservation) that keeps the waiting counters from being
    /// flushed. It must end as soon as `sibling` is done.
    pub fn wait_for(&mut self, sibling: Handle, park: LeaseId) {
        self.waits.insert((sibling, park));
    }

    /// Ends the wait of the counters that were held back while `sibling`, a counter of the same
    /// row, was being flushed or loaded. It does so by expiring the leases (reservations) that kept
    /// them from being flushed.
    #[inline]
    pub fn end_waits_for(&mut self, sibling: Handle) {
        if !self.waits.is_empty() {
            let waits = self.waits.extract_if((sibling, 0)..=(sibling, LeaseId::MAX), |_| true);
            let ids: Vec<LeaseId> = waits.map(|(_, park)| park).collect();
            self.end(ids);
        }
    }

    fn end(&mut self, ids: impl IntoIterator<Item = LeaseId>) {
        for id in ids {
            if let Some(lease) = self.live.get_mut(&id) {
                self.by_expiry.remove(&(std::mem::take(&mut lease.until), id));
                self.by_expiry.insert((lease.until, id));
            }
        }
    }

    /// Decides whether a counter whose flush is being acknowledged should supply a witness: the id
    /// of a flushed delta, which the node keeps to detect a stale copy of the database. Only the
    /// first and the last counter acknowledged under a lease (one flush's reservation) do. Returns
    /// the flush's database for those two, and `None` for the others.
    pub fn witnessing(&mut self, id: LeaseId) -> Option<Database> {
        let lease = self.live.get_mut(&id)?;
        let is_first = !std::mem::replace(&mut lease.has_witness, true);
        if is_first || lease.members == 1 { lease.database.clone() } else { None }
    }

    /// Returns the id of the lease (reservation of counters) that a syncer's token refers to.
    /// Returns `None` if the lease is from another node, or has ended or expired.
    pub fn check(&self, token: LeaseToken, now: Ms) -> Option<LeaseId> {
        let id = token as LeaseId;
        ((token >> 32) as u32 == self.prefix && self.live.get(&id)?.until > now).then_some(id)
    }
}
