//! The forms of the syncer's commands that take whole rows, and those that `forget` needs.
//!
//! Runs on: Redis.

use counter_tests::harness::*;
use itertools::Itertools;

const ROWS: &str = "COUNTER.DRAIN MODEL m TAKE ROWS";
const ALL: &str = "COUNTER.DRAIN MODEL m TAKE ALL";

/// Returns the key of a counter of the model `m`: `1a` is the column `a` of row 1.
fn key(counter: &str) -> String {
    let (id, column) = counter.split_at(counter.find(char::is_alphabetic).unwrap());
    format!("{{m:{id}}}:{column}")
}

/// Adds `amount` to each of these counters, in one MULTI.
fn add(redis: &Redis, counters: &str, amount: i64) {
    let lines =
        counters.split(' ').map(|counter| format!("COUNTER.INCR {} {amount}", key(counter)));
    redis.connect().run_all(["MULTI".into()].into_iter().chain(lines).chain(["EXEC".into()]));
}

/// Runs a DRAIN. Returns its token, and each counter with its amounts, as in `1a=5+2 1b=2`.
#[track_caller]
fn drain_on(connection: &mut Connection, line: &str) -> (String, String) {
    let reply = connection.call(&line.split(' ').collect_vec());
    let Some([token, entries, ..]) = reply.as_sequence() else {
        panic!("{line} gave no lease: {}", render(&reply))
    };
    let mut counters = entries.as_sequence().unwrap().iter().map(|entry| {
        let [key, deltas] = entry.as_sequence().unwrap() else { panic!("{}", render(entry)) };
        let amounts = deltas.as_sequence().unwrap().iter().skip(1).step_by(2).map(render).join("+");
        format!("{}={amounts}", render(key).replace("{m:", "").replace("}:", ""))
    });
    (render(token), counters.join(" "))
}

#[track_caller]
fn drain(redis: &Redis, line: &str) -> (String, String) {
    drain_on(&mut redis.connect(), line)
}

/// Acknowledges these counters, and returns how many of them were in the lease.
fn ack(redis: &Redis, lease: &str, counters: &str) -> String {
    let answers = counters.split(' ').map(|counter| key(counter) + " UNKNOWN").join(" ");
    redis.run(&format!("COUNTER.ACK {lease} {answers}"))
}

/// Returns a mark that is newer than every pending delta.
fn mark(redis: &Redis) -> String {
    let backlog = redis.connect().call(&["COUNTER.BACKLOG"]);
    let fields = backlog.as_sequence().unwrap().iter().map(render);
    fields.tuples().find(|(name, _)| name == "mark").unwrap().1
}

/// Connects as a user who may touch only the keys of these ACL patterns.
fn restricted(redis: &Redis, patterns: &str) -> Connection {
    redis.ok(&format!("ACL SETUSER limited on >password +@all {patterns}"));
    Connection::open(&redis.url().replace("//", "//limited:password@")).unwrap()
}

#[test]
fn a_lease_ends_only_between_rows() {
    let redis = Redis::start();
    add(&redis, "1a 2a 3a 4a", 1);
    let mark = mark(&redis);
    add(&redis, "5a 3b 2b 2c", 2);
    let (lease, counters) = drain(&redis, &format!("{ROWS} COUNT 2"));
    assert_eq!(counters, "1a=1 2a=1 2b=2 2c=2");
    assert_eq!(drain(&redis, &format!("{ROWS} UPTO {mark}")).1, "3a=1 3b=2 4a=1");
    assert_eq!(ack(&redis, &lease, "1a 2a 2b 2c"), "4");

    // Without the option, a lease may still end inside a row.
    add(&redis, "5b", 3);
    assert_eq!(drain(&redis, "COUNTER.DRAIN COUNT 1").1, "5a=2");
}

#[test]
fn a_row_brings_a_parked_sibling_and_leaves_a_clean_one() {
    let redis = Redis::start();
    add(&redis, "1a", 1);
    let (lease, _) = drain(&redis, ROWS);
    redis.run(&format!("COUNTER.NACK {lease} DELAY 3600000"));
    redis.run(&format!("COUNTER.PEEK {}", key("1c")));
    redis.lease("COUNTER.LOAD");
    assert_eq!(redis.run(ROWS), "nil");
    add(&redis, "1a 1b", 2);
    assert_eq!(drain(&redis, ROWS).1, "1b=2 1a=1+2");
}

#[test]
fn a_row_waits_for_a_leased_sibling_and_no_longer() {
    let redis = Redis::start();
    add(&redis, "1a 2a", 1);
    let (first, _) = drain(&redis, &format!("{ROWS} LEASE 3600000"));
    add(&redis, "1a 1b 2a 2b 3a", 2);
    assert_eq!(drain(&redis, &format!("{ROWS} COUNT 1")).1, "3a=2");
    assert_eq!(redis.run(ROWS), "nil");
    assert!(!redis.run("COUNTER.BACKLOG STUCK 9").contains("}:b"));

    // The first lease goes on for row 2, which does not delay row 1.
    assert_eq!(ack(&redis, &first, "1a"), "1");
    assert_eq!(drain(&redis, ROWS).1, "1a=2 1b=2");
    std::thread::scope(|scope| {
        let blocked = scope.spawn(|| drain(&redis, &format!("{ROWS} BLOCK 0")).1);
        eventually("1", || redis.info("blocked_clients"));
        redis.run(&format!("COUNTER.NACK {first} DELAY 3600000"));
        assert_eq!(blocked.join().unwrap(), "2b=2 2a=1+2");
    });
}

#[test]
fn a_row_waits_for_the_load_of_a_dirty_sibling() {
    let redis = Redis::start();
    add(&redis, "1a 1b", 1);
    redis.run(&format!("COUNTER.PEEK {}", key("1b")));
    let (load, _) = redis.lease("COUNTER.LOAD LEASE 3600000");
    assert_eq!(redis.run(ROWS), "nil");
    assert_eq!(redis.run(&format!("COUNTER.FILL {} {load} 7", key("1b"))), "1");
    assert_eq!(drain(&redis, ROWS).1, "1a=1 1b=1");
}

#[test]
fn a_row_is_sealed_as_a_whole() {
    let redis = Redis::start();
    let fail = || {
        let (lease, counters) = drain(&redis, ROWS);
        redis.run(&format!("COUNTER.NACK {lease}"));
        counters
    };
    add(&redis, "1a", 1);
    assert_eq!(fail(), "1a=1");
    add(&redis, "1a 1b", 2);
    assert_eq!(fail(), "1a=1+2 1b=2");
    add(&redis, "1a 1b", 4);
    assert_eq!(fail(), "1a=1+2 1b=2");

    // The ACK comes in parts, and its second part is lost.
    let (lease, _) = drain(&redis, ROWS);
    assert_eq!(ack(&redis, &lease, "1a"), "1");
    redis.run(&format!("COUNTER.NACK {lease}"));
    assert_eq!(fail(), "1b=2+4 1a=4");
}

#[test]
fn a_counter_that_keeps_failing_beside_its_sibling_stays_below_its_cap() {
    let redis = Redis::start();
    for _ in 0..40 {
        add(&redis, "1a 1b", 1);
        let (lease, _) = drain(&redis, ROWS);
        assert_eq!(ack(&redis, &lease, "1b"), "1");
        redis.run(&format!("COUNTER.NACK {lease}"));
    }
    let counter = redis.counter(&key("1a"));
    assert_eq!((counter["handlers"].as_str(), counter["pending"].as_str()), ("16", "40"));
}

#[test]
fn an_outage_does_not_split_a_wide_row() {
    let redis = Redis::start();
    for column in 1..=40 {
        add(&redis, &format!("1total 1c{column}"), 1);
        let (lease, counters) = drain(&redis, ROWS);
        let total = format!("1total={} ", vec!["1"; column].join("+"));
        assert!(counters.starts_with(&total), "{counters}");
        redis.run(&format!("COUNTER.NACK {lease}"));
    }
}

#[test]
fn a_row_of_junk_columns_is_leased_in_parts() {
    let redis = Redis::start();
    redis.connect().run_all((0..10_000).map(|column| format!("COUNTER.INCR {{m:1}}:c{column}")));
    add(&redis, "2a", 1);
    let mut sizes = Vec::new();
    while redis.number("counter_dirty") > 0 {
        let (lease, counters) = drain(&redis, ROWS);
        let counters = counters.replace("=1", "");
        sizes.push(ack(&redis, &lease, &counters));
    }
    assert_eq!(sizes, ["4096", "4096", "1808", "1"]);
}

#[test]
fn a_sibling_outside_the_users_patterns_is_left_alone() {
    let redis = Redis::start();
    redis.ok("COUNTER.DRAIN BIND FIRST MODEL m DATABASE 1 COLUMNS a,b");
    let mut limited = restricted(&redis, "~{m:*}:a ~{m:*}:b");
    add(&redis, "1a 1x 1b", 1);
    assert_eq!(drain_on(&mut limited, &format!("{ROWS} COUNT 1")).1, "1a=1 1b=1");
    assert_eq!(redis.number("counter_leased"), 2);

    // Counters that the user may not touch hide no others from TAKE ALL.
    add(&redis, "2x 3x 4a", 1);
    for expected in ["1a", "1b", "4a"] {
        let (lease, counters) = drain_on(&mut limited, &format!("{ALL} COUNT 1"));
        assert_eq!(counters, format!("{expected}=1"));
        ack(&redis, &lease, expected);
    }
    assert_eq!(limited.run(ALL), "nil");
    assert_has(limited.run("COUNTER.DRAIN BIND NONE MODEL other DATABASE 1"), "NOPERM");
    assert_eq!(limited.run("COUNTER.DRAIN BIND NONE MODEL m DATABASE 1"), "OK");
}

#[test]
fn take_all_takes_every_delta_out_of_leases_parks_and_loads() {
    let redis = Redis::with("counter.load-timeout-ms 10000");
    add(&redis, "1a 2a", 1);
    let (flush, _) = drain(&redis, "COUNTER.DRAIN LEASE 3600000");
    redis.run(&format!("COUNTER.NACK {flush} DELAY 3600000 KEYS {}", key("2a")));
    add(&redis, "1a 2a 3a 4a", 2);
    redis.incr("{other:1}:a", 1);
    redis.run(&format!("COUNTER.PEEK {}", key("3a")));
    let (load, _) = redis.lease("COUNTER.LOAD MODEL m LEASE 3600000");
    let mark = mark(&redis);
    add(&redis, "5a", 1);

    let (lease, counters) = drain(&redis, &format!("{ALL} COUNT 3"));
    assert_eq!(counters, "1a=1+2 2a=1+2 3a=2");
    assert_eq!(ack(&redis, &flush, "1a"), "0");
    assert_eq!(redis.run(&format!("COUNTER.NACK {flush}")), "0");
    assert_eq!(redis.run(&format!("COUNTER.FILL {} {load} 7", key("3a"))), "0");
    assert_eq!(ack(&redis, &lease, "1a 2a 3a"), "3");
    assert_eq!(drain(&redis, "COUNTER.LOAD MODEL m").1, "3a=");

    let (lease, counters) = drain(&redis, &format!("{ALL} UPTO {mark}"));
    assert_eq!((counters.as_str(), ack(&redis, &lease, "4a").as_str()), ("4a=2", "1"));
    assert_eq!(redis.run(&format!("{ALL} UPTO {mark}")), "nil");
    assert_eq!(redis.number("counter_dirty"), 2);
}

#[test]
fn bind_none_frees_one_model_and_its_place() {
    let redis = Redis::with("counter.max-models 2\ncounter.strict yes");
    let bind = |how: &str, model: &str, database: u8| {
        redis.run(&format!("COUNTER.DRAIN BIND {how} MODEL {model} DATABASE {database} COLUMNS a"))
    };
    assert_eq!([bind("FIRST", "m", 1), bind("FIRST", "p:{m}", 1)], ["OK", "OK"]);
    assert_has(bind("FIRST", "third", 1), "LIMIT");
    add(&redis, "1a", 1);
    redis.run("COUNTER.PEEK {m:2}:a p:{m:2}:a");
    let [ours, theirs] =
        ["m", "p:{m}"].map(|model| redis.lease(&format!("COUNTER.LOAD MODEL {model}")).0);

    assert_has(bind("NONE", "m", 2), "FOREIGN");
    assert_eq!(bind("NONE", "m", 1), "OK");
    assert_has(redis.run("COUNTER.INCR {m:1}:a"), "UNDECLARED");
    assert_eq!(redis.run(&format!("COUNTER.FILL {{m:2}}:a {ours} 7")), "0");
    assert_eq!(redis.run(&format!("COUNTER.FILL p:{{m:2}}:a {theirs} 7")), "1");
    assert_eq!(bind("FIRST", "third", 1), "OK");

    std::thread::scope(|scope| {
        let blocked = scope.spawn(|| redis.run("COUNTER.LOAD MODEL p:{m} DATABASE 1 BLOCK 0"));
        eventually("1", || redis.info("blocked_clients"));
        assert_eq!(bind("NONE", "p:{m}", 1), "OK");
        assert_has(blocked.join().unwrap(), "UNBOUND");
    });
}

#[test]
fn bind_none_reaches_a_replica_the_aof_and_a_snapshot() {
    let mut redis = Redis::with("appendonly yes\nappendfsync always");
    let replica = redis.replica();
    for line in ["FIRST MODEL gone", "FIRST MODEL kept", "NONE MODEL gone"] {
        redis.ok(&format!("COUNTER.DRAIN BIND {line} DATABASE 1"));
    }
    let is_freed = |redis: &Redis| {
        let backlog = redis.run("COUNTER.BACKLOG");
        backlog.contains("kept") && !backlog.contains("gone")
    };
    replica.catch_up_with(&redis);
    assert!(is_freed(&replica));

    let written = || std::fs::read(redis.path(AOF)).unwrap();
    let before = written();
    redis.ok("COUNTER.DRAIN BIND NONE MODEL gone DATABASE 2");
    assert_eq!(written(), before);
    redis.restart();
    assert!(is_freed(&redis));
    redis.ok("DEBUG RELOAD");
    assert!(is_freed(&redis));
}

#[test]
fn due_from_lists_whole_days_whether_they_are_due_or_not() {
    let redis = Redis::start();
    let due = |rest: &str| redis.run(&format!("COUNTER.DUE {{m}}:deadlines {rest}"));
    for (id, second) in [(1, 5_i64), (2, 86_400), (3, 86_500), (4, 99_999_999_999)] {
        redis.ok(&format!("COUNTER.DEADLINE {{m}}:deadlines {id} {second}"));
    }
    assert_eq!(due("0 1"), "[3, [[1, 5]]]");
    assert_eq!(due("0 1 FROM 0"), "[4, [[1, 5]]]");
    assert_eq!(due("0 9 FROM 90000"), "[3, [[2, 86400], [3, 86500], [4, 99999999999]]]");
    assert_eq!(due("2 9 from 86400"), "[3, [[4, 99999999999]]]");
    assert_eq!(due("0 9 FROM 9223372036854775807"), "[0, []]");
    assert_eq!(redis.run("COUNTER.SWEPT {m}:deadlines 4 99999999999"), "1");
    assert_eq!(due("0 9 FROM 172800"), "[0, []]");

    let days = (10..500).map(|day| format!("COUNTER.DEADLINE {{m}}:deadlines 1 {}", day * 86_400));
    redis.connect().run_all(days);
    assert_eq!(due("0 1 FROM 864000"), "[400, [[1, 864000]]]");
}

#[test]
fn the_options_are_documented_and_checked() {
    let redis = Redis::start();
    for (line, error) in [
        ("DRAIN TAKE ALL", "TAKE ALL needs MODEL"),
        ("DRAIN MODEL m TAKE SOME", "[TAKE ROWS|ALL]"),
        ("DRAIN MODEL m TAKE", "[TAKE ROWS|ALL]"),
        ("LOAD MODEL m TAKE ROWS", "for DRAIN also"),
        ("DRAIN BIND NONE MODEL m", "MOVED|NONE"),
        ("DUE {m}:deadlines 0 1 FROM", "[FROM unix-seconds]"),
        ("DUE {m}:deadlines 0 1 FROM -1", "FROM must be an integer"),
    ] {
        assert_has(redis.run(&format!("COUNTER.{line}")), error);
    }
    assert_has(redis.run("COMMAND DOCS counter.drain"), "TAKE");
    assert_has(redis.run("COMMAND DOCS counter.due"), "FROM");
    assert_has(redis.run("COUNTER.BACKLOG"), "protocol, 4");
}
