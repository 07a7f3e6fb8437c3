//! Syncer and client work at any allowed value of the module's settings.
//!
//! Runs on: Redis.

use std::ops::RangeInclusive;
use std::time::Duration;

use counter_client::{Client, Options};
use counter_tests::harness::*;
use itertools::Itertools;

fn like_each(site: &Site, rows: u64) {
    site.redis.connect().run_all((1..=rows).map(|id| format!("COUNTER.INCR {}", likes(id))));
}

fn cache_each(site: &Site, value: i64) {
    site.redis.connect().run_all((1..=100).map(|id| format!("COUNTER.SEED {} {value}", likes(id))));
}

fn cached(site: &Site) -> usize {
    (1..=100).filter(|id| site.redis.counter(&likes(id))["state"] != "cold").count()
}

#[test]
fn bind_verify_and_a_restored_database_forget_values_at_any_max_batch() {
    for limit in [1, 7] {
        let site = Site::with(&format!("counter.max-batch {limit}"));
        site.drain();
        cache_each(&site, 9);
        assert_has(site.config(PROBLEMS).cli("verify --repair").exits(0), "100 drifted; repaired");
        assert_eq!(cached(&site), 0);

        cache_each(&site, 9);
        site.config(PROBLEMS).cli("bind problems").exits(0);
        assert_eq!(cached(&site), 0);

        like_each(&site, 100);
        site.drain();
        assert_eq!(cached(&site), 100);
        site.db.run(
            "UPDATE problems SET like_count = 0; DELETE FROM counter_ledger WHERE model <> ''",
        );
        let _syncer = site.serve(PROBLEMS);
        eventually(0, || cached(&site));
    }
}

#[test]
fn rejects_recounts_and_sweeps_work_at_a_max_batch_of_one() {
    let site = Site::with("counter.max-batch 1");
    site.db.run("DELETE FROM problems; ALTER TABLE problems ADD ends DATETIME DEFAULT '2001-01-01', ADD done INT");
    like_each(&site, 20);
    site.drain();
    site.db.fill("problems", 20);
    let retried = site.config(PROBLEMS).cli("rejects retry").exits(0);
    assert!(retried.contains("20 settled") && !retried.contains("stale"), "{retried}");

    site.db.run("CREATE TABLE likes (problem_id BIGINT, KEY (problem_id))");
    let rest = format!(
        "{PROBLEMS}deadline = {{ column = 'ends', set = {{ done = 1 }} }}\n\
         recount.like_count = {{ table = 'likes', by = 'problem_id' }}"
    );
    site.config(&rest).cli("recount --repair --grace 0s").exits(0);
    (1..=20)
        .for_each(|id| site.redis.ok(&format!("COUNTER.DEADLINE {{problems}}:deadlines {id} 1")));
    let syncer = site.serve(&rest);
    eventually("0 20", || site.db.run("SELECT SUM(like_count), SUM(done) FROM problems"));
    eventually("0", || site.redis.run("EXISTS {problems}:deadlines:1970-01-01"));
    assert_eq!(syncer.metric("errors_total"), 0.0);
}

#[test]
fn max_batch_can_be_lowered_in_mid_flush_and_under_a_waiting_load() {
    let site = Site::with("counter.load-timeout-ms 10000");
    let mut locker = site.db.connect();
    locker.run("BEGIN; SELECT id FROM problems WHERE id IN (1, 2, 3) FOR UPDATE");
    let proxy = Proxy::to(site.db.port);
    like_each(&site, 100);
    proxy.arm(COMMIT, Fault::Stall, 1);
    let rest = format!("lease = '1h'\n{PROBLEMS}");
    let syncer = Config::new(&site.redis.url(), &site.db.url_via(proxy.port), &rest).start();
    proxy.await_hit();
    eventually("1", || site.redis.info("blocked_clients"));
    site.redis.ok("CONFIG SET counter.max-batch 1");
    proxy.resume();

    // No lease lapses within the test, so the locked rows come back only if their NACK got through.
    until(|| site.config(PROBLEMS).cli("status").exits(0).contains("its row is locked"));
    locker.run("COMMIT");
    site.redis.await_clean();
    assert_eq!(site.db.total_likes(), "100");
    for id in 1..=3 {
        assert_eq!(site.redis.run(&format!("COUNTER.GET {{problems:{id}}}:view_count")), "0");
    }
    assert!(!syncer.log().contains("failing"), "{}", syncer.log());
}

#[test]
fn the_client_reads_and_invalidates_any_number_of_keys_at_any_max_batch() {
    let site = Site::start();
    let _syncer = site.serve(PROBLEMS);
    let (client, keys) = (rust_client(site.redis.port), (1..=100).map(likes_key).collect_vec());
    for limit in [30, 1] {
        site.redis.ok(&format!("CONFIG SET counter.max-batch {limit}"));
        site.db.run(&format!("UPDATE problems SET like_count = id + {limit}"));
        let expected = (1..=100).map(|id| Some(id + limit)).collect_vec();
        assert_eq!(block_on(client.invalidate(&keys)), Ok(()));
        assert_eq!(block_on(client.mget(&keys)), Ok(expected.clone()));
        assert_eq!(block_on(client.peek(&keys)), Ok(expected));
    }
}

#[test]
fn a_load_that_outlasts_the_clients_time_out_reads_as_none() {
    let redis = Redis::with("counter.load-timeout-ms 10000");
    let options = Options::default().timeout(Duration::from_secs(1));
    let client = block_on(Client::connect_with(&redis.url(), options)).unwrap();
    // A syncer that has asked for loads, and then answers none.
    let ask = || redis.run("COUNTER.LOAD MODEL problems LEASE 60000");
    assert_eq!(block_on(client.seed(&likes_key(3), 7)), Ok(Some(7)));
    ask();
    assert_eq!(block_on(client.get(&likes_key(1))), Ok(None));
    ask();
    assert_eq!(block_on(client.mget(&[likes_key(2), likes_key(3)])), Ok(vec![None, Some(7)]));
}

#[test]
fn the_models_that_fit_under_max_models_are_served_and_the_others_are_named() {
    let site = Site::with("counter.max-models 1\ncounter.load-timeout-ms 10000");
    let rest = "[models.problems]\ncolumns = ['like_count']\n\
                [models.views]\ntable = 'problems'\ncolumns = ['view_count']";
    site.like(1, 5);
    let syncer = site.config(rest).start();
    eventually("5", || site.db.likes(1));
    syncer.await_log("counter.max-models is 1");
    eventually("0", || site.read(2));
    site.redis.ok("CONFIG SET counter.max-models 2");
    site.redis.incr("{views:1}:view_count", 3);
    eventually("3", || site.db.run("SELECT view_count FROM problems WHERE id = 1"));
    until(|| syncer.get("/readyz").contains("200 OK"));
}

#[test]
fn counting_works_with_every_setting_at_its_least_and_at_its_most() {
    for pick in [RangeInclusive::start, RangeInclusive::end] {
        let lines = counter::state::SETTINGS.iter().map(|setting| {
            format!("counter.{} {}", setting.name.to_str().unwrap(), pick(&setting.range))
        });
        let site = Site::with(&lines.format("\n").to_string());
        let config = site.config(PROBLEMS);
        config.cli("check").exits(0);
        let syncer = config.start();
        for id in 1..=5 {
            site.like(id, 1);
            site.redis.await_clean();
        }
        assert_eq!(site.db.total_likes(), "5");
        for line in ["verify --repair", "bind problems", "status", "drain"] {
            config.cli(line).exits(0);
        }
        assert_eq!(syncer.metric("errors_total"), 0.0, "{}", syncer.log());
    }
}
