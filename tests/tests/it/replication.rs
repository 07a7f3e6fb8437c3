//! Replicas, resyncs and planned failovers.
//!
//! Runs on: Redis, MySQL.

use std::io::{BufRead, BufReader, Write};

use counter_tests::harness::*;

#[test]
fn chained_replicas_equal_their_primary_after_a_random_workload() {
    let primary = Redis::start();
    random_workload(&primary, 1, true);
    let replica = primary.replica();
    let mut last = Redis::with(&format!("appendonly yes\nreplicaof 127.0.0.1 {}", replica.port));
    last.catch_up_with(&replica);
    eventually("0", || last.info("aof_rewrite_in_progress"));
    random_workload(&primary, 2, true);
    primary.ok("SWAPDB 0 1");
    random_workload(&primary, 3, true);
    for node in [&replica, &last] {
        node.catch_up_with(&primary);
        assert_eq!(workload_state(node), workload_state(&primary));
    }
    // What a replica wrote to its own AOF is whole too.
    replica.ok("CONFIG SET requirepass keep-out");
    last.restart();
    assert_eq!(workload_state(&last), workload_state(&primary));
}

#[test]
fn partial_and_full_resyncs_leave_the_replica_equal() {
    for diskless in ["disabled", "swapdb"] {
        let primary = Redis::with("repl-backlog-size 10mb");
        let link = Proxy::to(primary.port);
        let replica = Redis::with(&format!("repl-diskless-load {diskless}"));
        replica.incr("{stale:1}:n", 1);
        replica.ok(&format!("REPLICAOF 127.0.0.1 {}", link.port));
        replica.catch_up_with(&primary);
        for (seed, resync) in [(1, "sync_partial_ok"), (2, "sync_full")] {
            let before = primary.number(resync);
            link.refuse(true);
            random_workload(&primary, seed, true);
            if resync == "sync_full" {
                primary.ok("DEBUG CHANGE-REPL-ID");
            }
            link.refuse(false);
            eventually(before + 1, || primary.number(resync));
            replica.catch_up_with(&primary);
            assert_eq!(workload_state(&replica), workload_state(&primary), "{resync}");
        }
    }
}

#[test]
fn a_replica_serves_cached_reads_and_is_never_drained_or_counted_on() {
    let site = Site::start();
    let replica = site.redis.replica();
    site.redis.run(&format!("COUNTER.SEED {KEY} 100"));
    site.like(1, 5);
    replica.catch_up_with(&site.redis);
    assert_eq!(replica.run(&format!("COUNTER.MGET {KEY} {}", likes(2))), "[105, nil]");
    assert_eq!(replica.info("counter_waiting_loads"), "0");
    replica.ok("CONFIG SET replica-read-only no");
    for line in [
        &format!("COUNTER.INCR {KEY}"),
        "COUNTER.DRAIN",
        "COUNTER.LOAD",
        &format!("COUNTER.HOLD {KEY} 5"),
    ] {
        assert!(replica.run(line).starts_with("READONLY"), "{line}");
    }
    assert_has(
        Config::new(&replica.url(), &site.db.url(), PROBLEMS).cli("drain --timeout 4s").exits(1),
        "it is a replica",
    );
    assert_eq!(site.db.likes(1), "0");
}

#[test]
fn a_dump_from_a_replica_carries_no_delta_that_may_still_grow() {
    let (primary, other) = (Redis::start(), Redis::start());
    primary.incr(KEY, 5);
    assert_eq!(other.restore(KEY, &primary.replica().dump(KEY)), "OK");
    assert_eq!(other.info("counter_dirty"), "0");
}

#[test]
fn failover_and_back_seals_deltas_and_releases_waiters() {
    let site = Site::start();
    let (first, second) = (&site.redis, site.redis.replica());
    site.like(1, 5);
    let mut waiter = first.connect();
    waiter.0.send_packed_command(b"COUNTER.LOAD MODEL problems BLOCK 0\r\n").unwrap();
    eventually("1", || first.info("blocked_clients"));
    let switch = |from: &Redis, to: &Redis| {
        to.catch_up_with(from);
        eventually("OK", || from.run("FAILOVER"));
        eventually("no-failover", || from.info("master_failover_state"));
        assert_eq!((from.info("role"), to.info("role")), ("slave".into(), "master".into()));
    };
    switch(first, &second);
    assert_eq!(first.info("blocked_clients"), "0");

    // The delta reaches MySQL, but the ACK is lost. Were it extended after that, the rest would be
    // skipped.
    second.ok("ACL SETUSER default -counter.ack");
    let syncer = Config::new(&second.url(), &site.db.url(), PROBLEMS).start();
    eventually("5", || site.db.likes(1));
    drop(syncer);
    switch(&second, first);
    site.like(1, 2);
    site.drain();
    assert_eq!(site.db.likes(1), "7");
}

#[test]
fn reads_and_lapsing_holds_are_safe_under_client_pause() {
    let primary = Redis::with("hz 100");
    let replica = primary.replica();
    primary.run(&format!("COUNTER.SEED {KEY} 1"));
    primary
        .connect()
        .run_all([format!("COUNTER.HOLD {KEY} 200"), "CLIENT PAUSE 60000 WRITE".into()]);
    eventually("[nil, nil]", || primary.run(&format!("COUNTER.MGET {KEY} {}", likes(2))));
    until(|| primary.number("uptime_in_seconds") >= 2);
    assert_eq!(primary.info("counter_held"), "1");
    primary.ok("CLIENT UNPAUSE");
    eventually("0", || replica.info("counter_held"));
}

#[test]
fn deltas_stay_when_a_full_sync_brings_a_file_that_cannot_be_read() {
    let mut redis = Redis::with("repl-diskless-load disabled");
    redis.incr(KEY, 5);
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    redis.ok(&format!("REPLICAOF 127.0.0.1 {}", listener.local_addr().unwrap().port()));
    // A primary of a much later version, as far as a replica can tell.
    let (mut link, _) = listener.accept().unwrap();
    for line in BufReader::new(link.try_clone().unwrap()).lines() {
        match line.unwrap().as_str() {
            "PING" => link.write_all(b"+PONG\r\n").unwrap(),
            "REPLCONF" => link.write_all(b"+OK\r\n").unwrap(),
            "PSYNC" => break,
            _ => {}
        }
    }
    write!(link, "+FULLRESYNC {} 0\r\n$9\r\nREDIS9999", "a".repeat(40)).unwrap();
    redis.process.await_ready(|process| process.log().contains("Failed trying to load"));
    eventually("OK", || redis.run("REPLICAOF NO ONE"));
    assert_eq!(redis.counter(KEY)["pending"], "5");
}

#[test]
fn a_full_sync_without_deltas_still_replaces_those_of_the_replica() {
    let (primary, redis) = (Redis::start(), Redis::start());
    redis.incr(KEY, 5);
    redis.ok(&format!("REPLICAOF 127.0.0.1 {}", primary.port));
    redis.catch_up_with(&primary);
    assert_eq!(redis.info("counter_dirty"), "0");
}
