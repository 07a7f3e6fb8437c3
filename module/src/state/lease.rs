//! The live leases of a node. `grant` opens them, and `settle` takes counters out of them.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use super::ids::{Handle, LeaseId};
use super::{Database, Ms};

/// A lease id under a prefix that is random per start, so a token fits no other node's lease.
pub type LeaseToken = u64;

struct Lease {
    since: Ms,
    until: Ms,
    /// Who is flushing. `None` for a load, and for counters that are parked.
    holder: Option<Rc<[u8]>>,
    /// Where its deltas go, if the holder has said so.
    database: Option<Database>,
    /// Whether one of its deltas has become a witness yet.
    has_witness: bool,
    /// The entries that it began with, in the order of the reply. Those that have left stay listed,
    /// so check which lease the entry itself names.
    joined: Vec<Handle>,
    members: usize,
}

pub(super) struct Leases {
    prefix: u32,
    last: LeaseId,
    live: BTreeMap<LeaseId, Lease>,
    pub by_expiry: BTreeSet<(Ms, LeaseId)>,
    /// The flush leases that have not been found slow yet, by their start.
    pub young: BTreeSet<(Ms, LeaseId)>,
    /// Groups of this node's own dirty counters whose slots it is importing.
    pub awaiting_import: BTreeSet<LeaseId>,
    /// The leases that LOAD has granted.
    pub loading: BTreeSet<LeaseId>,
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
            loading: BTreeSet::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.live.len()
    }

    pub fn holder(&self, id: LeaseId) -> Option<&[u8]> {
        self.live.get(&id)?.holder.as_deref()
    }

    pub fn open(
        &mut self,
        joined: &[Handle],
        holder: Option<Rc<[u8]>>,
        since: Ms,
        ms: Ms,
    ) -> LeaseId {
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

    pub fn set_database(&mut self, id: LeaseId, database: Option<Database>) {
        if let Some(lease) = self.live.get_mut(&id) {
            lease.database = database;
        }
    }

    pub fn token(&self, id: LeaseId) -> LeaseToken {
        u64::from(self.prefix) << 32 | u64::from(id)
    }

    pub fn joined(&self, id: LeaseId) -> &[Handle] {
        self.live.get(&id).map_or(&[], |lease| &lease.joined)
    }

    /// [`joined`](Self::joined), of every live lease.
    pub fn all_joined(&self) -> impl Iterator<Item = Handle> {
        self.live.values().flat_map(|lease| &lease.joined).copied()
    }

    /// Counts one member less. The lease ends with its last.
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

    /// Makes the groups that wait for an import due to lapse.
    pub fn end_import(&mut self) {
        let ids = std::mem::take(&mut self.awaiting_import);
        self.end(ids);
    }

    /// Makes the leases of loads due to lapse.
    pub fn end_loads(&mut self) {
        let ids = std::mem::take(&mut self.loading);
        self.end(ids);
    }

    fn end(&mut self, ids: BTreeSet<LeaseId>) {
        for id in ids {
            if let Some(lease) = self.live.get_mut(&id) {
                self.by_expiry.remove(&(std::mem::take(&mut lease.until), id));
                self.by_expiry.insert((lease.until, id));
            }
        }
    }

    /// The lease's database, if the counter that is being acknowledged should give a witness. The
    /// first and the last counter of a lease do.
    pub fn witnessing(&mut self, id: LeaseId) -> Option<Database> {
        let lease = self.live.get_mut(&id)?;
        let is_first = !std::mem::replace(&mut lease.has_witness, true);
        lease.database.as_ref().filter(|_| is_first || lease.members == 1).cloned()
    }

    /// The fence: a token opens only a lease of this node that has not lapsed.
    pub fn check(&self, token: LeaseToken, now: Ms) -> Option<LeaseId> {
        let id = token as LeaseId;
        ((token >> 32) as u32 == self.prefix && self.live.get(&id)?.until > now).then_some(id)
    }
}
