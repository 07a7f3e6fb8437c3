//! `counter-syncer forget`, which discards all that is kept of a model.
//!
//! Runs on: Redis, PostgreSQL.

use counter_tests::harness::*;

#[test]
fn after_a_truncate_new_rows_inherit_nothing_and_a_running_syncer_carries_on() {
    let site = Site::start();
    site.db.run("UPDATE problems SET like_count = 40; DELETE FROM problems WHERE id = 2");
    let config = site.config(PROBLEMS);
    site.like(2, 9);
    config.drain();
    site.db.run("UPDATE counter_rejects SET retry_at = NULL");
    let _syncer = site.serve(&format!("interval = '1h'\n{PROBLEMS}"));
    assert_eq!(site.read(1), "40");
    site.like(3, 5);
    site.like(4, 5);
    site.redis.lease("COUNTER.DRAIN COUNT 1 LEASE 3600000");
    // These deadlines are on more days than one command covers, and none of them is due.
    let deadline = |day: u64| {
        format!("COUNTER.DEADLINE {{problems}}:deadlines {day} {}", 4_000_000_000 + day * 86_400)
    };
    site.redis.connect().run_all((0..450).map(deadline));
    site.db.run("TRUNCATE problems");

    let counts =
        "2 counters, 1 cached values, 1 rejects, 450 deadlines, and its binding on 1 nodes";
    site.redis.run(&format!("COUNTER.INVALIDATE {}", likes(2)));
    assert_has(config.cli("forget problems").exits(0), counts);
    assert_eq!((site.read(1), site.redis.number("counter_dirty")), ("40".into(), 2));
    assert_has(config.cli("forget problems --yes").exits(0), counts);
    assert_eq!((site.db.rejects(), site.redis.number("counter_dirty")), ("".into(), 0));
    assert_eq!(site.redis.run("KEYS *deadlines*"), "[]");

    site.db.fill("problems", 4);
    eventually("0", || site.read(1));
    until(|| site.redis.run("COUNTER.BACKLOG").contains("witnesses"));
    site.like(3, 1);
    config.drain();
    assert_eq!(site.db.total_likes(), "1");
}

#[test]
fn a_forgotten_delta_comes_back_neither_by_a_late_flush_nor_from_an_old_snapshot() {
    let (mut site, proxy, slow) = Site::private().proxied();
    site.drain();
    site.like(1, 5);
    site.like(2, 7);
    site.redis.ok("SAVE");
    // This flush has its lease, and has added the deltas, when the model is forgotten.
    proxy.arm("INSERT INTO counter_ledger", Fault::Stall, 1);
    std::thread::scope(|scope| {
        scope.spawn(|| slow.cli("drain"));
        proxy.await_hit();
        assert_has(site.config("").cli("forget problems --yes").exits(0), "2 counters");
        proxy.resume();
    });
    assert_eq!(site.db.total_likes(), "0");

    site.redis.restart();
    assert_eq!(site.redis.number("counter_dirty"), 2);
    site.drain();
    assert_eq!(site.db.total_likes(), "0");
}

#[test]
fn a_retired_prefix_frees_its_place_and_no_other_is_touched() {
    let site = Site::with("counter.max-models 2");
    let config = site.config(PROBLEMS);
    for prefix in ["", "old:"] {
        config.cli(&format!("drain --prefix={prefix}")).exits(0);
        site.redis.incr(&format!("{prefix}{}", likes(1)), 5);
        site.redis.run(&format!("COUNTER.SEED {prefix}{} 0", likes(1)));
        site.redis.ok(&format!("COUNTER.DEADLINE {prefix}{{problems}}:deadlines 1 5"));
    }
    let bind = "COUNTER.DRAIN BIND FIRST MODEL new:{problems} DATABASE 1";
    assert_has(site.redis.run(bind), "too many models are bound");

    let gone = config.cli("forget problems --prefix old: --yes --json").json();
    let expected = serde_json::json!({"dirty": 1, "cached": 1, "rejects": 0, "shared_rejects": 0, "deadlines": 1, "bindings": 1});
    assert_eq!(gone["found"], expected);
    assert_eq!(config.cli("forget problems --json").json()["found"], expected);
    // The module keeps a model whose counter was read or seeded until that read has timed out.
    until(|| site.redis.run(&format!("COUNTER.INCR new:{} 2", likes(2))) == "nil");
    config.cli("drain --prefix new:").exits(0);
    site.drain();
    assert_eq!(site.db.total_likes(), "7");
}

#[test]
fn rejects_stay_if_they_may_be_those_of_another_prefix() {
    let site = Site::start();
    let config = site.config(PROBLEMS);
    config.cli("drain --prefix idle:").exits(0);
    site.like(999, 5);
    site.drain();
    assert_has(config.cli("forget problems --prefix old: --yes").exits(0), "1 rejects stay");
    assert_eq!(site.db.rejects(), "999 like_count missing_row 5");
    // A prefix that has never been flushed can have made no reject.
    config.cli("forget problems --yes").exits(0);
    assert_eq!(site.db.rejects(), "");
}

#[test]
fn the_model_of_another_database_is_refused() {
    let site = Site::start();
    site.drain();
    site.like(1, 5);
    let staging = Database::start().with_problems(1);
    let config = Config::new(&site.redis.url(), &staging.url(), PROBLEMS);
    for line in ["forget problems", "forget problems --yes"] {
        assert_has(config.cli(line).exits(2), "belongs to the database at");
    }
    site.drain();
    assert_eq!(site.db.likes(1), "5");
}

#[test]
fn every_node_of_a_cluster_forgets_under_the_documented_acl() {
    let mut cluster = Cluster::start(2, false, &documented_acl(workspace()));
    let db = Database::start().with_problems(40);
    let url = |user: &str| cluster.url().replace("//", &format!("//{user}:{user}-password@"));
    let config = Config::new(&url("syncer"), &db.url(), PROBLEMS);
    let client = block_on(counter_client::Client::connect(&url("app"))).unwrap();
    let like_all = || (1..=40).for_each(|id| block_on(client.count(&likes_key(id), 1)).unwrap());
    like_all();
    config.cli("reset problems.like_count --to 2").exits(0);
    like_all();
    assert_has(config.cli("forget problems --yes").exits(0), "40 counters");
    assert_has(
        config.cli("forget problems").exits(0),
        "0 counters, 0 cached values, 0 rejects, 0 deadlines, and its binding on 0 nodes",
    );
    config.drain();
    assert_eq!(db.total_likes(), "80");

    // While a node does not answer, nothing is discarded anywhere.
    like_all();
    let dirty = cluster.nodes[0].number("counter_dirty");
    cluster.nodes[1].process.kill();
    config.cli("forget problems --yes").exits(3);
    assert!(dirty > 0 && cluster.nodes[0].number("counter_dirty") == dirty);
}
