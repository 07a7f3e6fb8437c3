//! `counter.strict`.
//!
//! Runs on: Redis, MySQL.

use counter_tests::harness::*;

#[test]
fn only_declared_counters_count_through_outages_restarts_and_failovers() {
    let mut site = Site::with("appendonly yes\ncounter.strict yes");
    assert_has(site.redis.run(&format!("COUNTER.INCR {}", likes(1))), "UNDECLARED");
    let replica = site.redis.replica();
    drop(site.serve(PROBLEMS));
    replica.catch_up_with(&site.redis);
    replica.ok("REPLICAOF NO ONE");
    replica.ok("CONFIG SET counter.strict yes");
    site.redis.restart();
    site.redis.rewrite_aof();
    site.redis.ok("FLUSHALL");
    site.redis.restart();

    for redis in [&site.redis, &replica] {
        redis.incr(&likes(1), 1);
        for (line, named) in [
            ("INCR {porblems:1}:like_count", "porblems"),
            ("DECR {problems:1}:liek_count 1 ID t", "liek_count"),
            ("SET {problems:1}:liek_count 1", "liek_count"),
            ("INCR other:{problems:1}:like_count", "other:{problems}"),
        ] {
            let reply = redis.run(&format!("COUNTER.{line}"));
            assert!(reply.starts_with("UNDECLARED") && reply.contains(named), "{reply}");
        }
        assert_eq!(redis.number("counter_dirty"), 1);
    }
}

#[test]
fn switching_it_on_stops_a_typo_that_is_counting_and_keeps_its_deltas() {
    let site = Site::start();
    let typo = "COUNTER.INCR {problems:1}:shares";
    site.drain();
    assert_eq!([site.redis.run(typo), site.redis.run(typo)], ["nil", "nil"]);
    site.redis.ok("CONFIG SET counter.strict yes");
    assert_has(site.redis.run(typo), "UNDECLARED");

    // A syncer that has the column declares it, also beside one that does not.
    site.db.run("ALTER TABLE problems ADD shares INT NOT NULL DEFAULT 0");
    let newer = site.config("[models.problems]\ncolumns = ['shares']");
    newer.drain();
    site.drain();
    assert_eq!(site.redis.run(typo), "3");
    site.like(1, 1);
}

#[test]
fn declarations_survive_a_rewrite_without_preamble_that_has_no_counter() {
    let mut site = Site::with("appendonly yes\naof-use-rdb-preamble no\ncounter.strict yes");
    site.drain();
    site.redis.rewrite_aof();
    // Any write publishes what the module still has to announce.
    site.redis.run(&format!("COUNTER.INVALIDATE {}", likes(1)));
    site.redis.restart();
    site.like(1, 1);
}
