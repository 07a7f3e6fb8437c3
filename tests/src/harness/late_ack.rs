//! A scenario that the tests of resharding and of atomic slot migration share.

use super::{Cluster, assert_has};

impl Cluster {
    /// Checks that an ACK caches no value if the key's slot was on another node meanwhile.
    ///
    /// At the start, node 1 owns the slot, and node 0 has kept a delta of the key. Node 0 leases
    /// that delta. It gets the ACK only after node 1 has flushed 10 more, and `way_back` has
    /// returned the slot.
    pub fn assert_late_ack_caches_nothing(&self, key: &str, way_back: impl FnOnce()) {
        let (home, away) = (&self.nodes[0], &self.nodes[1]);
        let (old, _) = home.lease("COUNTER.DRAIN LEASE 600000");
        away.run(&format!("COUNTER.ACK {} {key} 44", away.lease("COUNTER.DRAIN").0));
        away.incr(key, 10);
        away.run(&format!("COUNTER.ACK {} {key} 54", away.lease("COUNTER.DRAIN").0));
        way_back();
        self.await_agreement();
        assert_eq!(home.run(&format!("COUNTER.ACK {old} {key} 44")), "1");
        assert_eq!(home.run(&format!("COUNTER.PEEK {key}")), "[nil]");
        assert_has(home.run(&format!("COUNTER.INCR {key} 5 MAX 50")), "COLD");
    }
}
