//! Safe retries with `ID token`.
//!
//! Runs on: Redis, MySQL.

use std::time::Duration;

use counter_client::{Client, Error};
use counter_tests::harness::*;

const ONCE: &str = "COUNTER.INCR {problems:1}:like_count 1 ID request-1";

#[test]
fn a_lost_reply_is_retried_with_its_token_and_counts_once() {
    let site = Site::start();
    let proxy = Proxy::to(site.redis.port);
    proxy.arm("COUNTER.INCR", Fault::LoseReply, 3);
    block_on(rust_client(proxy.port).incr_once(&likes_key(1), 1)).unwrap();
    site.drain();
    assert_eq!((site.db.likes(1), site.redis.number("counter_total_repeats")), ("1".into(), 3));
}

#[test]
fn a_retry_that_runs_out_of_time_still_reports_its_doubt() {
    let redis = Redis::start();
    let proxy = Proxy::to(redis.port);
    let options =
        patient_options().timeout(Duration::from_secs(1)).token_retry(Duration::from_secs(1));
    let client = block_on(Client::connect_with(&proxy.redis_url(), options)).unwrap();
    proxy.arm("COUNTER.INCR", Fault::Stall, 1);
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| block_on(client.incr_once(&likes_key(1), 1)));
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
    assert!((16_000..30_000).contains(&usage), "{usage}");

    // The node that a counter comes from may have a higher cap, and it still moves whole.
    let other = Redis::with("counter.max-counter-tokens 10");
    assert_eq!(other.restore(&likes(1), &redis.dump(&likes(1))), "OK");
    assert_eq!(other.info("counter_tokens"), "1000");
}

/// Increments of row 1 under the tokens with these numbers. Most of them take the fast path.
fn count_once(redis: &Redis, numbers: std::ops::Range<u32>) {
    let replies = redis.connect().run_all(numbers.map(|n| format!("{ONCE}-{n}")));
    assert!(replies.iter().all(|reply| reply == "nil"), "{:?}", replies.last());
}

#[test]
fn tokens_of_the_fast_path_reach_replicas_snapshots_the_aof_and_a_dump() {
    const MANY: u32 = 6_000;
    let mut redis = Redis::with("appendonly yes\naof-use-rdb-preamble no");
    let streamed = redis.replica();
    count_once(&redis, 0..MANY);
    streamed.catch_up_with(&redis);
    assert!(streamed.info("cmdstat_counter.incr").starts_with("calls="), "none took the fast path");
    let (synced, restored) = (redis.replica(), Redis::start());
    assert_eq!(restored.restore(&likes(1), &redis.dump(&likes(1))), "OK");
    streamed.catch_up_with(&redis);
    [&streamed, &synced].iter().for_each(|replica| replica.ok("REPLICAOF NO ONE"));
    let knows_all = |node: &Redis| {
        count_once(node, 0..MANY);
        assert_eq!(node.counter(&likes(1))["pending"], MANY.to_string());
        assert_eq!(node.number("counter_tokens"), u64::from(MANY));
    };
    [&streamed, &synced, &restored].into_iter().for_each(knows_all);
    redis.restart();
    knows_all(&redis);
    redis.rewrite_aof();
    redis.restart();
    knows_all(&redis);
}

#[test]
fn a_replayed_token_expires_when_it_did_on_the_primary() {
    let mut redis = Redis::with("appendonly yes");
    let replica = redis.replica();
    // The replica and the restarted server keep the default of two minutes.
    redis.ok("CONFIG SET counter.token-window-ms 1000");
    count_once(&redis, 0..3_000);
    eventually(0, || redis.number("counter_tokens"));
    replica.catch_up_with(&redis);
    redis.restart();
    assert_eq!((redis.number("counter_tokens"), replica.number("counter_tokens")), (0, 0));
    count_once(&redis, 0..3_000);
    assert_eq!(redis.counter(&likes(1))["pending"], "6000");
}

#[test]
fn a_token_takes_at_most_forty_bytes_which_come_back_when_it_expires() {
    let redis = Redis::with("hz 100\ncounter.token-window-ms 15000");
    let usage = || redis.run(&format!("MEMORY USAGE {}", likes(1))).parse::<u64>().unwrap();
    for (from, to) in [(0, 100), (100, 4_097), (4_097, 20_000)] {
        count_once(&redis, from..to);
        assert!(usage() < u64::from(to) * 40, "{} bytes for {to}", usage());
    }
    until(|| usage() < 400);
}
