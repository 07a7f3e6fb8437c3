//! The module alone, as redis-cli sees it.
//!
//! Runs on: Redis.

use counter_tests::harness::*;

#[test]
fn counting_moves_value_dirty_set_and_refcount_together() {
    let redis = Redis::start();
    assert_eq!(redis.run(&format!("COUNTER.INCR {KEY}")), "nil");
    assert_eq!(redis.run(&format!("COUNTER.SEED {KEY} 41")), "42");
    assert_eq!(redis.run(&format!("COUNTER.INCR {KEY} 10")), "52");
    assert_eq!(redis.run(&format!("COUNTER.DECR {KEY}")), "51");
    assert_eq!(redis.run(&format!("COUNTER.DECR {KEY} -2")), "53");
    let info = redis.counter(KEY);
    let fields = ["state", "value", "column", "pending", "dirty", "handlers"]
        .map(|name| info[name].as_str());
    assert_eq!(fields, ["loaded", "53", "41", "12", "1", "1"]);
    assert_eq!(redis.run(&format!("PTTL {KEY}")), "-1");
    assert_eq!(redis.info("counter_dirty"), "1");
    until(|| redis.number("counter_oldest_dirty_ms") > 0);

    let (lease, _) = redis.lease("COUNTER.DRAIN");
    assert_eq!(redis.info("counter_dirty"), "1");
    assert_eq!(redis.run(&format!("COUNTER.ACK {lease} {KEY} 53")), "1");
    assert_eq!(redis.counter(KEY)["handlers"], "0");
    assert_eq!((redis.number("counter_dirty"), redis.number("counter_oldest_dirty_ms")), (0, 0));
    assert!(
        (3_200_000..=3_600_000)
            .contains(&redis.run(&format!("PTTL {KEY}")).parse::<i64>().unwrap())
    );
}

#[test]
fn clean_keys_get_jittered_ttls_and_are_reclaimed() {
    let redis = Redis::start();
    let mut connection = redis.connect();
    connection.run_all((0..50).map(|id| format!("COUNTER.SEED {} 1", likes(id))));
    let mut times: Vec<i64> = connection
        .run_all((0..50).map(|id| format!("PTTL {}", likes(id))))
        .iter()
        .map(|t| t.parse().unwrap())
        .collect();
    times.sort();
    assert!(times[49] - times[0] > 100_000, "{times:?}");
    redis.ok("CONFIG SET counter.ttl-ms 20");
    redis.run("COUNTER.SEED {a:1}:b 1");
    eventually("0", || redis.run("EXISTS {a:1}:b"));
}

#[test]
fn drain_leases_the_oldest_across_models_and_removes_nothing() {
    let redis = Redis::start();
    for key in ["{b:1}:n", "{a:1}:n", "{b:2}:n", "{a:2}:n"] {
        redis.incr(key, 5);
    }
    let keys = |entries: String| {
        entries.split(['[', ',']).filter(|part| part.starts_with('{')).collect::<String>()
    };
    assert_eq!(keys(redis.lease("COUNTER.DRAIN COUNT 2").1), "{b:1}:n{a:1}:n");
    assert_eq!(keys(redis.lease("COUNTER.DRAIN MODEL a").1), "{a:2}:n");
    assert_eq!(redis.run("COUNTER.DRAIN UPTO 1"), "nil");
    assert_eq!(keys(redis.lease("COUNTER.DRAIN").1), "{b:2}:n");
    assert_eq!(redis.run("COUNTER.DRAIN"), "nil");
    assert_eq!(redis.info("counter_dirty"), "4");
}

#[test]
fn lapsed_lease_is_fenced_and_its_retry_seals_no_more() {
    let redis = Redis::start();
    redis.incr(KEY, 5);
    let (first, entries) = redis.lease("COUNTER.DRAIN LEASE 30");
    redis.incr(KEY, 2);
    eventually("0", || redis.info("counter_leased"));
    let (second, again) = redis.lease("COUNTER.DRAIN");
    assert_eq!(again, entries);
    assert_eq!(redis.run(&format!("COUNTER.ACK {first} {KEY} 999")), "0");
    assert_eq!(redis.run(&format!("COUNTER.NACK {first}")), "0");
    assert_eq!(redis.counter(KEY)["pending"], "7");
    assert_eq!(redis.run(&format!("COUNTER.ACK {second} {KEY} 5")), "1");
    assert_eq!(redis.run(&format!("COUNTER.ACK {second} {KEY} 5")), "0");
    assert_eq!(redis.run(&format!("COUNTER.GET {KEY}")), "7");
}

#[test]
fn a_lease_can_be_settled_and_given_back_in_parts() {
    let redis = Redis::start();
    (1..=3).for_each(|id| _ = redis.incr(&likes(id), 1));
    let (lease, _) = redis.lease("COUNTER.DRAIN");
    assert_eq!(redis.run(&format!("COUNTER.ACK {lease} {} MISSING", likes(1))), "1");
    assert_eq!(redis.counter(&likes(1))["state"], "missing");
    assert_eq!(
        redis.run(&format!("COUNTER.NACK {lease} DELAY 600000 KEYS {0} {0}", likes(2))),
        "1"
    );
    assert_eq!(redis.run(&format!("COUNTER.NACK {lease}")), "1");
    let (_, entries) = redis.lease("COUNTER.DRAIN");
    assert!(entries.contains(&likes(3)) && !entries.contains(&likes(2)), "{entries}");
    assert_eq!(redis.info("counter_dirty"), "2");
}

#[test]
fn blocked_drain_wakes_times_out_and_survives_a_disconnect() {
    let redis = Redis::start();
    assert_eq!(redis.run("COUNTER.DRAIN BLOCK 20"), "nil");
    let mut gone = redis.connect();
    gone.0.send_packed_command(b"COUNTER.DRAIN BLOCK 0\r\n").unwrap();
    eventually("1", || redis.info("blocked_clients"));
    drop(gone);
    eventually("0", || redis.info("blocked_clients"));
    std::thread::scope(|scope| {
        let waiter = scope.spawn(|| redis.lease("COUNTER.DRAIN BLOCK 0"));
        eventually("1", || redis.info("blocked_clients"));
        redis.incr(KEY, 3);
        assert_has(waiter.join().unwrap().1, KEY);
    });
}

#[test]
fn seed_is_declined_while_a_sealed_delta_may_be_in_the_column() {
    let redis = Redis::start();
    redis.incr(KEY, 5);
    redis.lease("COUNTER.DRAIN");
    assert_eq!(redis.run(&format!("COUNTER.SEED {KEY} 105")), "nil");
}

#[test]
fn invalidate_keeps_deltas_and_discards_values_read_before_it() {
    let redis = Redis::start();
    redis.run(&format!("COUNTER.SEED {KEY} 100"));
    redis.incr(KEY, 5);
    let (lease, _) = redis.lease("COUNTER.DRAIN");
    redis.incr(KEY, 1);
    assert_eq!(redis.run(&format!("COUNTER.INVALIDATE {KEY} {}", likes(2))), "1");
    assert_eq!(redis.counter(KEY)["pending"], "6");
    assert_eq!(redis.run(&format!("COUNTER.ACK {lease} {KEY} 105")), "1");
    assert_eq!(redis.run(&format!("COUNTER.PEEK {KEY}")), "[nil]");

    let (lease, _) = redis.lease("COUNTER.LOAD");
    redis.run(&format!("COUNTER.INVALIDATE {KEY}"));
    assert_eq!(redis.run(&format!("COUNTER.FILL {KEY} {lease} 105")), "0");
    let (lease, _) = redis.lease("COUNTER.LOAD");
    assert_eq!(redis.run(&format!("COUNTER.FILL {KEY} {lease} 50")), "1");
    assert_eq!(redis.run(&format!("COUNTER.MGET {KEY} {}", likes(2))), "[51, nil]");
}

#[test]
fn neither_a_miss_nor_an_ack_creates_a_key() {
    let redis = Redis::start();
    assert_eq!(redis.run(&format!("COUNTER.GET {}", likes(2))), "nil");
    redis.incr(KEY, 5);
    redis.run(&format!("DEL {KEY}"));
    let (lease, _) = redis.lease("COUNTER.DRAIN");
    assert_eq!(redis.run(&format!("COUNTER.ACK {lease} {KEY} 5")), "1");
    assert_eq!(redis.run("DBSIZE"), "0");
}

#[test]
fn multi_and_lua_count_and_never_block_or_drain() {
    let redis = Redis::start();
    redis.ok("CONFIG SET counter.load-timeout-ms 10000");
    let mut syncer = redis.connect();
    syncer.0.send_packed_command(b"COUNTER.LOAD MODEL problems BLOCK 0\r\n").unwrap();
    eventually("1", || redis.info("blocked_clients"));
    let lines = [
        "MULTI",
        "COUNTER.INCR {a:1}:n 2",
        "COUNTER.SEED {a:1}:n 1",
        "COUNTER.GET {problems:1}:like_count",
        "COUNTER.DRAIN",
        "COUNTER.ACK 1 {a:1}:n 1",
        "EXEC",
    ];
    let replies = redis.connect().run_all(lines.map(String::from));
    let refusal = "ERR this command is not allowed inside MULTI or a script";
    assert_eq!(replies[6], format!("[nil, 3, nil, {refusal}, {refusal}]"));
    let eval = |script: &str| render(&redis.connect().call(&["EVAL", script, "1", "{a:1}:n"]));
    assert_eq!(eval("return redis.call('COUNTER.INCR', KEYS[1], 4)"), "7");
    assert_eq!(eval("return redis.call('COUNTER.GET', '{problems:2}:like_count')"), "nil");
    assert_has(eval("return redis.call('COUNTER.DRAIN')"), refusal);
    assert_eq!(redis.info("counter_total_load_timeouts"), "0");

    // A script's client has no connection, which no command may ask the server about.
    redis.ok("ACL SETUSER narrow on nopass ~{a:*}:* +@all");
    let mut narrow = redis.connect();
    assert_eq!(narrow.run("AUTH narrow any"), "OK");
    for line in [
        "MGET @",
        "PEEK @",
        "INFO @",
        "SET @ 1",
        "INVALIDATE @",
        "HOLD @ 1",
        "RELEASE @ t",
        "FILL @ 1 1",
        "BACKLOG",
        "BACKLOG STUCK 1",
        "BACKLOG MODEL a DIRTY 0",
        "LOAD BLOCK 1",
        "NACK 1",
        "DRAIN RETIRE 1 HISTORY h",
        "DRAIN BIND FIRST MODEL a DATABASE 1",
    ] {
        let words = format!("COUNTER.{line}").replace('@', "{a:2}:n").replace(' ', "', '");
        let script = format!("redis.pcall('{words}'); return 1");
        for connection in [&mut narrow, &mut redis.connect()] {
            assert_eq!(render(&connection.call(&["EVAL", &script, "0"])), "1", "{line}");
        }
    }
}

#[test]
fn watch_breaks_on_an_increment_but_not_on_a_flush_or_a_refusal() {
    let redis = Redis::start();
    redis.run(&format!("COUNTER.SEED {KEY} 0"));
    redis.incr(KEY, 5);
    let watching = |meanwhile: &dyn Fn()| {
        let mut watcher = redis.connect();
        watcher.run(&format!("WATCH {KEY}"));
        meanwhile();
        watcher.run_all(["MULTI", "PING", "EXEC"].map(String::from)).remove(2)
    };
    assert_eq!(watching(&|| _ = redis.run(&format!("COUNTER.INCR {KEY} 1 MAX 0"))), "[PONG]");
    assert_eq!(
        watching(
            &|| _ = redis.run(&format!("COUNTER.ACK {} {KEY} 5", redis.lease("COUNTER.DRAIN").0))
        ),
        "[PONG]"
    );
    assert_eq!(watching(&|| _ = redis.incr(KEY, 1)), "nil");
    assert_eq!(watching(&|| _ = redis.incr(KEY, 1)), "nil");
}

#[test]
fn resp3_docs_configs_and_memory_usage() {
    let redis = Redis::with("counter.refresh-ms 1234");
    redis.run(&format!("COUNTER.SEED {KEY} 1"));
    // Redis 8.6 with libc's malloc crashes in MEMORY USAGE of a module's key that has a TTL.
    redis.run(&format!("PERSIST {KEY}"));
    let clean: u64 = redis.run(&format!("MEMORY USAGE {KEY}")).parse().unwrap();
    redis.incr(KEY, 1);
    assert!(redis.run(&format!("MEMORY USAGE {KEY}")).parse::<u64>().unwrap() > clean + 100);
    let mut resp3 = Connection::open(&format!("{}?protocol=resp3", redis.url())).unwrap();
    assert!(resp3.run(&format!("COUNTER.INFO {KEY}")).starts_with("{state: loaded, value: 2,"));
    assert_eq!(resp3.run(&format!("COUNTER.MGET {KEY} {}", likes(2))), "[2, nil]");
    assert_has(redis.run("COMMAND DOCS counter.incr"), "token, MIN");
    assert_eq!(redis.run(&format!("COMMAND GETKEYS counter.mget {KEY} b")), format!("[{KEY}, b]"));
    assert_eq!(redis.run("CONFIG GET counter.refresh-ms"), "[counter.refresh-ms, 1234]");
    assert_has(redis.run("CONFIG SET counter.ttl-ms 0"), "must be between");
    assert_has(redis.run("MODULE LIST"), "name, counter, ver, 300");
}

#[test]
fn an_invalid_setting_stops_the_server_from_starting() {
    let mut redis = Redis::start();
    redis.edit_config(|config| config + "counter.max-batch 0\n");
    redis.respawn();
    assert!(!redis.process.wait().success());
    assert_has(redis.process.log(), "max-batch");
}

#[test]
fn changes_send_keyspace_notifications() {
    let redis = Redis::with("notify-keyspace-events Kd");
    let mut listener = redis.connect();
    let mut events = listener.0.as_pubsub();
    events.subscribe(format!("__keyspace@0__:{KEY}")).unwrap();
    for line in ["INCR K", "INCR K", "DECR K", "SEED K 1", "SEED K 2", "INVALIDATE K", "HOLD K 1"] {
        redis.run(&format!("COUNTER.{}", line.replace('K', KEY)));
    }
    for expected in ["incr", "incr", "decr", "seed", "invalidate", "hold", "release"] {
        assert_eq!(
            events.get_message().unwrap().get_payload::<String>().unwrap(),
            format!("counter.{expected}")
        );
    }
}

#[test]
fn a_load_overlaps_a_flush_but_not_its_ack() {
    let redis = Redis::start();
    for (id, ack_first) in [(1, false), (2, true)] {
        let key = likes(id);
        redis.incr(&key, 5);
        let (flush, deltas) = redis.lease("COUNTER.DRAIN");
        redis.run(&format!("COUNTER.PEEK {key}"));
        let (load, seen) = redis.lease("COUNTER.LOAD");
        assert_eq!(seen, deltas);
        let mut answers =
            [format!("COUNTER.FILL {key} {load} 100"), format!("COUNTER.ACK {flush} {key} 105")];
        answers.rotate_left(usize::from(ack_first));
        for answer in answers {
            redis.run(&answer);
            assert_eq!(redis.run(&format!("COUNTER.GET {key}")), "105");
        }
    }
    assert_eq!(redis.info("counter_leases"), "0");
}

#[test]
fn one_load_serves_several_models_and_leases_the_longest_waiting() {
    let redis = Redis::with("counter.load-timeout-ms 10000");
    let load = |block: &str| {
        let args = ["COUNTER.LOAD", "MODELS", "a\nx,y:{b}", "BLOCK", block];
        render(&redis.connect().call(&args))
    };
    // Redis notes the time of a request in milliseconds, so its clock must advance between two.
    for key in ["{other:1}:n", "x,y:{b:1}:n", "{a:1}:n", "x,y:{b:2}:n"] {
        redis.connect().run_all([format!("COUNTER.PEEK {key}"), "DEBUG SLEEP 0.002".into()]);
    }
    assert_has(load("1"), "[[x,y:{b:1}:n, []], [x,y:{b:2}:n, []]]");
    assert_has(load("1"), "[[{a:1}:n, []]]");
    std::thread::scope(|scope| {
        let waiting = scope.spawn(|| load("0"));
        eventually("1", || redis.info("blocked_clients"));
        let reader = scope.spawn(|| redis.run("COUNTER.GET x,y:{b:3}:n"));
        let lease = waiting.join().unwrap();
        redis.run(&format!("COUNTER.FILL x,y:{{b:3}}:n {} 7", &lease[1..17]));
        assert_eq!(reader.join().unwrap(), "7");
    });
    assert_has(redis.run("COUNTER.DRAIN MODELS a"), "syntax error");
}

#[test]
fn a_command_that_the_server_has_removed_is_named() {
    let redis = Redis::with("rename-command ZADD \"\"");
    assert_has(redis.run("COUNTER.DEADLINE {a}:deadlines 1 1"), "needs the command ZADD");
}
