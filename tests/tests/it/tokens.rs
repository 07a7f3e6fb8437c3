//! Safe retries with `ID token`.
//!
//! Runs on: Redis, MySQL.

use std::time::Duration;

use counter_client::{Client, Error};
use counter_tests::harness::*;

use crate::client::{connect, key, patient};

const ONCE: &str = "COUNTER.INCR {problems:1}:like_count 1 ID request-1";

#[test]
fn a_lost_reply_is_retried_with_its_token_and_counts_once() {
    let site = Site::start();
    let proxy = Proxy::to(site.redis.port);
    proxy.arm("COUNTER.INCR", Fault::LoseReply, 3);
    block_on(connect(proxy.port).incr_once(&key(1), 1)).unwrap();
    site.drain();
    assert_eq!((site.db.likes(1), site.redis.number("counter_total_repeats")), ("1".into(), 3));
}

#[test]
fn a_retry_that_runs_out_of_time_still_reports_its_doubt() {
    let redis = Redis::start();
    let proxy = Proxy::to(redis.port);
    let options = patient().timeout(Duration::from_secs(1)).token_retry(Duration::from_secs(1));
    let client =
        block_on(Client::connect_with(&format!("redis://127.0.0.1:{}", proxy.port), options))
            .unwrap();
    proxy.arm("COUNTER.INCR", Fault::Stall, 1);
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| block_on(client.incr_once(&key(1), 1)));
        proxy.await_hit();
        proxy.refuse(true);
        assert!(matches!(writer.join().unwrap(), Err(Error::OutcomeUnknown(_))));
    });
}

#[test]
fn a_token_is_remembered_after_a_flush_eviction_restart_and_failover() {
    let mut site = Site::with("appendonly yes");
    assert_eq!(site.redis.run(ONCE), "nil");
    site.drain();
    assert_eq!(site.redis.run(ONCE), "1");
    site.redis.ok("FLUSHALL");
    assert_eq!(site.redis.run(ONCE), "nil");
    site.redis.rewrite_aof();
    site.redis.restart();
    site.redis.run(ONCE);
    // The token belongs to its counter. This one reaches the replica by the stream, not the
    // snapshot.
    let (replica, other) = (site.redis.replica(), ONCE.replace(":1}", ":2}"));
    site.redis.run(&other);
    replica.catch_up_with(&site.redis);
    site.redis = replica;
    site.redis.ok("REPLICAOF NO ONE");
    site.redis.run(&ONCE.replace("INCR", "DECR"));
    site.redis.run(&other);
    assert_eq!(site.redis.info("counter_total_repeats"), "2");
    site.drain();
    assert_eq!((site.db.likes(1), site.db.likes(2)), ("1".into(), "1".into()));
}

#[test]
fn the_token_cap_is_an_error_and_the_window_frees_it() {
    let redis = Redis::with("counter.max-tokens 1");
    redis.ok("CONFIG SET counter.token-window-ms 1");
    redis.run(ONCE);
    eventually("0", || redis.info("counter_tokens"));
    redis.ok("CONFIG SET counter.token-window-ms 600000");
    redis.run(ONCE);
    assert_eq!(
        redis.run(&ONCE.replace("-1", "-2")),
        "LIMIT too many ID tokens (counter.max-tokens is 1)"
    );
    assert_eq!(redis.run(ONCE), "nil");
    assert_eq!(redis.counter(&likes(1))["pending"], "2");
}

#[test]
fn wait_after_a_retry_covers_the_first_attempt() {
    let primary = Redis::start();
    let mut replica = primary.replica();
    let hold = primary.run("COUNTER.HOLD {a:1}:n 600000");
    primary.run("DEL {a:1}:n");
    let (release, deadline) =
        (format!("COUNTER.RELEASE {{a:1}}:n {hold}"), "COUNTER.DEADLINE {a}:deadlines 1 1");
    replica.catch_up_with(&primary);
    replica.process.freeze();
    for line in [ONCE, &release, deadline, "COUNTER.INVALIDATE {a:2}:n"] {
        primary.run(line);
        assert_eq!(primary.connect().run_all([line.into(), "WAIT 1 50".into()])[1], "0", "{line}");
    }
}

#[test]
fn one_counter_cannot_take_all_tokens_and_its_size_counts_them() {
    let redis = Redis::with("counter.max-counter-tokens 1000");
    let replies = redis.connect().run_all((0..=1_000).map(|n| format!("{ONCE}-{n}")));
    assert_eq!(
        replies[999..],
        ["nil", "LIMIT too many ID tokens on this counter (counter.max-counter-tokens is 1000)"]
    );
    assert_eq!(redis.run(&format!("{ONCE}-7")), "nil");
    assert_eq!(redis.run(&ONCE.replace(":1}", ":2}")), "nil");
    let usage: u64 = redis.run(&format!("MEMORY USAGE {}", likes(1))).parse().unwrap();
    assert!((100_000..200_000).contains(&usage), "{usage}");

    // A counter of an earlier release may have more, and still moves whole.
    let other = Redis::with("counter.max-counter-tokens 10");
    assert_eq!(other.restore(&likes(1), &redis.dump(&likes(1))), "OK");
    assert_eq!(other.info("counter_tokens"), "1000");
}
