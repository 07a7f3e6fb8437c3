use std::ops::RangeInclusive;
use std::thread::sleep;
use std::time::{Duration, Instant};

use counter_tests::harness::{Cluster, Config, Mysql, Proxy, Syncer, eventually, until};
use itertools::Itertools;

pub struct Target {
    pub cluster: Cluster,
    pub mysql: Mysql,
    pub proxy: Proxy,
    pub config: Config,
    pub syncers: [Syncer; 2],
    pub random: fastrand::Rng,
    pub losses: Vec<Loss>,
}

/// When, and for which slots, a killed primary may have taken writes that its replica never got.
pub struct Loss {
    pub time: RangeInclusive<Instant>,
    pub slots: Vec<RangeInclusive<u16>>,
}

type Inject = fn(&mut Target);

const FAULTS: [(&str, Inject); 10] = [
    ("SIGKILL of a syncer", Target::kill_syncer),
    ("SIGKILL of a syncer", Target::kill_syncer),
    ("SIGSTOP of a syncer past its lease", Target::freeze_syncer),
    ("SIGKILL of MariaDB", |target| target.mysql.restart()),
    ("MySQL connections cut", |target| target.proxy.cut()),
    ("Redis connections cut", Target::cut_redis),
    ("FLUSHALL", Target::flush_all),
    ("planned failover", Target::fail_over),
    ("SIGKILL of a primary that is ahead of its replica", Target::kill_primary),
    ("resharding", Target::reshard),
];

impl Target {
    /// The faults that this server can have.
    pub fn faults(&self) -> Vec<(&'static str, Inject)> {
        let mut faults = FAULTS.to_vec();
        if !self.cluster.nodes[0].run("CLUSTER MIGRATION STATUS ALL").starts_with("ERR") {
            faults.push(("atomic slot migration", Self::migrate_atomically));
        }
        faults
    }

    /// A primary and its replica, by position.
    fn shard(&mut self) -> (usize, usize) {
        let nodes = &self.cluster.nodes;
        let replicas: Vec<usize> =
            (0..nodes.len()).filter(|at| nodes[*at].info("role") == "slave").collect();
        let replica = self.random.choice(replicas).unwrap();
        let port = nodes[replica].number("master_port");
        (nodes.iter().position(|node| u64::from(node.port) == port).unwrap(), replica)
    }

    fn kill_syncer(&mut self) {
        self.syncers[self.random.usize(..2)] = self.config.spawn("run");
    }

    fn freeze_syncer(&mut self) {
        let process = &mut self.syncers[self.random.usize(..2)].process;
        process.freeze();
        sleep(Duration::from_millis(self.random.u64(1_100..2_000)));
        process.thaw();
    }

    fn cut_redis(&mut self) {
        self.cluster.nodes.iter().for_each(|node| _ = node.run("CLIENT KILL TYPE normal"));
    }

    fn flush_all(&mut self) {
        let (primary, _) = self.shard();
        self.cluster.nodes[primary].ok("FLUSHALL ASYNC");
    }

    fn promote(&self, replica: usize, how: &str) {
        let node = &self.cluster.nodes[replica];
        // A request lapses after five seconds, and a recent election delays the next.
        until(|| {
            node.run(&format!("CLUSTER FAILOVER {how}"));
            (0..60).any(|_| {
                sleep(Duration::from_millis(100));
                node.info("role") == "master"
            })
        });
    }

    fn rejoin(&self, old: usize, new: usize) {
        eventually("slave", || self.cluster.nodes[old].info("role"));
        self.cluster.nodes[old].catch_up_with(&self.cluster.nodes[new]);
        self.cluster.await_agreement();
    }

    fn fail_over(&mut self) {
        let (primary, replica) = self.shard();
        self.promote(replica, "");
        self.rejoin(primary, replica);
    }

    fn kill_primary(&mut self) {
        let (primary, replica) = self.shard();
        let (slots, from) = (self.cluster.slots_of(primary), Instant::now());
        let nodes = &mut self.cluster.nodes;
        nodes[replica].catch_up_with(&nodes[primary]);
        // A password that the primary does not have keeps the link down.
        nodes[replica].ok("CONFIG SET masterauth wrong");
        nodes[replica].run("CLIENT KILL TYPE master");
        sleep(Duration::from_millis(self.random.u64(10..100)));
        nodes[primary].process.kill();
        self.losses.push(Loss { time: from..=Instant::now(), slots });
        nodes[replica].connect().call(&["CONFIG", "SET", "masterauth", ""]);
        self.promote(replica, "FORCE");
        self.cluster.nodes[primary].restart();
        self.rejoin(primary, replica);
    }

    /// Some slots of one primary, its position, and that of another.
    fn slots_to_move(&mut self) -> (Vec<u16>, usize, usize) {
        let (from, _) = self.shard();
        let to = std::iter::repeat_with(|| self.shard().0).find(|to| *to != from).unwrap();
        let slots: Vec<u16> = self.cluster.slots_of(from).into_iter().flatten().collect();
        let first = self.random.usize(..slots.len() / 2);
        (slots[first..first + 400.min(slots.len() / 4)].to_vec(), from, to)
    }

    fn reshard(&mut self) {
        let (slots, from, to) = self.slots_to_move();
        self.cluster.move_slots(&slots, from, to);
        self.cluster.await_agreement();
    }

    fn migrate_atomically(&mut self) {
        let (slots, _, to) = self.slots_to_move();
        let ranges = slots.chunk_by(|a, b| a + 1 == *b);
        let ranges = ranges.map(|range| format!("{} {}", range[0], range[range.len() - 1]));
        let node = &self.cluster.nodes[to];
        let task = node.run(&format!("CLUSTER MIGRATION IMPORT {}", ranges.format(" ")));
        until(|| node.run(&format!("CLUSTER MIGRATION STATUS ID {task}")).contains("completed"));
        self.cluster.await_agreement();
    }
}
