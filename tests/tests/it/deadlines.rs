//! Rows that expire on time.
//!
//! Runs on: Redis, MySQL, PostgreSQL.

use std::time::{Duration, SystemTime};

use counter_tests::harness::*;

fn now() -> i64 {
    jiff::Timestamp::now().as_second()
}

fn start(redis_config: &str) -> Site {
    let site = Site::with(redis_config);
    site.db.create_coupons();
    site
}

#[test]
fn a_row_expires_when_its_time_comes_and_not_before() {
    let site = start("");
    site.db.run(
        "ALTER TABLE coupons ADD changed DATETIME(6); UPDATE coupons SET expires_at = UTC_TIMESTAMP() + INTERVAL 2 SECOND;
         CREATE TRIGGER stamp BEFORE UPDATE ON coupons FOR EACH ROW SET NEW.changed = UTC_TIMESTAMP(6)",
    );
    let _syncer = site.config(COUPONS).start();
    block_on(rust_client(site.redis.port).deadline(
        "coupons",
        1,
        SystemTime::now() + Duration::from_secs(2),
    ))
    .unwrap();
    eventually("1", || site.db.expired_coupons());
    assert_eq!(site.db.run("SELECT changed >= expires_at FROM coupons"), "1");
    eventually("0", || site.redis.run("DBSIZE"));
}

#[test]
fn a_row_that_is_being_replaced_keeps_its_deadline() {
    let site = start("");
    site.db.run("INSERT INTO coupons (id, expires_at) VALUES (2, '2001-01-01')");
    let mut application = site.db.connect();
    application.run(
        "BEGIN; DELETE FROM coupons WHERE id = 1;
         INSERT INTO coupons (id, expires_at) VALUES (1, '2002-01-01')",
    );
    (1..=2).for_each(|id| site.set_deadline(id, 1));
    let _syncer = site.config(COUPONS).start();
    eventually("[1, [[1, 1]]]", || site.due_deadlines());
    application.run("COMMIT");
    eventually("1; 2", || site.db.expired_coupons());
}

#[test]
fn postponed_cancelled_used_and_missing_rows_never_fire() {
    let site = start("");
    site.db.run(
        "INSERT INTO coupons VALUES (2, 'active', '2999-01-02 03:04:05'), \
         (3, 'active', NULL), (4, 'used', '2001-01-01')",
    );
    (1..=5).for_each(|id| site.set_deadline(id, now() - 10));
    let _syncer = site.config(COUPONS).start();
    eventually("[0, []]", || site.due_deadlines());
    assert_eq!(site.db.expired_coupons(), "1");
    assert_eq!(
        site.redis.run("ZRANGE {coupons}:deadlines:2999-01-02 0 -1 WITHSCORES"),
        "[2, 32472241445]"
    );
}

#[test]
fn missed_days_show_as_overdue_and_are_caught_up_by_several_syncers() {
    let mut site = start("appendonly yes");
    site.db.run("TRUNCATE coupons; ALTER TABLE coupons ALTER expires_at SET DEFAULT '2001-01-01'");
    site.db.fill("coupons", 1_000);
    site.redis.connect().run_all((1..=1_000).map(|id| {
        format!("COUNTER.DEADLINE {{coupons}}:deadlines {id} {}", now() - 86_400 * (1 + id % 5))
    }));
    assert_eq!(site.redis.run("DBSIZE"), "6");
    site.redis.restart();
    site.redis = site.redis.replica();
    site.redis.ok("REPLICAOF NO ONE");
    site.redis.ok("CONFIG SET counter.max-batch 100");
    let config = site.config(COUPONS);
    let status = config.cli("status --json").json();
    assert_eq!(status["deadlines"][0]["overdue"], 1_000);
    assert!(status["deadlines"][0]["oldest_ms"].as_i64().unwrap() >= 5 * 86_400_000);

    let syncers = [config.spawn("run"), config.spawn("run")];
    eventually("0", || site.redis.run("DBSIZE"));
    assert_eq!(site.db.run("SELECT COUNT(*) FROM coupons WHERE status = 'expired'"), "1000");
    eventually(1_000.0, || {
        syncers.iter().map(|syncer| syncer.metric("deadlines_fired_total")).sum::<f64>()
    });
}

#[test]
fn an_entry_stays_until_commit_and_a_bad_row_delays_only_itself() {
    let site = Site::private();
    site.db.create_coupons();
    site.db.run(
        "INSERT INTO coupons (id, expires_at) VALUES (2, '2001-01-01'), (3, '2001-01-01'); \
         ALTER TABLE coupons ADD CHECK (id <> 2 OR status <> 'expired')",
    );
    let proxy = Proxy::to(site.db.port);
    let mut locker = site.db.connect();
    locker.run("BEGIN; SELECT * FROM coupons WHERE id = 1 FOR UPDATE");
    (1..=3).for_each(|id| site.set_deadline(id, 1));
    proxy.arm(COMMIT, Fault::Cut, usize::MAX);
    let syncer = Config::new(&site.redis.url(), &site.db.url_via(proxy.port), COUPONS).start();
    until(|| proxy.hits() >= 2);
    eventually(3.0, || syncer.metric("deadlines_overdue"));
    assert_eq!(site.due_deadlines(), "[3, [[1, 1], [2, 1], [3, 1]]]");
    proxy.resume();
    eventually("3", || site.db.expired_coupons());
    locker.run("COMMIT");
    eventually("[1, [[2, 1]]]", || site.due_deadlines());
    assert_eq!(site.db.expired_coupons(), "1; 3");
    syncer.await_log("row 2 cannot expire");
}

#[test]
fn datetime_columns_in_local_time_follow_the_configured_zone() {
    // In Tokyo the row that looks eight hours ahead has expired. In Lima the one that looks past
    // has not.
    for (zone, hours) in [("Asia/Tokyo", [8, 10]), ("America/Lima", [-6, -4])] {
        let site = start("");
        let [past, future] =
            hours.map(|hours| format!("'active', UTC_TIMESTAMP() + INTERVAL {hours} HOUR"));
        site.db.run(&format!(
            "DELETE FROM coupons; INSERT INTO coupons VALUES (1, {past}), (2, {future})"
        ));
        (1..=2).for_each(|id| site.set_deadline(id, 1));
        let _syncer = site.config(&format!("{COUPONS}zone = '{zone}'")).start();
        eventually("[0, []]", || site.due_deadlines());
        assert_eq!(site.db.expired_coupons(), "1", "{zone}");
    }
}

#[test]
fn a_deadline_set_again_during_a_sweep_stays() {
    let site = start("");
    site.set_deadline(1, 10);
    site.set_deadline(1, 20);
    assert_eq!(site.redis.run("COUNTER.SWEPT {coupons}:deadlines 1 10"), "0");
    assert_eq!(site.due_deadlines(), "[1, [[1, 20]]]");
}

#[test]
fn bad_deadlines_and_configs_are_refused() {
    let site = start("");
    assert_has(site.redis.run("COUNTER.DEADLINE coupons 1 1"), "the form is {model}:deadlines");
    assert_has(
        site.redis.run(&format!("COUNTER.DEADLINE {{coupons}}:deadlines 1 {}000", now())),
        "in Unix seconds",
    );
    site.redis.ok("SET {x}:deadlines text");
    assert!(site.redis.run("COUNTER.DEADLINE {x}:deadlines 1 1").starts_with("WRONGTYPE"));
    assert_eq!(site.redis.run("DBSIZE"), "1");
    for (from, to, error) in [
        ("'expires_at'", "'id'", "not a DATETIME"),
        ("'expired'", "'gone'", "lacks \"gone\""),
        ("set = { status", "set = { state", "`state` does not exist"),
        ("only_if", "zone = 'Mars/Base'\nonly_if", "line 9: zone"),
    ] {
        assert_has(site.config(&COUPONS.replace(from, to)).cli("run").exits(2), error);
    }
}

#[test]
fn a_day_whose_key_has_another_type_changes_nothing_and_stops_no_sweep() {
    let site = start("");
    site.redis.ok("SET {coupons}:deadlines:1970-01-01 text");
    assert!(site.redis.run("COUNTER.DEADLINE {coupons}:deadlines 1 1").starts_with("WRONGTYPE"));
    assert_eq!(site.redis.run("DBSIZE"), "1");
    site.redis.run("ZADD {coupons}:deadlines 0 1970-01-01");
    site.set_deadline(1, 86_400);
    assert_eq!(site.due_deadlines(), "[1, [[1, 86400]]]");
    assert_eq!(site.redis.run("COUNTER.SWEPT {coupons}:deadlines 1 86400 1 1"), "1");
}
