//! The chaos run on a cluster, with the Rust client.

use std::thread::sleep;
use std::time::{Duration, Instant};

use counter_client::Client;
use counter_tests::harness::{Cluster, Database, block_on};
use itertools::Itertools;

use crate::backend::Backend;
use crate::load::{self, Account, Fault, Loss, ROWS_PER_FAULT};

/// The servers that the faults happen to, and the losses that those faults may have caused.
struct Target {
    cluster: Cluster,
    backend: Backend,
    random: fastrand::Rng,
    losses: Vec<Loss>,
}

/// Counts on a cluster during this many faults, and accounts for every increment.
pub fn run(seed: u64, faults: u64) -> Account {
    // Only this run may start a failover: one that a busy machine caused could not be accounted for.
    let cluster = Cluster::start(
        3,
        true,
        "appendonly yes\ncluster-replica-no-failover yes\ncluster-allow-replica-migration no",
    );
    let (redis, database) = (cluster.nodes[0].name(), Database::program());
    println!(
        "Seed {seed}: {faults} faults on 3 primaries and 3 replicas of {redis}, 2 syncers and {database}."
    );
    let seeds = cluster.nodes.iter().map(|node| format!("127.0.0.1:{}", node.port)).join(",");
    let rows = ROWS_PER_FAULT * faults;
    let backend = Backend::start(&format!("redis://{seeds}"), rows);
    let client = &block_on(Client::connect(&cluster.url())).unwrap();
    let random = fastrand::Rng::with_seed(seed);
    let mut target = Target { cluster, backend, random, losses: Vec::new() };

    let deck = target.faults();
    let writes = load::during(
        rows,
        |_| |key: &_, delta| block_on(client.count(key, delta)),
        || load::inject(&mut target, &deck, faults, seed),
    );
    target.cluster.await_clean();
    load::account(&writes, &target.backend.db, &target.losses)
}

const FAULTS: [Fault<Target>; 10] = [
    ("SIGKILL of a syncer", |target| target.backend.kill_syncer(&mut target.random)),
    ("SIGKILL of a syncer", |target| target.backend.kill_syncer(&mut target.random)),
    ("SIGSTOP of a syncer past its lease", |target| {
        target.backend.freeze_syncer(&mut target.random)
    }),
    ("SIGKILL of the database", |target| target.backend.db.restart()),
    ("database connections cut", |target| target.backend.proxy.cut()),
    ("Redis connections cut", Target::cut_redis),
    ("FLUSHALL", Target::flush_all),
    ("planned failover", Target::fail_over),
    ("SIGKILL of a primary that is ahead of its replica", Target::kill_primary),
    ("resharding", Target::reshard),
];

const MIGRATION_FAULTS: [Fault<Target>; 5] = [
    ("atomic slot migration", Target::migrate),
    ("atomic slot migration, on and back at once", Target::migrate_on_and_back),
    ("cancelled import", Target::cancel_import),
    ("SIGKILL of an importing primary", Target::kill_importer),
    ("failover of an exporting primary", Target::fail_exporter_over),
];

impl Target {
    /// Returns the faults that this version of the server can have.
    fn faults(&self) -> Vec<Fault<Self>> {
        let migrations =
            MIGRATION_FAULTS.into_iter().filter(|_| self.cluster.migrates_atomically());
        FAULTS.into_iter().chain(migrations).collect()
    }

    /// Picks a primary and its replica at random, and returns their positions.
    fn shard(&mut self) -> (usize, usize) {
        let nodes = &self.cluster.nodes;
        let replicas: Vec<usize> =
            (0..nodes.len()).filter(|at| nodes[*at].info("role") == "slave").collect();
        let replica = self.random.choice(replicas).unwrap();
        let port = nodes[replica].number("master_port");
        (nodes.iter().position(|node| u64::from(node.port) == port).unwrap(), replica)
    }

    fn cut_redis(&mut self) {
        self.cluster.nodes.iter().for_each(|node| _ = node.run("CLIENT KILL TYPE normal"));
    }

    fn flush_all(&mut self) {
        let (primary, _) = self.shard();
        self.cluster.nodes[primary].ok("FLUSHALL ASYNC");
    }

    fn replica_of(&self, primary: usize) -> usize {
        let nodes = &self.cluster.nodes;
        nodes
            .iter()
            .position(|node| node.info("master_port") == nodes[primary].port.to_string())
            .unwrap()
    }

    fn fail_over(&mut self) {
        let (primary, replica) = self.shard();
        self.cluster.promote(replica, "");
        self.cluster.rejoin(primary, replica);
    }

    fn kill_primary(&mut self) {
        let (primary, _) = self.shard();
        self.kill_ahead_of_replica(primary);
    }

    /// Lets a primary take writes that its replica does not get, then kills it and promotes the
    /// replica.
    fn kill_ahead_of_replica(&mut self, primary: usize) {
        let replica = self.replica_of(primary);
        let (slots, from) = (self.cluster.nodes[primary].slots(), Instant::now());
        let nodes = &mut self.cluster.nodes;
        nodes[replica].catch_up_with(&nodes[primary]);
        // A password that the primary does not have keeps the link down.
        nodes[replica].ok("CONFIG SET masterauth wrong");
        nodes[replica].run("CLIENT KILL TYPE master");
        sleep(Duration::from_millis(self.random.u64(10..100)));
        nodes[primary].process.kill();
        self.losses.push(Loss { time: from..=Instant::now(), slots });
        nodes[replica].connect().call(&["CONFIG", "SET", "masterauth", ""]);
        self.cluster.promote(replica, "FORCE");
        self.cluster.nodes[primary].restart();
        self.cluster.rejoin(primary, replica);
    }

    /// Picks some slots of one primary. Returns them, that primary's position, and the position of
    /// another primary.
    fn slots_to_move(&mut self) -> (Vec<u16>, usize, usize) {
        let (from, _) = self.shard();
        let to = std::iter::repeat_with(|| self.shard().0).find(|to| *to != from).unwrap();
        let slots: Vec<u16> = self.cluster.nodes[from].slots().into_iter().flatten().collect();
        let first = self.random.usize(..slots.len() / 2);
        (slots[first..first + 1_500.min(slots.len() / 4)].to_vec(), from, to)
    }

    fn reshard(&mut self) {
        let (slots, from, to) = self.slots_to_move();
        self.cluster.forget_migrations();
        self.cluster.move_slots(&slots, from, to);
        self.cluster.await_agreement();
    }

    /// Waits for a random time, in which the source of a migration forwards increments.
    fn linger(&self) {
        sleep(Duration::from_millis(self.random.clone().u64(50..300)));
    }

    fn migrate_slots(&self, slots: &[u16], from: usize, to: usize) {
        let migration = self.cluster.start_migration(slots, from, to);
        self.linger();
        migration.finish();
        self.cluster.await_agreement();
    }

    fn migrate(&mut self) {
        let (slots, from, to) = self.slots_to_move();
        self.migrate_slots(&slots, from, to);
    }

    /// Takes slots round all three primaries. The syncers are frozen meanwhile, so that each node
    /// is left with copies of deltas.
    fn migrate_on_and_back(&mut self) {
        let (slots, first, second) = self.slots_to_move();
        let third = std::iter::repeat_with(|| self.shard().0)
            .find(|at| ![first, second].contains(at))
            .unwrap();
        self.backend.syncers.iter_mut().for_each(|syncer| syncer.process.freeze());
        for (from, to) in [(first, second), (second, third), (third, first)] {
            self.migrate_slots(&slots, from, to);
        }
        self.backend.syncers.iter_mut().for_each(|syncer| syncer.process.thaw());
    }

    fn cancel_import(&mut self) {
        let (slots, from, to) = self.slots_to_move();
        let migration = self.cluster.start_migration(&slots, from, to);
        self.linger();
        migration.cancel();
    }

    fn kill_importer(&mut self) {
        let (slots, from, to) = self.slots_to_move();
        self.cluster.start_migration(&slots, from, to);
        self.linger();
        self.kill_ahead_of_replica(to);
    }

    fn fail_exporter_over(&mut self) {
        let (slots, from, to) = self.slots_to_move();
        let replica = self.replica_of(from);
        self.cluster.start_migration(&slots, from, to);
        self.linger();
        self.cluster.promote(replica, "");
        self.cluster.forget_migrations();
        self.cluster.rejoin(from, replica);
    }
}
