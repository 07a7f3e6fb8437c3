//! This module keeps the live leases of a node. `operations::grant` opens them, and
//! `operations::settle` takes counters out of them.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use crate::state::{Database, Handle, LeaseId, LeaseKind, LeaseRequest, Ms};

/// The name of a lease that a syncer is given: the lease's id under a prefix that is random for
/// each start. A token therefore fits no lease of another node.
pub type LeaseToken = u64;

/// A group of counters that is reserved until a set time. The counters are reserved for one flush
/// or one load, or are parked, which means that no syncer may flush them.
#[derive(Default)]
struct Lease {
    since: Ms,
    until: Ms,
    /// The name of the syncer that is flushing. A load and a group of parked counters have none.
    lessee: Option<Rc<[u8]>>,
    /// The database that the leased deltas go to, if the syncer has named it.
    database: Option<Database>,
    /// Whether a delta of this lease has become a witness in the model's binding yet.
    has_witness: bool,
    /// The counters that the lease began with, in the order in which the syncer was sent them. A
    /// counter stays in this list after it has left the lease, so check its entry to learn whether
    /// it is still a member.
    joined: Vec<Handle>,
    members: usize,
}

/// All live leases of a node, with indexes for finding those that need attention.
#[derive(Default)]
pub(crate) struct Leases {
    prefix: u32,
    last: LeaseId,
    live: BTreeMap<LeaseId, Lease>,
    pub by_expiry: BTreeSet<(Ms, LeaseId)>,
    /// The flush leases whose counters have not yet been listed as stuck for taking too long,
    /// ordered by the time at which the lease began.
    pub young: BTreeSet<(Ms, LeaseId)>,
    /// The leases that keep this node's own dirty counters from being flushed while the node
    /// imports their cluster slots.
    pub awaiting_import: BTreeSet<LeaseId>,
    /// The leases that LOAD has granted.
    loading: BTreeSet<LeaseId>,
    /// Pairs of a counter and a lease. The lease keeps the other counters of the same row from
    /// being flushed, until that counter leaves the flush or load that it is in.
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

    /// Starts a lease of `ms` milliseconds. Without a request, no syncer gets the lease, and it
    /// only keeps its counters from being flushed.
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

    /// Returns the entries that any live lease began with, including those that have left since.
    pub fn all_joined(&self) -> impl Iterator<Item = Handle> {
        self.live.values().flat_map(|lease| &lease.joined).copied()
    }

    /// Notes that one counter has left a lease. The lease ends when its last counter leaves.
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

    /// Marks as expired the leases that keep counters from being flushed during a slot import. The
    /// next check for expired leases frees their counters.
    pub fn end_import(&mut self) {
        let ids = std::mem::take(&mut self.awaiting_import);
        self.end(ids);
    }

    /// Marks all leases that LOAD has granted as expired. The next check for expired leases frees
    /// their counters.
    pub fn end_loads(&mut self) {
        let ids = std::mem::take(&mut self.loading);
        self.end(ids);
    }

    /// Marks as expired each lease that began with a counter for which `is_affected` is true.
    pub fn end_those_with(&mut self, is_affected: impl Fn(Handle) -> bool) {
        let has_any = |id: &LeaseId| self.joined(*id).iter().any(|handle| is_affected(*handle));
        let ids: Vec<LeaseId> = self.live.keys().copied().filter(has_any).collect();
        self.end(ids);
    }

    /// Notes that the lease `park`, which keeps counters from being flushed, must end as soon as
    /// `sibling`, another counter of their row, leaves its own lease.
    pub fn wait_for(&mut self, sibling: Handle, park: LeaseId) {
        self.waits.insert((sibling, park));
    }

    /// Marks as expired the leases that kept other counters of `sibling`'s row from being flushed
    /// until `sibling` left its own lease.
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

    /// Returns the lease's database if the counter that is being acknowledged should give a
    /// witness. The first and the last counter of a lease give one.
    pub fn witnessing(&mut self, id: LeaseId) -> Option<Database> {
        let lease = self.live.get_mut(&id)?;
        let is_first = !std::mem::replace(&mut lease.has_witness, true);
        if is_first || lease.members == 1 { lease.database.clone() } else { None }
    }

    /// Returns the lease that a token names, if that lease is of this node and has not lapsed.
    pub fn check(&self, token: LeaseToken, now: Ms) -> Option<LeaseId> {
        let id = token as LeaseId;
        ((token >> 32) as u32 == self.prefix && self.live.get(&id)?.until > now).then_some(id)
    }
}
