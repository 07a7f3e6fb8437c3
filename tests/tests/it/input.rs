//! No input takes Redis down, and a refusal changes nothing.
//!
//! Runs on: Redis, MySQL.

use counter_tests::harness::*;
use counter_tests::setting;

#[test]
fn malformed_keys_and_arguments_get_clear_errors() {
    let redis = Redis::start();
    let long_id = format!("{{a:{}}}:b", "x".repeat(1025));
    for key in [
        "likes",
        "{a}:b",
        "{a:}:b",
        "{a:1}:",
        "{a:1}b",
        "{a-b:1}:c",
        "{a:1}:b:c",
        "x}{a:1}:b",
        "{a:1}}:b",
        &long_id,
    ] {
        for line in [
            "INCR K",
            "DECR K 1",
            "SET K 1",
            "GET K",
            "PEEK K",
            "SEED K 1",
            "HOLD K 1",
            "RELEASE K t",
            "INVALIDATE K",
            "INFO K",
        ] {
            assert_has(
                redis.run(&format!("COUNTER.{}", line.replace(" K", &format!(" {key}")))),
                "the form is {model:id}:column",
            );
        }
    }
    for (line, error) in [
        ("INCR", "wrong number of arguments"),
        ("INCR {a:1}:b one", "delta is not an integer"),
        ("INCR {a:1}:b 1 MIN", "syntax error"),
        ("INCR {a:1}:b 1 MIN 1 MIN 2", "syntax error"),
        ("INCR {a:1}:b MIN 2 MAX 1", "MIN is greater than MAX"),
        ("DECR {a:1}:b -9223372036854775808", "overflow"),
        ("SEED {a:1}:b x", "value is not an integer"),
        ("HOLD {a:1}:b 0", "ms must be an integer from 1 to"),
        ("DRAIN COUNT 0", "COUNT must be"),
        ("DRAIN LEASE -1", "LEASE must be"),
        ("DRAIN MODEL a-b", "a model is"),
        ("ACK zz {a:1}:b 1", "not a lease token"),
        ("ACK 1 {a:1}:b 1 {a:2}:b", "syntax error"),
        ("APPLY {a:1}:b x", "only from a primary or the AOF"),
    ] {
        assert_has(redis.run(&format!("COUNTER.{line}")), error);
    }
    let other_database = redis
        .connect()
        .run_all(["SELECT 1", "COUNTER.INCR {a:1}:b", "COUNTER.GET {a:1}:b"].map(String::from));
    assert!(other_database[1..].iter().all(|reply| reply.contains("database 0")));
    assert_eq!((redis.run("DBSIZE"), redis.number("counter_dirty")), ("0".into(), 0));
}

#[test]
fn hostile_ids_are_data_with_debug_logging_on() {
    let site = Site::with("loglevel debug");
    site.db.run("CREATE TABLE t (id VARBINARY(191) PRIMARY KEY, n INT)");
    let config = site.config("[models.t]\ncolumns = ['n']");
    let mut syncer = config.spawn("run --log-level debug");
    let ids: [&[u8]; 7] = [
        b"a\0b",
        b"\xff\xfe",
        b"%s%n%s%n",
        b"' OR '1'='1",
        b"`; DROP TABLE t; --",
        b"\\\"\r\nforged",
        b"{:",
    ];
    for (id, amount) in ids.iter().zip(1..) {
        site.db.run(&format!("INSERT INTO t VALUES (X'{}', 100)", hex::encode(id)));
        for (model, amount) in [(&b"t:"[..], amount), (b"t:missing", 1)] {
            let key = [b"{", model, *id, b"}:n"].concat();
            assert_eq!(
                render(&site.redis.connect().call(&[
                    b"COUNTER.INCR",
                    &key[..],
                    amount.to_string().as_bytes()
                ])),
                "nil"
            );
        }
    }
    site.redis.await_clean();
    for (id, amount) in ids.iter().zip(101..) {
        assert_eq!(
            site.db.run(&format!("SELECT n FROM t WHERE id = X'{}'", hex::encode(id))),
            amount.to_string()
        );
    }
    assert_eq!(site.db.run("SELECT COUNT(*) FROM counter_rejects"), "7");
    assert!(syncer.process.terminate().success());
    let printed = syncer.log() + &config.cli("rejects list").exits(0);
    assert!(!printed.contains("\nforged") && !printed.contains('\0'), "{printed}");
    assert_eq!(site.redis.run("PING"), "PONG");
}

#[test]
fn overflow_and_non_integers_are_errors_and_change_nothing() {
    let redis = Redis::start();
    assert_eq!(redis.run(&format!("COUNTER.INCR {KEY} +9223372036854775807")), "nil");
    assert_has(redis.run(&format!("COUNTER.INCR {KEY} 1")), "overflow");
    assert_has(redis.run(&format!("COUNTER.INCR {KEY} 1.5")), "not an integer");
    assert_has(redis.run(&format!("COUNTER.INCR {KEY} 9223372036854775808")), "not an integer");
    assert_has(redis.run(&format!("COUNTER.SEED {KEY} 1")), "overflow");
    redis.lease("COUNTER.DRAIN");
    assert_has(redis.run(&format!("COUNTER.INCR {KEY} 1")), "overflow");
    assert_eq!(redis.counter(KEY)["pending"], "9223372036854775807");

    redis.run("COUNTER.SEED {a:1}:b 9223372036854775806");
    assert_eq!(redis.incr("{a:1}:b", 1), "9223372036854775807");
    assert_has(redis.run("COUNTER.INCR {a:1}:b"), "overflow");
}

#[test]
fn restore_of_an_impossible_length_is_an_error() {
    let redis = Redis::start();
    redis.incr(KEY, 5);
    let payload = redis.dump(KEY);
    let (body, version) = without_footer(&payload);
    // After the type, the module id and a string opcode comes the length of the origin.
    let (origin_at, record_at) = (11, 11 + 1 + KEY.len() + 1);
    assert_eq!(usize::from(body[origin_at]), KEY.len());
    for (at, huge) in [
        (origin_at, &b"\x81\x7f\xff\xff\xff\xff\xff\xff\xff"[..]),
        (origin_at, b"\x81\xff\xff\xff\xff\xff\xff\xff\xf0"),
        (record_at, b"\x80\x10\x00\x00\x00"),
    ] {
        let forged = checksummed(&[&body[..at], huge, &body[at + 1..]].concat(), version);
        assert_has(redis.restore(&likes(2), &forged), "Bad data format");
    }
    // A record that claims 2^62 ops.
    let record = b"\x0a\x01\x80\x80\x80\x80\x80\x80\x80\x80\x40\x00";
    assert_has(
        redis.restore(&likes(2), &checksummed(&[&body[..record_at], record].concat(), version)),
        "Bad data format",
    );
    assert_eq!((redis.run("DBSIZE"), redis.number("counter_dirty")), ("1".into(), 1));
}

#[test]
fn a_string_key_is_wrongtype_and_nothing_is_counted() {
    let redis = Redis::start();
    redis.ok(&format!("SET {KEY} 7"));
    for line in [
        "INCR K",
        "DECR K",
        "SET K 1",
        "GET K",
        "MGET K",
        "PEEK K",
        "SEED K 1",
        "HOLD K 1",
        "RELEASE K t",
        "INVALIDATE K",
        "INFO K",
    ] {
        assert!(
            redis
                .run(&format!("COUNTER.{}", line.replace(" K", &format!(" {KEY}"))))
                .starts_with("WRONGTYPE"),
            "{line}"
        );
    }
    assert_eq!((redis.run(&format!("GET {KEY}")), redis.number("counter_dirty")), ("7".into(), 0));
}

#[test]
fn fuzzed_commands_and_payloads_leave_the_server_whole() {
    let redis =
        Redis::with("counter.load-timeout-ms 0\nrdbcompression no\nappendonly yes\nappendfsync no");
    let mut connection = redis.connect();
    let mut random = fastrand::Rng::with_seed(setting("SEED", 0));
    let names = [
        "INCR",
        "DECR",
        "SET",
        "GET",
        "MGET",
        "PEEK",
        "SEED",
        "HOLD",
        "RELEASE",
        "INVALIDATE",
        "INFO",
        "DRAIN",
        "LOAD",
        "ACK",
        "NACK",
        "FILL",
        "BACKLOG",
        "APPLY",
        "APPLYNODE",
        "DEADLINE",
        "DUE",
        "SWEPT",
    ];
    let mut lease = b"0".to_vec();
    for _ in 0..setting("FUZZ_RUNS", 20_000) {
        let mut args = vec![format!("COUNTER.{}", random.choice(names).unwrap()).into_bytes()];
        args.extend(nearly_right_arguments(&mut random, &lease));
        if args.iter().any(|arg| arg.eq_ignore_ascii_case(b"BLOCK")) {
            continue;
        }
        let reply = connection.call(&args);
        if let Some([redis::Value::BulkString(token), redis::Value::Array(_)]) = reply.as_sequence()
        {
            lease = token.clone();
        }
        let reply = render(&reply);
        assert!(!reply.starts_with("IO") && !reply.contains("internal error"), "{args:?}: {reply}");

        if random.u8(..10) == 0
            && let redis::Value::BulkString(payload) = connection.call(&["DUMP", "{a:1}:b"])
        {
            let (body, version) = without_footer(&payload);
            // Only the module's own bytes: how Redis frames them is Redis's to check.
            let mut body = body.to_vec();
            let at = random.usize(23.min(body.len() - 2)..body.len() - 1);
            body[at] = random.u8(..);
            let key: &[u8] = if random.bool() { b"{a:1}:b" } else { b"{a:2}:b" };
            connection.call(&[b"RESTORE", key, b"0", &checksummed(&body, version), b"REPLACE"]);
        }
    }
    assert!(redis.number("counter_total_deltas") > 0);
    let dirty = redis.number("counter_dirty");
    for reload in ["DEBUG LOADAOF", "DEBUG RELOAD"] {
        redis.ok(reload);
        assert_eq!(redis.number("counter_dirty"), dirty);
    }
    assert!(!redis.process.log().contains("internal error"));
}

#[test]
fn a_payload_that_decompresses_to_millions_of_ops_is_refused_without_using_memory() {
    let redis = Redis::start();
    redis.incr(KEY, 5);
    let payload = redis.dump(KEY);
    let (body, version) = without_footer(&payload);
    // An op that forgets the column, one that drops a delta, and a token.
    for op in [&b"\x00\x00\x00"[..], b"\x02\x00\x00", b"\x05\x01t\x00"] {
        // Four million ops, in the LZF form of a string as Redis dumps it.
        let record = [&b"\x01\x81\x92\xf4\x01\x00\x00\x00"[..], &op.repeat(4_000_000)].concat();
        let packer = Redis::start();
        packer.connect().call(&[&b"SET"[..], b"k", &record]);
        let packed = packer.dump("k");
        let compressed = &without_footer(&packed).0[1..];
        let forged = checksummed(&[&body[..13 + KEY.len()], compressed, &[0]].concat(), version);
        assert!(forged.len() < 250_000);
        assert_has(redis.restore(KEY, &forged), "Bad data format");
    }
    let status = std::fs::read_to_string(format!("/proc/{}/status", redis.process.id())).unwrap();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    assert!(peak.trim_end_matches("kB").trim().parse::<u64>().unwrap() < 90_000, "{peak}");
    assert_eq!(redis.counter(KEY)["pending"], "5");
}

#[test]
fn an_invalid_key_is_quoted_escaped_and_cut_short() {
    let redis = Redis::start();
    let key = format!("likes\r\n\0{}", "x".repeat(5_000));
    for call in ["'COUNTER.INCR', ARGV[1]", "'COUNTER.DEADLINE', ARGV[1], 1, 1"] {
        let reply =
            render(&redis.connect().call(&["EVAL", &format!("redis.call({call})"), "0", &key]));
        assert_has(&reply, "'likes\\r\\n\\x00xxx");
        assert!(reply.contains("x...'") && reply.len() < 500, "{reply}");
    }
}
