//! Everything is bounded.
//!
//! Runs on: Redis, MySQL.

use counter_tests::harness::*;

#[test]
fn each_cap_refuses_by_name_and_changes_nothing() {
    let redis = Redis::with(
        "counter.max-dirty 2\ncounter.max-models 2\ncounter.max-batch 3\ncounter.max-holds 1",
    );
    redis.connect().run_all(
        ["COUNTER.INCR {a:1}:n", "COUNTER.INCR {b:1}:n", "COUNTER.HOLD {a:1}:n 600000"]
            .map(String::from),
    );
    for (line, setting) in [
        ("INCR {a:2}:n", "max-dirty is 2"),
        ("HOLD {a:2}:n 1", "max-holds is 1"),
        ("SEED {c:1}:n 1", "max-models is 2"),
        ("DRAIN COUNT 4", "max-batch is 3"),
        ("MGET {a:2}:n {a:2}:n {a:2}:n {a:2}:n", "max-batch is 3"),
    ] {
        let reply = redis.run(&format!("COUNTER.{line}"));
        assert!(reply.starts_with("LIMIT") && reply.contains(setting), "{line}: {reply}");
    }
    assert_eq!((redis.run("DBSIZE"), redis.incr("{a:1}:n", 1)), ("2".into(), "nil".into()));

    // A model that is no longer used makes room.
    redis.run(&format!("COUNTER.ACK {} {{b:1}}:n 1", redis.lease("COUNTER.DRAIN MODEL b").0));
    redis.incr("{c:1}:n", 1);
    assert_eq!(redis.info("counter_models"), "2");
}

#[test]
fn the_syncer_keeps_within_the_modules_batch_cap() {
    let site = Site::with("counter.max-batch 7");
    (1..=30).for_each(|id| _ = site.like(id, 1));
    site.drain();
    assert_eq!(site.db.run("SELECT SUM(like_count) FROM problems"), "30");
}

#[test]
fn an_outage_costs_memory_per_counter_not_per_increment_or_retry() {
    let redis = Redis::start();
    let mut connection = redis.connect();
    // An hour of failed flushes, one a second.
    let mut retry = |times| {
        for _ in 0..times {
            connection.run_all((0..20).map(|id| format!("COUNTER.INCR {}", likes(id))));
            let lease = render(&connection.call(&["COUNTER.DRAIN"]).as_sequence().unwrap()[0]);
            assert_eq!(connection.run(&format!("COUNTER.NACK {lease}")), "20");
        }
        redis.number("used_memory")
    };
    retry(100);
    let (early, late) = (retry(100), retry(3_600));
    assert!(late < early + 100_000, "{early} grew to {late}");
    assert_eq!(
        (redis.number("counter_total_deltas"), redis.counter(&likes(0))["pending"].as_str()),
        (40, "3800")
    );
}

#[test]
fn after_a_million_deltas_the_ledger_is_one_range() {
    let site = Site::on(Database::start().with_problems(100_000));
    let config = site.config(&format!("lease = '30s'\n{PROBLEMS}"));
    // Some sum to zero and some are rejected: they take their place in the ledger all the same.
    let script = "for id = 1, 100010 do
        redis.call('COUNTER.INCR', '{problems:' .. id .. '}:like_count', id % 2) end";
    for _ in 0..10 {
        assert_eq!(render(&site.redis.connect().call(&["EVAL", script, "0"])), "nil");
        config.drain();
    }
    assert_eq!(
        site.db.run("SELECT first_seq, last_seq FROM counter_ledger WHERE model <> ''"),
        "0 1000100"
    );
    assert_eq!(site.db.run("SELECT SUM(like_count) FROM problems"), "500000");
}

#[test]
fn loads_are_capped_and_those_that_nobody_answers_leave_room() {
    let redis = Redis::with("counter.max-loads 20\ncounter.load-timeout-ms 0");
    let mut connection = redis.connect();
    assert!(
        connection
            .run_all((0..99).map(|id| format!("COUNTER.GET {{typo:{id}}}:n")))
            .iter()
            .all(|reply| reply == "nil")
    );
    assert_eq!(redis.info("counter_waiting_loads"), "3");
    let served = ["COUNTER.SEED {a:warm}:n 7".into(), "COUNTER.LOAD MODEL a".into()].into_iter();
    let reads = (0..18)
        .map(|id| format!("COUNTER.GET {{a:{id}}}:n"))
        .chain(["COUNTER.PEEK {a:warm}:n {a:cold}:n".into()]);
    let replies = connection.run_all(served.chain(reads));
    assert_eq!(
        replies[18..],
        [
            "nil",
            "LIMIT too many loads are waiting: check the syncer (counter.max-loads is 20)",
            "[7, nil]"
        ]
    );
}

#[test]
fn holds_that_lapse_together_are_released_a_few_counters_per_cron_run() {
    let redis = Redis::with("hz 1");
    let mut connection = redis.connect();
    let script = "for id = 1, 24 do for _ = 1, 1024 do
        redis.call('COUNTER.HOLD', '{a:' .. id .. '}:n', 2000) end end";
    connection.call(&["EVAL", script, "0"]);
    // Every hold lapses while Redis sleeps, so its next cron run finds them all overdue.
    connection.run("DEBUG SLEEP 2");
    let mut held = vec![24];
    eventually(0, || {
        held.push(redis.number("counter_held"));
        held[held.len() - 1]
    });
    assert!(held.windows(2).all(|pair| pair[0] - pair[1] <= 16), "{held:?}");
}

#[test]
fn a_lease_is_bounded_by_its_deltas_too() {
    let redis = Redis::start();
    let script = "for id = 1, 20 do for _ = 1, 500 do local key = '{a:' .. id .. '}:n'
        redis.call('COUNTER.INCR', key) redis.call('DUMP', key) end end";
    redis.connect().call(&["EVAL", script, "0"]);
    assert_eq!(redis.lease("COUNTER.DRAIN COUNT 20").1.matches("{a:").count(), 9);
}

#[test]
fn a_replica_forgets_unused_models_too() {
    let primary = Redis::with("counter.max-models 5");
    let replica = primary.replica();
    replica.ok("CONFIG SET counter.max-models 5");
    for model in 0..50 {
        primary.incr(&format!("{{m{model}:1}}:n"), 1);
        primary
            .run(&format!("COUNTER.ACK {} {{m{model}:1}}:n 1", primary.lease("COUNTER.DRAIN").0));
    }
    replica.catch_up_with(&primary);
    assert_eq!(replica.info("counter_models"), "5");
}
