//! What a release has stored must always open, and a newer format must be refused by name.
//!
//! The bytes here spell out each format, independently of the encoder. They must never change.
//!
//! Runs on: Redis, MySQL.

use counter_tests::harness::*;

const KEY: &str = "{problems:1}:like_count";
/// Column 100; a delta of 5; a hold and the token `t`, both until the year 2255.
const RECORD_1: &str = "0104\
    0002c80100\
    01efcdabd7c8eacf9101070a01\
    030180c0ec9cef8b04\
    05017480c0ec9cef8b04";

fn record(version: u8) -> Vec<u8> {
    [&[version], &hex::decode(RECORD_1).unwrap()[1..]].concat()
}

fn dump(type_version: u8, record_version: u8) -> Vec<u8> {
    let body = [
        vec![7],
        rdb_type_id(type_version),
        rdb_string(KEY.as_bytes()),
        rdb_string(&record(record_version)),
        vec![0],
    ];
    checksummed(&body.concat(), &[10, 0])
}

fn rdb(version: u8) -> Vec<u8> {
    let aux = [
        vec![247],
        rdb_type_id(version),
        vec![2, 1],
        rdb_string(KEY.as_bytes()),
        rdb_string(&record(1)),
        rdb_string(b""),
        vec![0],
    ];
    let key = [
        vec![254, 0, 7],
        rdb_string(KEY.as_bytes())[1..].into(),
        rdb_type_id(version),
        rdb_string(b""),
        rdb_string(b"\x01\x01\x00\x02\xc8\x01\x00"),
        vec![0],
    ];
    [b"REDIS0010".into(), aux.concat(), key.concat(), vec![255], vec![0; 8]].concat()
}

fn aof(version: u8) -> Vec<u8> {
    let mut commands = redis::pipe();
    commands.cmd("COUNTER.APPLY").arg(KEY).arg(record(version)).cmd("COUNTER.INCR").arg(KEY).arg(0);
    commands.get_packed_pipeline()
}

fn assert_whole(redis: &Redis) {
    eventually("105", || redis.run(&format!("COUNTER.GET {KEY}")));
    let counter = redis.counter(KEY);
    assert_eq!(
        (counter["deltas"].as_str(), counter["holds"].as_str()),
        ("[01233f548aeae6ef-7, 5]", "1")
    );
    assert_eq!(redis.run(&format!("COUNTER.INCR {KEY} 1 ID t")), "105");
    assert_eq!(redis.run(&format!("COUNTER.RELEASE {KEY} {:032x}", 1)), "1");
}

#[test]
fn format_1_opens_from_dump_rdb_and_aof() {
    let redis = Redis::start();
    assert_eq!(redis.restore(KEY, &dump(1, 1)), "OK");
    assert_whole(&redis);
    assert_whole(&Redis::start_from("", "dump.rdb", &rdb(1)));
    assert_whole(&Redis::start_from("appendonly yes", AOF, &aof(1)));
}

/// Column 100, and the fingerprints of the token `t` and of a SET under `s` that replied -2^40.
const RECORD_2: &str = "0202\
    0002c80100\
    0680c0ec9cef8b0440\
    eada64c6973397765d1b064201000000\
    9997503f7acd8c4070bbd12f01000000\
    c0993eeb05fc067a0000000001000000\
    7084e15ca2c61a4900ffffff01000000";

#[test]
fn format_2_opens_and_its_fingerprints_never_change() {
    let redis = Redis::start();
    assert_eq!(redis.restore(KEY, &dump_payload(KEY, &hex::decode(RECORD_2).unwrap())), "OK");
    assert_eq!(redis.run(&format!("COUNTER.INCR {KEY} 1 ID t")), "100");
    assert_eq!(redis.run(&format!("COUNTER.SET {KEY} 1 ID s")), (-1_i64 << 40).to_string());

    // In a snapshot, tokens stand under the fingerprint of their key.
    let owner = hex::decode("015a4df27ac40fed89f3c377b9").unwrap();
    let aux = [
        vec![247],
        rdb_type_id(1),
        vec![2, 1],
        rdb_string(&owner),
        rdb_string(&hex::decode(RECORD_2).unwrap()),
    ];
    let file =
        [b"REDIS0010".into(), aux.concat(), rdb_string(b""), vec![0, 255], vec![0; 8]].concat();
    let redis = Redis::start_from("", "dump.rdb", &file);
    eventually("nil", || redis.run(&format!("COUNTER.INCR {KEY} 1 ID t")));
    assert_eq!(redis.number("counter_dirty"), 0);
}

#[test]
fn newer_formats_are_refused_by_name() {
    let redis = Redis::start();
    for payload in [dump(2, 1), dump(1, 3)] {
        assert_has(redis.restore(KEY, &payload), "Bad data format");
    }
    for (mut refuser, message) in [
        (
            Redis::start_from("", "dump.rdb", &rdb(2)),
            "has format 2, but this module reads formats up to 1",
        ),
        (
            Redis::start_from("appendonly yes", AOF, &aof(3)),
            "has format 3, but this module reads formats up to 2",
        ),
    ] {
        refuser.process.wait();
        assert_has(refuser.process.log(), message);
        assert_has(redis.process.log(), message);
    }
}

fn site_with_tables_of_format_1() -> Site {
    let site = Site::start();
    site.db.run(
        "CREATE TABLE counter_ledger (run CHAR(16) COLLATE ascii_bin, model VARCHAR(64) COLLATE ascii_bin,
           first_seq BIGINT UNSIGNED, last_seq BIGINT UNSIGNED, PRIMARY KEY (run, model, first_seq))
           COMMENT 'redis-counter format 1';
         CREATE TABLE counter_rejects (model VARCHAR(64) COLLATE ascii_bin, row_id VARBINARY(191),
           column_name VARCHAR(64) COLLATE ascii_bin, reason VARCHAR(32) COLLATE ascii_bin, amount DECIMAL(38, 0),
           deltas BIGINT UNSIGNED, detail VARCHAR(255), first_at DATETIME(3), last_at DATETIME(3), retry_at DATETIME(3),
           PRIMARY KEY (model, reason, row_id, column_name), KEY (retry_at)) COMMENT 'redis-counter format 1';
         INSERT INTO counter_ledger VALUES ('01233f548aeae6ef', 'problems', 0, 7);
         INSERT INTO counter_rejects VALUES ('problems', '1', 'like_count', 'out_of_range', 3, 1, '', NOW(), NOW(), NULL)",
    );
    site
}

#[test]
fn mysql_tables_of_format_1_open_and_newer_ones_are_refused() {
    let site = site_with_tables_of_format_1();
    site.redis.restore(KEY, &dump(1, 1));
    let config = site.config(PROBLEMS);
    assert_eq!(config.cli("drain --json").json()["deltas"]["duplicate"], 1);
    config.cli("rejects retry").exits(0);
    assert_eq!(site.db.likes(1), "3");
    site.db.run("ALTER TABLE counter_rejects COMMENT 'redis-counter format 3'");
    assert_has(config.cli("run").exits(2), "`counter_rejects` has format 3");
    site.db.run("ALTER TABLE counter_ledger COMMENT 'redis-counter format 2'");
    assert_has(config.cli("run").exits(2), "`counter_ledger` has format 2");
}

#[test]
fn a_long_reject_waits_for_the_migration_that_it_names() {
    let site = site_with_tables_of_format_1();
    site.db.run("ALTER TABLE counter_rejects ROW_FORMAT=COMPACT");
    let (config, long) = (site.config(PROBLEMS), "x".repeat(192));
    let typo = format!("{{porblems:{long}}}:like_count");
    [likes(&long), likes(&long[1..]), likes(2), typo]
        .iter()
        .for_each(|key| _ = site.redis.incr(key, 5));
    let syncer = site.serve(PROBLEMS);
    eventually("5", || site.db.likes(2));
    syncer.await_log("too long for counter_rejects until you run: ALTER TABLE");
    assert_has(config.cli("rejects import porblems").exits(1), "ALTER TABLE");
    eventually(2, || site.redis.number("counter_dirty"));

    let advice = config.cli("check").exits(0);
    let migration = advice.lines().find_map(|line| line.split_once("This widens it: ")).unwrap().1;
    assert_has(config.cli("schema").exits(0), migration);
    site.db.run(migration);
    eventually(0, || config.cli("rejects import porblems").code);
    site.redis.await_clean();
    let rejects = "SELECT LENGTH(row_id), reason, amount FROM counter_rejects ORDER BY 1, 2";
    assert_eq!(
        site.db.run(rejects),
        "1 out_of_range 3; 191 bad_id 5; 192 bad_id 5; 192 unknown_model 5"
    );
    assert!(!config.cli("check").exits(0).contains("widens"));
}

#[test]
fn the_nodes_record_of_version_2_opens_and_a_newer_one_is_refused() {
    // An import of slots 0 to 16383 begins, brings the counter, and is adopted.
    let aof = |version: u8| {
        let mut commands = redis::pipe();
        commands.cmd("COUNTER.APPLYNODE").arg(&[version, 1, 0, 1, 0, 0xff, 0x7f][..]);
        commands.cmd("COUNTER.APPLY").arg(KEY).arg(record(1));
        commands.cmd("COUNTER.APPLYNODE").arg(&[version, 1, 1, 1, 0, 0xff, 0x7f][..]);
        commands.get_packed_pipeline()
    };
    assert_whole(&Redis::start_from("appendonly yes", AOF, &aof(2)));
    let mut redis = Redis::start_from("appendonly yes", AOF, &aof(4));
    redis.process.wait();
    assert_has(redis.process.log(), "has format 4, but this module reads formats up to 3");
}

#[test]
fn only_a_nodes_record_that_removes_a_binding_has_version_3() {
    // The model `p:` `m` is bound to database 0x2a, and then freed.
    const BIND: &[u8] = b"\x02\x01\x03\x04p:{m\x2a\x00";
    const UNBIND: &[u8] = b"\x03\x01\x04\x04p:{m";
    let redis = Redis::with("appendonly yes\nappendfsync always");
    redis.ok("COUNTER.DRAIN BIND FIRST MODEL p:{m} DATABASE 2a");
    redis.ok("COUNTER.DRAIN BIND NONE MODEL p:{m} DATABASE 2a");
    let written = std::fs::read(redis.path(AOF)).unwrap();
    for record in [[b"\n", BIND].concat(), [b"\n", UNBIND, b"\r\n"].concat()] {
        assert!(written.windows(record.len()).any(|bytes| bytes == record), "{written:?}");
    }

    let aof = |unbind: &[u8]| {
        let mut commands = redis::pipe();
        commands.cmd("COUNTER.APPLYNODE").arg([BIND, b"\0\0\0\0"].concat());
        commands.cmd("COUNTER.APPLYNODE").arg(unbind).get_packed_pipeline()
    };
    let redis = Redis::start_from("appendonly yes", AOF, &aof(UNBIND));
    until(|| redis.run("COUNTER.DRAIN MODEL p:{m} DATABASE 2a").starts_with("UNBOUND"));
    let mut redis = Redis::start_from("appendonly yes", AOF, &aof(&[&[2], &UNBIND[1..]].concat()));
    redis.process.wait();
    assert_has(redis.process.log(), "counter data is corrupt");
}

#[test]
fn a_binding_in_the_nodes_record_of_version_2_opens() {
    // The model `p:` `m` belongs to database 0x2a at `db`, with one witness and the column `c`.
    let record = b"\x02\x01\x03\x04p:{m\x2a\x02db\x00\x01\x07\x09\x01\x01c\x00";
    let aof = redis::cmd("COUNTER.APPLYNODE").arg(record).get_packed_command();
    let redis = Redis::start_from("appendonly yes\ncounter.strict yes", AOF, &aof);
    eventually("nil", || redis.run("COUNTER.INCR p:{m:1}:c"));
    assert_has(redis.run("COUNTER.DRAIN MODEL p:{m} DATABASE 1"), "another database, at");
    assert_has(redis.run("COUNTER.DRAIN MODEL p:{m} DATABASE 2a"), "0000000000000007-9");
}
