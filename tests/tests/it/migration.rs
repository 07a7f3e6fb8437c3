//! Atomic slot migration. Nodes 0 and 1 are primaries, and nodes 2 and 3 their replicas.
//!
//! Runs on: atomic migration.

use counter_tests::harness::*;

struct Setting {
    cluster: Cluster,
    db: Database,
    key: String,
    slot: [u16; 1],
    /// The row of `key`, which node 0 owns.
    id: u64,
}

fn start(config: &str) -> Setting {
    let config = format!("appendonly yes\ncluster-replica-no-failover yes\n{config}");
    let (cluster, db) = (Cluster::start(2, true, &config), Database::start().with_problems(100));
    let id = (1..).find(|id| cluster.owner(&likes(id)) == 0).unwrap();
    let (key, slot) = (likes(id), [slot_of(likes(id).as_bytes())]);
    cluster.nodes[0].run(&format!("COUNTER.SEED {key} 0"));
    cluster.nodes[0].incr(&key, 1);
    Setting { cluster, db, key, slot, id }
}

impl Setting {
    /// Waits until the importing node's replica has staged the counter too.
    fn await_staged(&self) {
        eventually("1", || self.cluster.nodes[3].info("counter_importing"));
        assert_eq!(self.cluster.nodes[1].info("counter_dirty"), "0");
    }

    /// Flushes one node first, whose copy would shut out a fuller one. Then all must be settled.
    fn settles_at(&self, first: usize, total: &str) {
        let nodes = &self.cluster.nodes;
        let others = || nodes.iter().enumerate().filter(|(at, _)| *at != first);
        others().for_each(|(_, node)| node.ok("ACL SETUSER default -counter.drain"));
        let url = nodes[first].url();
        let _syncer = Config::new(&url, &self.db.url(), PROBLEMS).start();
        nodes[first].await_clean();
        others().for_each(|(_, node)| node.ok("ACL SETUSER default +counter.drain"));
        for node in nodes {
            eventually(("0".to_owned(), "0".to_owned()), || {
                (node.info("counter_dirty"), node.info("counter_importing"))
            });
        }
        assert_eq!(self.db.likes(self.id), total);
    }
}

#[test]
#[ignore = "needs Redis 8.4 or Valkey 9"]
fn values_deltas_holds_and_tokens_arrive_on_the_importer_its_replica_and_its_aof() {
    for preamble in ["yes", "no"] {
        let mut setting = start(&format!("aof-use-rdb-preamble {preamble}"));
        let Setting { cluster, key, slot, .. } = &setting;
        let (nodes, once) = (&cluster.nodes, format!("COUNTER.INCR {key} 2 ID once"));
        let hold = nodes[0].run(&format!("COUNTER.HOLD {key} 600000"));
        let migration = cluster.start_migration(slot, 0, 1);
        setting.await_staged();
        nodes[0].run(&once);
        [1, 3].into_iter().for_each(|at| nodes[at].rewrite_aof());
        nodes[0].incr(key, 4);
        assert_eq!(nodes[1].run("COUNTER.DRAIN"), "nil");
        migration.finish();
        assert_eq!(nodes[1].run(&once), "7");
        assert_eq!(nodes[1].run(&format!("COUNTER.RELEASE {key} {hold}")), "1");
        nodes[1].incr(key, 8);
        nodes[3].catch_up_with(&nodes[1]);
        assert_eq!(nodes[3].run("DEBUG DIGEST"), nodes[1].run("DEBUG DIGEST"));
        assert!(!nodes[0].process.log().contains("aof-use-rdb-preamble"));
        for at in [3, 1] {
            setting.cluster.nodes[at].restart();
            setting.cluster.await_agreement();
        }
        assert_eq!(setting.cluster.nodes[1].counter(&setting.key)["pending"], "15");
        setting.settles_at(1, "15");
    }
}

#[test]
#[ignore = "needs Redis 8.4 or Valkey 9"]
fn a_cancelled_import_leaves_no_copy_even_if_the_slot_then_comes_without_its_key() {
    let setting = start("");
    let Setting { cluster, key, slot, .. } = &setting;
    let migration = cluster.start_migration(slot, 0, 1);
    setting.await_staged();
    migration.cancel();
    eventually("0", || cluster.nodes[3].info("counter_importing"));
    cluster.nodes[0].incr(key, 2);
    cluster.nodes[0].run(&format!("DEL {key}"));
    cluster.start_migration(slot, 0, 1).finish();
    setting.settles_at(1, "3");
}

#[test]
#[ignore = "needs Redis 8.4 or Valkey 9"]
fn an_importer_that_fails_over_or_restarts_flushes_no_partial_copy() {
    for restarts in [false, true] {
        let mut setting = start("");
        setting.cluster.start_migration(&setting.slot, 0, 1);
        setting.await_staged();
        let Setting { cluster, key, .. } = &mut setting;
        // The copies that it and its replica have lack this.
        cluster.nodes[1].process.freeze();
        cluster.nodes[0].incr(key, 2);
        cluster.nodes[1].process.kill();
        if !restarts {
            cluster.promote(3, "TAKEOVER");
        }
        cluster.nodes[1].restart();
        cluster.await_agreement();
        setting.settles_at(if restarts { 1 } else { 3 }, "3");
    }
}

#[test]
#[ignore = "needs Redis 8.4 or Valkey 9"]
fn an_exporter_that_fails_over_loses_nothing() {
    let setting = start("");
    let Setting { cluster, key, slot, .. } = &setting;
    cluster.start_migration(slot, 0, 1);
    setting.await_staged();
    cluster.promote(2, "");
    cluster.forget_migrations();
    cluster.rejoin(0, 2);
    cluster.nodes[cluster.owner(key)].incr(key, 2);
    setting.settles_at(1, "3");
}

#[test]
#[ignore = "needs Redis 8.4 or Valkey 9"]
fn a_slot_that_returns_without_its_key_does_not_reopen_its_delta() {
    let setting = start("");
    let Setting { cluster, key, slot, .. } = &setting;
    cluster.start_migration(slot, 0, 1).finish();
    cluster.await_agreement();
    cluster.nodes[1].run(&format!("DEL {key}"));
    cluster.start_migration(slot, 1, 0).finish();
    cluster.await_agreement();
    cluster.nodes[0].incr(key, 2);
    setting.settles_at(1, "3");
}

#[test]
#[ignore = "needs Redis 8.4 or Valkey 9"]
fn an_export_outlasts_flushes_whose_witnesses_reach_only_its_own_replica() {
    let setting = start("");
    let Setting { cluster, key, slot, .. } = &setting;
    let nodes = &cluster.nodes;
    let database = "MODEL problems DATABASE 00000000000000aa";
    let binding = |at: usize| nodes[at].run("COUNTER.BACKLOG").contains("00000000000000aa");
    let migration = cluster.start_migration(slot, 0, 1);
    nodes[0].ok(&format!("COUNTER.DRAIN BIND FIRST {database}"));
    for total in 1..=50 {
        let (token, _) = nodes[0].lease(&format!("COUNTER.DRAIN {database}"));
        assert_eq!(nodes[0].run(&format!("COUNTER.ACK {token} {key} {total}")), "1");
        nodes[0].incr(key, 1);
    }
    nodes[2].catch_up_with(&nodes[0]);
    migration.finish();
    assert_eq!(nodes[1].run(&format!("COUNTER.GET {key}")), "51");
    assert_eq!([0, 1, 2, 3].map(binding), [true, false, true, false]);

    // Valkey aborts an export only now and then if these records are replicated directly, so the
    // outcome alone would not show that they take the safe way.
    if nodes[0].info("server_name") == "valkey" {
        assert_has(nodes[0].run("INFO commandstats"), "counter.applynode:calls=51,");
    }
}

#[test]
#[ignore = "needs Redis 8.4 or Valkey 9"]
fn an_ack_from_while_the_slot_was_away_caches_no_value() {
    let Setting { cluster, key, slot, .. } = &start("");
    cluster.start_migration(slot, 0, 1).finish();
    cluster.await_agreement();
    cluster.assert_late_ack_caches_nothing(key, || {
        cluster.start_migration(slot, 1, 0).finish();
    });
}
