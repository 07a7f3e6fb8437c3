//! Environments that share a Redis.
//!
//! Runs on: Redis, MySQL, PostgreSQL.

use std::time::SystemTime;

use counter_client::Client;
use counter_tests::harness::*;

#[test]
fn each_syncer_serves_its_own_prefix_and_no_other() {
    let redis = Redis::with("counter.load-timeout-ms 10000");
    // One starts with another, one is a pattern that matches another, and one has no separator.
    let prefixes = ["", "app:", "app:2:", "[a]pp*\\", "größe_"];
    let sites = prefixes.map(|prefix| {
        let db = Database::start().with_problems(2);
        db.create_coupons();
        let rest = format!("prefix = '{prefix}'\n{PROBLEMS}{COUPONS}");
        let client = rust_client(redis.port).with_prefix(prefix).unwrap();
        (Config::new(&redis.url(), &db.url(), &rest), db, client)
    });
    for (amount, (.., client)) in (1..).zip(&sites) {
        block_on(client.count(&likes_key(1), amount)).unwrap();
    }
    assert_eq!(redis.counter("app:2:{problems:1}:like_count")["pending"], "3");
    block_on(sites[1].2.deadline("coupons", 1, SystemTime::UNIX_EPOCH)).unwrap();

    for (amount, (config, db, client)) in (1..).zip(&sites) {
        let status = config.cli("status --json").json();
        assert_eq!(status["others"].as_array().unwrap().len() as i64, 5 - amount, "{status}");
        config.drain();
        let _syncer = config.start();
        assert_eq!(db.likes(1), amount.to_string());
        eventually(Ok(vec![Some(amount), Some(0)]), || {
            block_on(client.mget(&[likes_key(1), likes_key(2)]))
        });
        assert_has(config.cli("verify").exits(0), "2 checked");
        eventually(if amount == 2 { "1" } else { "" }, || db.expired_coupons());
    }
}

#[test]
fn a_prefix_works_on_a_cluster_under_acl_patterns() {
    let rules = documented_acl(workspace()).replace(" ~{", " ~staging:{");
    let cluster = Cluster::start(2, false, &rules);
    let db = Database::start().with_problems(20);
    let url = |user: &str| cluster.url().replace("//", &format!("//{user}:{user}-password@"));
    let config = Config::new(&url("syncer"), &db.url(), PROBLEMS);
    config.cli("check --prefix staging:").exits(0);
    let _syncer = config.spawn("run --prefix staging:");

    let plain = block_on(Client::connect_with(&url("app"), patient_options())).unwrap();
    assert_has(block_on(plain.count(&likes_key(1), 1)).unwrap_err().to_string(), "NOPERM");
    let client = plain.with_prefix("staging:").unwrap();
    (1..=20).for_each(|id| block_on(client.count(&likes_key(id), 2)).unwrap());
    eventually("40", || db.run("SELECT SUM(like_count) FROM problems"));
    assert_eq!(block_on(client.set(&likes_key(7), 0)), Ok(2));
    config.cli("verify --repair --prefix staging:").exits(0);
    eventually("0", || db.likes(7));
}

#[test]
fn a_bad_prefix_is_refused_and_another_database_points_to_prefixes() {
    let site = Site::start();
    for prefix in ["a{b".into(), "a}".into(), "a".repeat(129)] {
        assert!(rust_client(site.redis.port).with_prefix(&prefix).is_err());
        let config = site.config(&format!("prefix = '{prefix}'\n{PROBLEMS}"));
        assert_has(config.cli("drain").exits(2), "a prefix is up to 128 bytes");
        assert_has(
            site.redis.run(&format!("COUNTER.INCR {prefix}{}", likes(1))),
            "invalid counter key",
        );
    }
    let mut other = site.redis.connect();
    other.run("SELECT 1");
    assert_has(other.run(&format!("COUNTER.INCR {}", likes(1))), "prefix");
    let config = Config::new(&format!("{}/1", site.redis.url()), &site.db.url(), PROBLEMS);
    assert_has(config.cli("drain").exits(2), "prefix");
}
