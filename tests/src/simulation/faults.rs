//! What happens to Redis.

use counter::state::Role;

use super::node::{Effect, Node, Shard, Snapshot};
use super::rows::{ROW_OF, row_with};
use super::world::World;

impl World<'_> {
    pub fn fault(&mut self, at: usize, lossy: bool) {
        let (now, name, owner) = (self.now, self.truths[at].name.clone(), self.truths[at].owner);
        let shard = &mut self.shards[owner];
        match self.random.u32(..56) {
            0..8 => shard.replicate(self.random.usize(..8), now),
            8..14 => {
                self.now += self.random.i64(0..500);
                self.cron(owner);
            }
            14..18 => {
                shard.primary.execute(Effect::Delete(name), now);
                self.note("eviction", at);
            }
            18..21 => {
                let (state, mut key) = shard.primary.open(&name);
                state.invalidate(&name, &mut key, now).unwrap();
                self.note("invalidation", at);
            }
            21..28 => self.migrate(at, lossy),
            28..30 => shard.old_snapshot = shard.primary.save(now),
            30..32 => {
                let snapshot = shard.primary.save(now);
                self.restart(owner, &snapshot, false);
                self.note("restart", owner);
            }
            32..35 => self.fail_over(owner, lossy),
            35 if lossy => {
                let snapshot = shard.old_snapshot.clone();
                self.restart(owner, &snapshot, true);
                self.note("old snapshot restored", owner);
            }
            36..38 => self.switch_over(owner),
            38..50 => self.step_import(at, lossy),
            50 if self.random.bool() => self.hand_over(owner, lossy),
            51 => {
                shard.primary.state.replica_left();
                self.note("replica reconnects", owner);
            }
            52 => {
                if let Some(cached) = shard.primary.cached(&name) {
                    shard.primary.state.dump(&name, cached, now);
                    self.exempt_row(at);
                    self.note("one key dumped", at);
                }
            }
            _ => self.check_replica(owner),
        }
    }

    fn cron(&mut self, shard: usize) {
        let node = &mut self.shards[shard].primary;
        node.state.tick(self.now);
        // The real cron can be late, so sometimes this one leaves lapsed holds for later.
        while let Some((name, _)) = node.state.next_lapsed(self.now).filter(|_| self.random.bool())
        {
            let (state, mut key) = node.open(&name);
            state.lapse_holds(&name, &mut key, self.now).unwrap();
        }
        node.state.take_wakeups();
        self.note("time passes", self.now);
    }

    /// Moves the keys of a row with one MIGRATE.
    fn migrate(&mut self, at: usize, lossy: bool) {
        let is_imported = self.import.as_ref().is_some_and(|i| ROW_OF[i.counter] == ROW_OF[at]);
        let lacks_key = row_with(at).any(|at| self.lacks_key(at));
        if is_imported || lacks_key && !lossy {
            return;
        }
        if lacks_key {
            self.exempt_row(at);
        }
        row_with(at).for_each(|at| self.migrate_key(at));
    }

    /// Returns whether the counter's owner has no key for it.
    pub fn lacks_key(&self, at: usize) -> bool {
        self.shards[self.truths[at].owner].primary.cached(&self.truths[at].name).is_none()
    }

    fn migrate_key(&mut self, at: usize) {
        let truth = &mut self.truths[at];
        let (name, from, to) = (truth.name.clone(), truth.owner, 1 - truth.owner);
        let source = &mut self.shards[from].primary;
        match source.cached(&name) {
            Some(cached) => {
                let record = source.state.dump(&name, cached, self.now);
                source.execute(Effect::Delete(name.clone()), self.now);
                self.shards[to].primary.execute(Effect::Restore(name, record), self.now);
            }
            // With no key to carry them, deltas, holds and tokens stay behind.
            None => (truth.disturbed, truth.tokens) = (true, Vec::new()),
        }
        truth.owner = to;
        self.note("migration", (at, to));
    }

    fn restart(&mut self, shard: usize, snapshot: &Snapshot, forgets: bool) {
        let mut node = Node::start(snapshot, self.random.u64(..), self.now);
        node.take_role(Role::Primary, self.now);
        self.replace_primary(shard, node, forgets);
    }

    fn fail_over(&mut self, shard: usize, lossy: bool) {
        if !lossy {
            self.shards[shard].replicate(usize::MAX, self.now);
        }
        let forgets = self.shards[shard].replicated < self.shards[shard].primary.stream.len();
        let spare = Node::start(&Snapshot::default(), 0, self.now);
        let mut promoted = std::mem::replace(&mut self.shards[shard].replica, spare);
        promoted.take_role(Role::Primary, self.now);
        self.replace_primary(shard, promoted, forgets);
        self.note(if forgets { "failover to a prefix" } else { "failover" }, shard);
    }

    /// A planned failover: the old primary keeps its memory and follows the new one.
    fn switch_over(&mut self, at: usize) {
        let shard = &mut self.shards[at];
        shard.replicate(usize::MAX, self.now);
        std::mem::swap(&mut shard.primary, &mut shard.replica);
        shard.replicated = shard.primary.stream.len();
        shard.primary.take_role(Role::Primary, self.now);
        shard.replica.take_role(Role::Replica, self.now);
        self.break_import(at);
        self.note("switchover", at);
    }

    /// Returns the node that was the primary.
    pub fn replace_primary(&mut self, at: usize, mut node: Node, forgets: bool) -> Node {
        for truth in self.truths.iter_mut().filter(|_| forgets) {
            let bits = |node: &Node| node.pending_bits(&truth.name, self.now);
            let (had, has) = (bits(&self.shards[at].primary), bits(&node));
            // A copy that migrated is whole, but this node's shorter one may reach the ledger
            // first.
            let elsewhere =
                self.shards[1 - at].primary.state.describe(&truth.name, None, self.now).deltas;
            let outrun =
                elsewhere.iter().map(|delta| delta.amount as u64).filter(|bits| bits & has != 0);
            truth.forgotten_bits |= outrun.fold(had, |all, bits| all | bits) & !has;
            (truth.disturbed, truth.tokens) = (true, Vec::new());
            // A cluster node deletes the keys of slots that it does not own.
            if truth.owner != at {
                node.keys.remove(&truth.name);
            }
        }
        if forgets {
            self.changes.clear();
        }
        self.was_bound[at] &= !forgets;
        let old_snapshot = std::mem::take(&mut self.shards[at].old_snapshot);
        let shard = Shard::around(node, old_snapshot, self.random.u64(..), self.now);
        let replaced = std::mem::replace(&mut self.shards[at], shard);
        self.break_import(at);
        replaced.primary
    }

    /// A replica that has the whole stream has the same counters.
    pub fn check_replica(&mut self, shard: usize) {
        let shard = &mut self.shards[shard];
        shard.replicate(usize::MAX, self.now);
        assert_eq!(shard.primary.state.bindings(), shard.replica.state.bindings());
        for name in self.truths.iter().map(|truth| &truth.name) {
            let seen = |node: &Node| {
                let counter = node.state.describe(name, node.cached(name), self.now);
                let deltas: Vec<_> =
                    counter.deltas.iter().map(|delta| (delta.id, delta.amount)).collect();
                (node.cached(name).is_some(), counter.view.value(), counter.holds, deltas)
            };
            assert_eq!(seen(&shard.primary), seen(&shard.replica), "a replica equals its primary");
        }
    }
}
