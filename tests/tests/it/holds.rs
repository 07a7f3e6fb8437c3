//! Holds around direct SQL writes.
//!
//! Runs on: Redis, MySQL.

use std::time::Duration;

use counter_tests::harness::*;

fn hold(redis: &Redis, ms: u64) -> String {
    redis.run(&format!("COUNTER.HOLD {KEY} {ms}"))
}

#[test]
fn a_hold_pins_the_counter_until_its_owner_releases_it() {
    let redis = Redis::start();
    redis.run(&format!("COUNTER.SEED {KEY} 7"));
    let (first, second) = (hold(&redis, 600_000), hold(&redis, 600_000));
    assert_eq!(redis.incr(KEY, 1), "8");
    assert_eq!(redis.counter(KEY)["handlers"], "3");
    redis.run(&format!("COUNTER.ACK {} {KEY} 8", redis.lease("COUNTER.DRAIN").0));
    assert_eq!(redis.run(&format!("COUNTER.RELEASE {KEY} guess")), "0");
    assert_eq!(redis.run(&format!("COUNTER.GET {KEY}")), "8");
    assert_eq!(redis.run(&format!("COUNTER.RELEASE {} {first}", likes(2))), "0");
    assert_eq!(redis.run(&format!("COUNTER.RELEASE {KEY} {first}")), "1");
    assert_eq!(redis.run(&format!("COUNTER.RELEASE {KEY} {first}")), "0");
    assert_eq!(
        (redis.run(&format!("TTL {KEY}")), redis.counter(KEY)["state"].as_str()),
        ("-1".into(), "cold")
    );
    assert_eq!(redis.run(&format!("COUNTER.RELEASE {KEY} {second}")), "1");
    assert_ne!(redis.run(&format!("TTL {KEY}")), "-1");
}

#[test]
fn a_dead_holders_write_shows_once_the_hold_lapses() {
    let site = Site::start();
    let _syncer = site.serve(&format!("interval = '1h'\n{PROBLEMS}"));
    assert_eq!((site.read(1), site.like(1, 3)), ("0".into(), "3".into()));
    hold(&site.redis, 1_000);
    site.db.run("UPDATE problems SET like_count = 50 WHERE id = 1");
    eventually("0", || site.redis.counter(KEY)["holds"].clone());
    assert_eq!(site.read(1), "53");
}

#[test]
fn a_load_or_a_flush_in_flight_cannot_bring_back_the_old_value() {
    for stage in ["COUNTER.FILL", "COUNTER.ACK"] {
        let site = Site::with("counter.load-timeout-ms 10000");
        let proxy = Proxy::to(site.redis.port);
        let config =
            Config::new(&proxy.redis_url(), &site.db.url(), &format!("lease = '30s'\n{PROBLEMS}"));
        let _syncer = config.start();
        eventually("1", || site.redis.info("blocked_clients"));
        proxy.arm(stage, Fault::Stall, 1);
        site.redis.run(&format!(
            "{} {KEY}",
            if stage == "COUNTER.FILL" { "COUNTER.PEEK" } else { "COUNTER.INCR" }
        ));
        proxy.await_hit();
        let token = hold(&site.redis, 600_000);
        site.db.run("UPDATE problems SET like_count = 50 WHERE id = 1");
        assert_eq!(site.redis.run(&format!("COUNTER.RELEASE {KEY} {token}")), "1");
        proxy.resume();
        until(|| site.read(1) != "nil");
        assert_eq!(site.read(1), "50", "{stage}");
    }
}

#[test]
fn a_holder_that_outlasts_its_hold_still_invalidates() {
    let redis = Redis::start();
    let token = hold(&redis, 1);
    eventually("0", || redis.info("counter_held"));
    redis.run(&format!("COUNTER.PEEK {KEY}"));
    let (load, _) = redis.lease("COUNTER.LOAD");
    redis.run(&format!("COUNTER.FILL {KEY} {load} 7"));
    assert_eq!(redis.counter(KEY)["value"], "7");
    assert_eq!(redis.run(&format!("COUNTER.RELEASE {KEY} {token}")), "0");
    assert_eq!(redis.counter(KEY)["state"], "cold");
}

#[test]
fn holds_survive_eviction_restart_and_failover_and_lapse_on_a_replica() {
    let mut primary = Redis::with("appendonly yes");
    let token = hold(&primary, 600_000);
    primary.run(&format!("DEL {KEY}"));
    primary.restart();
    let replica = primary.replica();
    primary.run(&format!("COUNTER.SEED {KEY} 7"));
    hold(&primary, 1_500);
    replica.catch_up_with(&primary);
    primary.process.kill();
    eventually("nil", || replica.run(&format!("COUNTER.GET {KEY}")));
    replica.ok("REPLICAOF NO ONE");
    assert_eq!(replica.run(&format!("COUNTER.RELEASE {KEY} {token}")), "1");
    assert_eq!(replica.info("counter_held"), "0");
}

#[test]
fn the_client_wraps_a_write_in_a_hold() {
    let site = Site::start();
    let _syncer = site.serve(PROBLEMS);
    let client = rust_client(site.redis.port);
    assert_eq!(block_on(client.get(&likes_key(1))), Ok(Some(0)));
    let write = || async {
        std::thread::scope(|scope| {
            scope.spawn(|| site.db.run("UPDATE problems SET like_count = 50")).join().unwrap()
        });
        site.redis.counter(KEY)["holds"].clone()
    };
    assert_eq!(
        block_on(client.with_hold(&likes_key(1), Duration::from_secs(600), write)),
        Ok("1".to_owned())
    );
    assert_eq!(
        (block_on(client.get(&likes_key(1))), site.redis.number("counter_held")),
        (Ok(Some(50)), 0)
    );
}

#[test]
fn a_seed_from_before_the_write_is_not_taken_after_the_release() {
    let site = Site::start();
    let _syncer = site.serve(&format!("interval = '1h'\n{PROBLEMS}"));
    let token = hold(&site.redis, 600_000);
    site.db.run("UPDATE problems SET like_count = 50 WHERE id = 1");
    site.redis.run(&format!("COUNTER.RELEASE {KEY} {token}"));
    site.like(1, 1);
    assert_eq!(site.redis.run(&format!("COUNTER.SEED {KEY} 0")), "nil");
    assert_eq!(site.read(1), "51");
}

#[test]
fn a_seed_after_a_hold_is_declined_even_if_the_key_is_gone_or_the_primary_is() {
    let primary = Redis::start();
    let replica = primary.replica();
    let token = hold(&primary, 600_000);
    primary.run(&format!("DEL {KEY}"));
    primary.run(&format!("COUNTER.RELEASE {KEY} {token}"));
    replica.catch_up_with(&primary);
    replica.ok("REPLICAOF NO ONE");
    for node in [primary, replica] {
        assert_eq!(node.run(&format!("COUNTER.SEED {KEY} 0")), "nil");
        assert_eq!(node.run(&format!("COUNTER.SEED {} 7", likes(2))), "7");
    }
}
