//! Redis Cluster: slots, resharding and failover.
//!
//! Runs on: Redis, MySQL.

use std::time::Duration;

use counter_client::{Client, Increment, Key};
use counter_tests::harness::*;

fn start(
    primaries: usize,
    with_replicas: bool,
    config: &str,
) -> (Cluster, Database, Config, Client) {
    let cluster = Cluster::start(
        primaries,
        with_replicas,
        &format!("counter.load-timeout-ms 10000\n{config}"),
    );
    let db = Database::start().with_problems(300);
    let syncer = Config::new(&cluster.url(), &db.url(), PROBLEMS);
    let client = block_on(Client::connect_with(&cluster.url(), patient_options())).unwrap();
    (cluster, db, syncer, client)
}

#[test]
fn moving_every_slot_off_a_primary_under_load_loses_nothing() {
    let (cluster, db, config, client) = start(3, false, "");
    let _syncer = config.start();
    let mut acknowledged = 0;
    let like_next = || {
        block_on(client.count(&likes_key(1 + acknowledged % 300), 1)).unwrap();
        acknowledged += 1;
    };
    while_repeating([like_next], || {
        let slots: Vec<u16> = cluster.nodes[0].slots().into_iter().flatten().collect();
        cluster.move_slots(&slots, 0, 1);
        cluster.await_agreement();
    });
    cluster.await_clean();
    assert!(cluster.nodes[0].slots().is_empty() && acknowledged > 1);
    assert_eq!(db.total_likes(), acknowledged.to_string());
}

#[test]
fn a_primary_that_is_wiped_with_its_last_slot_loses_nothing() {
    let (mut cluster, db, config, client) = start(2, false, "");
    let (from, slot) = (cluster.owner(&likes(1)), slot_of(likes(1).as_bytes()));
    let small = cluster.grow();
    cluster.move_slots(&[slot], from, small);
    cluster.await_agreement();
    block_on(client.count(&likes_key(1), 5)).unwrap();
    cluster.move_slots(&[slot], small, from);
    eventually("up", || cluster.nodes[small].info("master_link_status"));
    cluster.await_agreement();
    config.drain();
    assert_eq!(db.likes(1), "5");
}

#[test]
fn a_slotless_primary_is_drained() {
    let (mut cluster, db, config, _) = start(2, false, "cluster-allow-replica-migration no");
    let (from, slot) = (cluster.owner(&likes(1)), slot_of(likes(1).as_bytes()));
    let small = cluster.grow();
    cluster.move_slots(&[slot], from, small);
    cluster.await_agreement();
    cluster.nodes[small].incr(&likes(1), 5);
    cluster.nodes[small].run(&format!("DEL {}", likes(1)));
    cluster.move_slots(&[slot], small, from);
    cluster.await_agreement();
    config.drain();
    assert_eq!(db.likes(1), "5");
}

#[test]
fn values_holds_tokens_and_bounds_follow_ask_and_moved() {
    let (cluster, db, config, client) = start(2, false, "");
    let (from, slot, key) = (cluster.owner(&likes(1)), slot_of(likes(1).as_bytes()), likes_key(1));
    let page = [key.clone(), Key::new("problems", 1, "view_count").unwrap()];
    let sale = Increment::by(5).max(5).id("once");
    block_on(client.seed(&key, 0)).unwrap();
    assert_eq!(block_on(client.incr_with(&key, &sale)), Ok(Some(5)));
    let hold = block_on(client.hold(&key, Duration::from_secs(600))).unwrap();

    cluster.open_slot(slot, from, 1 - from);
    cluster.migrate_key(&likes(1), from, 1 - from);
    assert_eq!(block_on(client.incr_with(&key, &sale)), Ok(Some(5)));
    assert_eq!(block_on(client.peek(&page)), Ok(vec![Some(5), None]));
    assert!(block_on(client.incr_with(&key, &Increment::by(1).max(5))).is_err());
    cluster.move_slots(&[slot], from, 1 - from);
    assert_eq!(block_on(client.incr(&key, 2)), Ok(Some(7)));
    assert_eq!(block_on(client.release(&hold)), Ok(true));
    assert_ne!(cluster.nodes[from].info("errorstat_ASK"), "");
    assert_ne!(cluster.nodes[from].info("errorstat_MOVED"), "");
    config.drain();
    assert_eq!(db.likes(1), "7");
}

#[test]
fn a_page_across_slots_takes_one_round_trip_per_node() {
    let (cluster, db, config, client) = start(3, false, "");
    db.run("UPDATE problems SET like_count = id");
    let mut syncer = config.start();
    cluster.nodes.iter().for_each(|node| eventually("1", || node.info("blocked_clients")));
    let page: Vec<Key> = (1..=100).map(likes_key).collect();
    let expected: Vec<Option<i64>> = (1..=100).map(Some).collect();
    assert_eq!(block_on(client.mget(&page)).unwrap(), expected);
    syncer.process.kill();

    let mut admins: Vec<Connection> = cluster.nodes.iter().map(Redis::connect).collect();
    let mut writes = || -> u64 {
        let number = |info: String| {
            info.lines().find_map(|line| {
                line.strip_prefix("total_writes_processed:")?.trim().parse::<u64>().ok()
            })
        };
        admins.iter_mut().map(|admin| number(admin.run("INFO stats")).unwrap()).sum()
    };
    let before = writes();
    assert_eq!(block_on(client.mget(&page)).unwrap(), expected);
    // On each node, one write answered the first INFO and one the page.
    assert_eq!(writes() - before, 2 * 3);
}

#[test]
fn syncer_and_client_follow_a_failover_and_a_dead_node_holds_up_no_other() {
    let (mut cluster, db, config, client) = start(3, true, "cluster-replica-no-failover yes");
    let on = |node| (1..=300).find(|id| cluster.owner(&likes(id)) == node).unwrap();
    let (on_dead, on_live) = (on(0), on(1));
    block_on(client.count(&likes_key(on_dead), 5)).unwrap();
    block_on(client.seed(&likes_key(on_dead), 0)).unwrap();
    cluster.nodes[3].catch_up_with(&cluster.nodes[0]);
    let from_replica = cluster.nodes[3]
        .connect()
        .run_all(["READONLY".into(), format!("COUNTER.GET {}", likes(on_dead))]);
    assert_eq!(from_replica, ["OK", "5"]);
    let _syncer = config.start();

    // It is also the only node that the URL names.
    cluster.nodes[0].process.freeze();
    block_on(client.count(&likes_key(on_live), 3)).unwrap();
    eventually("3", || db.likes(on_live));
    cluster.nodes[0].process.kill();
    cluster.nodes[3].ok("CONFIG SET cluster-replica-no-failover no");
    block_on(client.incr_once(&likes_key(on_dead), 2)).unwrap();
    eventually("7", || db.likes(on_dead));
    cluster.nodes[3].await_clean();
    assert_eq!(db.total_likes(), "10");
}

#[test]
fn an_ack_across_slots_replays_from_the_aof_and_on_a_replica() {
    let (mut cluster, _mysql, config, client) = start(1, true, "appendonly yes");
    (1..=50).for_each(|id| block_on(client.count(&likes_key(id), 1)).unwrap());
    config.drain();
    (1..=25).for_each(|id| block_on(client.count(&likes_key(id), 1)).unwrap());
    cluster.nodes[1].catch_up_with(&cluster.nodes[0]);
    let digest = cluster.nodes[0].run("DEBUG DIGEST");
    assert_eq!(cluster.nodes[1].run("DEBUG DIGEST"), digest);
    cluster.nodes[0].restart();
    assert_eq!(
        (cluster.nodes[0].run("DEBUG DIGEST"), cluster.nodes[0].number("counter_dirty")),
        (digest, 25)
    );
    assert_eq!(cluster.nodes[0].run("DBSIZE"), "50");
}

#[test]
fn deadlines_survive_a_migration_that_parts_their_keys() {
    let (cluster, db, _, client) = start(2, false, "");
    db.create_coupons();
    let index = "{coupons}:deadlines";
    let (from, slot) = (cluster.owner(index), slot_of(index.as_bytes()));
    block_on(client.deadline("coupons", 1, std::time::UNIX_EPOCH)).unwrap();
    cluster.open_slot(slot, from, 1 - from);
    cluster.migrate_key(&format!("{index}:1970-01-01"), from, 1 - from);
    for line in [format!("COUNTER.DEADLINE {index} 2 1"), format!("COUNTER.DUE {index} 0 9")] {
        assert!(cluster.nodes[from].run(&line).starts_with("TRYAGAIN"), "{line}");
    }
    cluster.move_slots(&[slot], from, 1 - from);
    let _syncer = Config::new(&cluster.url(), &db.url(), COUPONS).start();
    eventually("1", || db.expired_coupons());
}

#[test]
fn a_cold_counter_in_a_migrating_slot_is_loaded() {
    let (cluster, _mysql, config, client) = start(2, false, "");
    let _syncer = config.start();
    cluster.nodes.iter().for_each(|node| eventually("1", || node.info("blocked_clients")));
    let from = cluster.owner(&likes(1));
    cluster.open_slot(slot_of(likes(1).as_bytes()), from, 1 - from);
    assert_eq!(block_on(client.get(&likes_key(1))), Ok(Some(0)));
}

#[test]
fn a_paused_node_keeps_no_worker_from_the_others() {
    let (cluster, db, _, client) = start(2, false, "");
    let on = |node| (1..=300).find(|id| cluster.owner(&likes(id)) == node).unwrap();
    let (on_paused, on_live) = (on(0), on(1));
    block_on(client.count(&likes_key(on_paused), 1)).unwrap();
    cluster.nodes[0].ok("CLIENT PAUSE 60000 WRITE");
    let syncer =
        Config::new(&cluster.url(), &db.url(), &format!("workers = 1\n{PROBLEMS}")).start();
    until(|| cluster.nodes[0].run("CLIENT LIST").contains("cmd=counter.drain"));
    block_on(client.count(&likes_key(on_live), 3)).unwrap();
    eventually("3", || db.likes(on_live));
    // The DRAIN that took the only worker is still waiting.
    assert_eq!(syncer.metric("errors_total"), 0.0);
}

#[test]
fn a_node_that_has_just_started_is_not_drained_before_it_knows_its_role() {
    let (mut cluster, ..) =
        start(1, true, "appendonly yes\ncluster-replica-no-failover yes\nkey-load-delay 100000");
    cluster.nodes[0].incr(&likes(1), 5);
    cluster.nodes[1].catch_up_with(&cluster.nodes[0]);
    for (node, refusal) in [(1, "READONLY"), (0, "TRYAGAIN")] {
        let node = &mut cluster.nodes[node];
        node.rewrite_aof();
        node.respawn();
        // Sent while it loads, and so run before its first cron.
        let mut reply = String::new();
        until(|| {
            reply = node.run("COUNTER.DRAIN");
            !reply.starts_with("IO") && !reply.starts_with("LOADING")
        });
        assert!(reply.starts_with(refusal), "{reply}");
    }
    until(|| cluster.nodes[0].run("COUNTER.DRAIN").contains(&likes(1)));
}

#[test]
fn an_ack_from_while_the_slot_was_away_caches_no_value() {
    for key_comes_back in [true, false] {
        let cluster = Cluster::start(2, false, "");
        let key = (1..).map(likes).find(|key| cluster.owner(key) == 0).unwrap();
        let slot = [slot_of(key.as_bytes())];
        cluster.nodes[0].incr(&key, 3);
        cluster.move_slots(&slot, 0, 1);
        cluster.assert_late_ack_caches_nothing(&key, || {
            if !key_comes_back {
                cluster.nodes[1].run(&format!("DEL {key}"));
            }
            cluster.move_slots(&slot, 1, 0);
            cluster.nodes[0].incr(&key, 0);
        });
    }
}
