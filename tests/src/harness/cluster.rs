//! A private Redis Cluster, and ways to reshard it and to fail it over.

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use itertools::Itertools;

use super::{Proxy, Redis, eventually, free_port, render, until};

const SLOTS: u16 = 16_384;
/// How long Redis keeps the votes of an election: twice `cluster-node-timeout`, and a margin.
const VOTES_LAST: Duration = Duration::from_millis(3_200);

/// Returns the slot of a counter's key.
pub fn slot_of(key: &[u8]) -> u16 {
    let tag = key.split(|b| b"{}".contains(b)).nth(1).expect("a hash tag");
    crc::Crc::<u16>::new(&crc::CRC_16_XMODEM).checksum(tag) % SLOTS
}

/// A Redis Cluster whose nodes all have the module. Its methods name a node by its position in
/// `nodes`.
pub struct Cluster {
    /// The primaries, then their replicas in the same order.
    pub nodes: Vec<Redis>,
    config: String,
    /// When each node was last promoted, by its position.
    elected: Mutex<HashMap<usize, Instant>>,
    /// A proxy before each node's bus. Only a cluster that can be partitioned has them.
    buses: Vec<Proxy>,
}

impl Redis {
    fn bus_port(&self) -> u16 {
        let setting = self.run("CONFIG GET cluster-port");
        setting.trim_matches(|c: char| !c.is_ascii_digit()).parse().unwrap()
    }

    /// Returns the slots that this cluster node believes it owns.
    pub fn slots(&self) -> Vec<RangeInclusive<u16>> {
        let nodes = self.run("CLUSTER NODES");
        let range = |text: &str| {
            let (first, last) = text.split_once('-').unwrap_or((text, text));
            Some(first.parse().ok()?..=last.parse().ok()?)
        };
        let myself = nodes.lines().filter(|line| line.contains("myself"));
        myself.flat_map(|line| line.split(' ').skip(8)).filter_map(range).collect()
    }
}

impl Cluster {
    /// Starts primaries with equal shares of the slots. `config` has further lines of redis.conf.
    pub fn start(primaries: usize, with_replicas: bool, config: &str) -> Self {
        let mut cluster = Self {
            nodes: Vec::new(),
            config: config.to_owned(),
            elected: Mutex::default(),
            buses: Vec::new(),
        };
        for at in 0..primaries {
            let share = |at: usize| at * usize::from(SLOTS) / primaries;
            let node = cluster.new_node();
            node.ok(&format!("CLUSTER ADDSLOTSRANGE {} {}", share(at), share(at + 1) - 1));
            node.ok(&format!("CLUSTER SET-CONFIG-EPOCH {}", at + 1));
            cluster.nodes.push(node);
        }
        for _ in 0..primaries * usize::from(with_replicas) {
            cluster.nodes.push(cluster.new_node());
        }
        cluster.introduce();
        for (primary, replica) in cluster.nodes.iter().zip(&cluster.nodes[primaries..]) {
            eventually("OK", || {
                replica.run(&format!("CLUSTER REPLICATE {}", primary.run("CLUSTER MYID")))
            });
        }
        for (primary, replica) in cluster.nodes.iter().zip(&cluster.nodes[primaries..]) {
            replica.catch_up_with(primary);
        }
        cluster.await_agreement();
        cluster
    }

    /// Starts a cluster with replicas, in which a node can be [cut off](Self::cut_off).
    pub fn start_partitionable(primaries: usize, config: &str) -> Self {
        let mut cluster = Self::start(primaries, true, config);
        for node in &cluster.nodes {
            let proxy = Proxy::to(node.bus_port());
            node.ok(&format!("CONFIG SET cluster-announce-bus-port {}", proxy.port));
            let knows =
                |other: &Redis| other.run("CLUSTER NODES").contains(&format!("@{}", proxy.port));
            until(|| cluster.nodes.iter().all(knows));
            cluster.buses.push(proxy);
        }
        cluster.await_agreement();
        cluster
    }

    /// Parts a node from the other nodes. Clients still reach that node.
    pub fn cut_off(&self, node: usize) {
        let id = self.nodes[node].run("CLUSTER MYID");
        self.buses.iter().for_each(|bus| bus.ban(&id));
        self.buses[node].refuse(true);
    }

    fn new_node(&self) -> Redis {
        Redis::with(&format!(
            "cluster-enabled yes\ncluster-port {}\ncluster-node-timeout 1500\ncluster-require-full-coverage no\n\
             cluster-replica-validity-factor 0\nrepl-ping-replica-period 1\n{}",
            free_port(),
            self.config
        ))
    }

    fn introduce(&self) {
        for (node, other) in self.nodes.iter().tuple_combinations() {
            node.ok(&format!("CLUSTER MEET 127.0.0.1 {} {}", other.port, other.bus_port()));
        }
        self.await_agreement();
    }

    /// Adds a primary with no slots, and returns its position.
    pub fn grow(&mut self) -> usize {
        self.nodes.push(self.new_node());
        self.introduce();
        self.nodes.len() - 1
    }

    /// Waits until every node sees all the others alive, with the same roles and slots.
    pub fn await_agreement(&self) {
        let view = |node: &Redis| {
            let nodes = node.run("CLUSTER NODES").replace("myself,", "").replace(",nofailover", "");
            let line = |line: &str| {
                line.split(' ')
                    .enumerate()
                    .filter(|(at, _)| [0, 2, 3].contains(at) || *at > 7)
                    .map(|(_, f)| f)
                    .join(" ")
            };
            let is_well = node.run("CLUSTER INFO").contains("cluster_state:ok")
                && !nodes.contains("fail")
                && !nodes.contains("handshake");
            (is_well && nodes.lines().count() == self.nodes.len())
                .then(|| nodes.lines().map(line).sorted().collect_vec())
        };
        until(|| matches!(self.nodes.iter().map(view).all_equal_value(), Ok(Some(_))));
    }

    pub fn url(&self) -> String {
        self.nodes[0].admin_url.clone()
    }

    /// Has a replica take over from its primary. `how` is empty, or FORCE if the primary is dead.
    pub fn promote(&self, replica: usize, how: &str) {
        let node = &self.nodes[replica];
        // The votes of the node's last election must expire first. With them the node would win at
        // once, in that election's old epoch, and then lose the slots to its primary again.
        let mut elected = self.elected.lock().unwrap();
        if let Some(time) = elected.get(&replica) {
            std::thread::sleep(VOTES_LAST.saturating_sub(time.elapsed()));
        }
        // Redis drops a request after five seconds, and a recent election delays the next one. So
        // the request is repeated every six seconds.
        until(|| {
            node.run(&format!("CLUSTER FAILOVER {how}"));
            (0..120).any(|_| {
                std::thread::sleep(Duration::from_millis(50));
                node.info("role") == "master"
            })
        });
        elected.insert(replica, Instant::now());
    }

    /// Waits until a former primary follows its successor.
    pub fn rejoin(&self, old: usize, new: usize) {
        eventually("slave", || self.nodes[old].info("role"));
        self.nodes[old].catch_up_with(&self.nodes[new]);
        self.await_agreement();
    }

    /// Returns the position of the live node that owns the key.
    pub fn owner(&self, key: &str) -> usize {
        let slot = slot_of(key.as_bytes());
        (0..self.nodes.len())
            .find(|node| self.nodes[*node].slots().iter().any(|slots| slots.contains(&slot)))
            .expect("an owner")
    }

    /// Begins to move a slot, and moves none of its keys.
    pub fn open_slot(&self, slot: u16, from: usize, to: usize) {
        let id = |node: usize| self.nodes[node].run("CLUSTER MYID");
        self.nodes[to].ok(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", id(from)));
        self.nodes[from].ok(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", id(to)));
    }

    /// Moves one key of a slot that is [open](Self::open_slot).
    pub fn migrate_key(&self, key: &str, from: usize, to: usize) {
        let port = self.nodes[to].port.to_string();
        let reply = render(&self.nodes[from].connect().call(&[
            "MIGRATE",
            "127.0.0.1",
            &port,
            key,
            "0",
            "10000",
        ]));
        assert!(reply == "OK" || reply == "NOKEY", "{reply}");
    }

    /// Reshards as redis-cli does, but many slots at a time.
    pub fn move_slots(&self, slots: &[u16], from: usize, to: usize) {
        let id = |node: usize| self.nodes[node].run("CLUSTER MYID");
        let (mut source, mut target) = (self.nodes[from].connect(), self.nodes[to].connect());
        for slots in slots.chunks(128) {
            let each = |action: String| {
                slots.iter().map(move |slot| format!("CLUSTER SETSLOT {slot} {action}"))
            };
            // A node refuses these commands for a moment after an atomic migration of the slots.
            eventually(None, || {
                let importing = target.run_all(each(format!("IMPORTING {}", id(from))));
                let migrating = source.run_all(each(format!("MIGRATING {}", id(to))));
                importing.into_iter().chain(migrating).find(|reply| reply != "OK")
            });
            for keys in source
                .run_all(slots.iter().map(|slot| format!("CLUSTER GETKEYSINSLOT {slot} 100000")))
            {
                keys.trim_matches(['[', ']'])
                    .split(", ")
                    .filter(|key| !key.is_empty())
                    .for_each(|key| self.migrate_key(key, from, to));
            }
            assert!(
                target.run_all(each(format!("NODE {}", id(to)))).iter().all(|reply| reply == "OK")
            );
            // The source may refuse: gossip may have told it already, and made it a replica.
            source.run_all(each(format!("NODE {}", id(to))));
        }
    }

    /// Waits until no primary has a pending delta.
    #[track_caller]
    pub fn await_clean(&self) {
        self.nodes.iter().filter(|node| node.info("role") == "master").for_each(Redis::await_clean);
    }
}
