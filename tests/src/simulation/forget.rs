//! `counter-syncer forget`, which discards a node's deltas and frees its binding. A worker runs it,
//! so it can be overtaken or killed between any two steps.

use counter::state::{
    Answer, Bind, BindRequest, Database, Error, LeaseKind, LeaseRequest, Take, Unrestricted,
};
use counter_syncer::logic::spans;

use super::binding::{MODEL, bind_request, true_database};
use super::rows::ROW_OF;
use super::worker::{Job, Worker, request};
use super::world::World;

impl World<'_> {
    /// Has an idle worker take a shard's dirty counters, wherever they are.
    pub fn start_forgetting(&mut self, worker: usize, shard: usize) {
        if !matches!(self.workers[worker], Worker::Idle) || !self.was_bound[shard] {
            return;
        }
        let count = self.random.usize(1..8);
        let is_imported = |at: usize| {
            let import = self.import.as_ref().filter(|import| ROW_OF[import.counter] == ROW_OF[at]);
            import.is_some() && self.truths[at].owner != shard
        };
        let node = &self.shards[shard].primary;
        let described = |at: usize| node.state.describe(&self.truths[at].name, None, self.now);
        let dirty: Vec<usize> = (0..self.truths.len())
            .filter(|at| !is_imported(*at) && !described(*at).deltas.is_empty())
            .collect();
        let was_leased = dirty.iter().any(|at| described(*at).leased);

        let request =
            LeaseRequest { take: Take::All, ..request(LeaseKind::Flush, count, true_database()) };
        let Some(job) = self.take_job(shard, &request).unwrap() else {
            assert!(dirty.is_empty(), "forget finds every dirty counter");
            return self.unbind(shard);
        };
        assert_eq!(job.counters.len(), dirty.len().min(count), "forget finds every dirty counter");
        for (at, counter) in &job.counters {
            let bits = counter.deltas.iter().fold(0, |bits, delta| bits | delta.amount as u64);
            let pending = self.shards[shard].primary.pending_bits(&self.truths[*at].name, self.now);
            assert_eq!(bits, pending, "forget gets every delta");
        }
        if was_leased && dirty.len() <= count {
            self.note("forget took from a lease", shard);
        }
        self.workers[worker] = Worker::Forgetting(job);
    }

    /// Puts the ids of the job's deltas in the ledger, and applies none of them.
    pub fn drop_deltas(&mut self, job: Job) -> Worker {
        let ledger = self.database.read_ledger(&spans(job.ids()));
        let mut ids = Vec::new();
        for (at, counter) in &job.counters {
            let row = &mut self.database.rows[*at];
            for delta in ledger.new_deltas(counter) {
                assert_eq!(row.settled_bits & delta.amount as u64, 0, "never twice");
                row.settled_bits |= delta.amount as u64;
                row.dropped_bits |= delta.amount as u64;
                ids.push(delta.id);
            }
        }
        let ledger = self.database.read_ledger(&spans(ids.iter().copied()));
        self.database.write_ledger(ledger.extend(&ids).unwrap());
        self.note("deltas dropped", &ids);
        self.check_rows();
        Worker::Forgotten(job)
    }

    /// Acknowledges the dropped deltas, and frees the binding.
    pub fn finish_forgetting(&mut self, job: &Job) -> Worker {
        let node = &mut self.shards[job.shard].primary;
        for (at, _) in &job.counters {
            let name = &self.truths[*at].name;
            let (state, mut key) = node.open(name);
            state.ack(job.token, name, &mut key, Answer::Unknown, self.now).unwrap();
            node.publish_announcements();
        }
        self.unbind(job.shard);
        Worker::Idle
    }

    fn unbind(&mut self, shard: usize) {
        let unbind = |database| BindRequest { how: Bind::None, ..bind_request(database) };
        let node = &mut self.shards[shard].primary;
        if node.state.bindings().contains_key(MODEL) {
            let stranger = Database { identity: 2, address: "elsewhere".into() };
            assert!(matches!(node.state.bind(&unbind(stranger), self.now), Err(Error::Foreign(_))));
        }
        node.state.bind(&unbind(true_database()), self.now).unwrap();
        node.publish_announcements();
        let load = request(LeaseKind::Load, 1, true_database());
        assert_eq!(
            node.state.lease(&load, &mut Unrestricted, self.now).err(),
            Some(Error::Unbound)
        );
        self.was_bound[shard] = false;
        self.note("unbound", shard);
    }
}
