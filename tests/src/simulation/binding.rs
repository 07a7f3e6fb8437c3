//! Syncers for other databases: a stranger's, and a copy of the true one.

use counter::state::{Bind, BindRequest, Database as Named, Error, LeaseKind, Unrestricted};
use counter_protocol::{Binding, DeltaId};
use counter_syncer::logic::{Ledger, Location, Range, Verdict, judge};

use super::worker::request;
use super::world::World;

pub const MODEL: &[u8] = b"m";
const OURS: u64 = 1;
const HOME: &str = "home";

pub fn true_database() -> Named {
    Named { identity: OURS, address: HOME.into() }
}

/// Returns the BIND FIRST of a syncer for this database.
pub fn bind_request(database: Named) -> BindRequest<'static> {
    BindRequest { model: MODEL, how: Bind::First, database, columns: vec!["c"], witness: None }
}

impl World<'_> {
    fn verdict(&self, identity: u64, address: &str, ledger: &[Range]) -> Verdict {
        let known = self.shards.iter().filter_map(|s| s.primary.state.bindings().get(MODEL));
        let bindings: Vec<Binding> = known.cloned().collect();
        let here = Location { identity: Some(identity), address: address.into() };
        judge(&here, &ledger.iter().copied().collect(), &bindings)
    }

    /// What a syncer does when a node answers UNBOUND.
    pub fn bind(&mut self, shard: usize) {
        let node = &mut self.shards[shard].primary;
        node.state.bind(&bind_request(true_database()), self.now).unwrap();
        node.publish_announcements();
        self.was_bound[shard] = true;
        self.note("bound", shard);
    }

    pub fn try_other_databases(&mut self, shard: usize) {
        let ledger: Vec<Range> = self.database.ledger.iter().copied().collect();
        let verdict = self.verdict(OURS, "a promoted replica", &ledger);
        assert!(matches!(verdict, Verdict::Ours | Verdict::Free), "the true database is served");
        if self.random.u32(..4) == 0 {
            self.copy = ledger;
        }

        let stranger = Named { identity: 2, address: "elsewhere".into() };
        let kind = if self.random.bool() { LeaseKind::Flush } else { LeaseKind::Load };
        let state = &mut self.shards[shard].primary.state;
        let refusal =
            state.lease(&request(kind, 1, stranger.clone()), &mut Unrestricted, self.now).err();
        if refusal == Some(Error::Unbound) {
            return assert!(!self.was_bound[shard], "a binding lasts");
        }
        assert!(matches!(refusal, Some(Error::Foreign(_))), "a stranger gets no lease");
        assert!(state.bind(&bind_request(stranger), self.now).is_err());
        assert_eq!(self.verdict(2, "elsewhere", &[]), Verdict::Foreign(HOME.into()));
        self.note("stranger refused", shard);
    }

    /// Called once deltas have been acknowledged.
    pub fn check_copy(&mut self, settled: &[DeltaId]) {
        let copied: Ledger = self.copy.iter().copied().collect();
        if !settled.is_empty() && !settled.iter().any(|id| copied.contains(*id)) {
            assert_eq!(self.verdict(OURS, "copy", &self.copy), Verdict::Behind(HOME.into()));
            assert_eq!(self.verdict(OURS, HOME, &self.copy), Verdict::Rewound);
            self.note("copy found behind", settled);
        }
    }
}
