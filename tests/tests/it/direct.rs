//! The direct flush, which writes a big batch without reading it first, and the packed commands.
//!
//! Runs on: Redis, MySQL, PostgreSQL.

use counter_tests::harness::*;

/// As many as make a backlog.
const ROWS: u64 = 50_000;

/// Row 1 has a cached value. Every row has one like pending.
fn backlog() -> Site {
    let site = Site::on(Database::start().with_problems(ROWS));
    site.drain();
    site.db.run("UPDATE problems SET like_count = 40 WHERE id <= 2");
    site.redis.run(&format!("COUNTER.SEED {} 40", likes(1)));
    site.redis.connect().run_all((1..=ROWS).map(|id| format!("COUNTER.INCR {}", likes(id))));
    site
}

fn config(site: &Site, rest: &str) -> Config {
    site.config(&format!("lease = '60s'\nworkers = 1\n{PROBLEMS}{rest}"))
}

/// Whether the first batch went directly.
fn drain(config: &Config) -> bool {
    let log = config.cli("drain --log-level debug").exits(0);
    log.lines().find(|line| line.contains("is_direct")).unwrap().contains("is_direct=true")
}

fn sum(site: &Site) -> u64 {
    site.db.total_likes().parse().unwrap()
}

#[test]
fn a_backlog_is_written_unread_and_cached_values_stay_exact() {
    let site = backlog();
    assert!(drain(&config(&site, "")));
    assert_eq!((sum(&site), site.read(1)), (80 + ROWS, "41".into()));
    // Only an UPDATE that returns its rows can warm a cold counter.
    assert_eq!(site.read(2), either("nil", "41"));
    assert!(site.redis.run(&format!("TTL {}", likes(2))).parse::<i64>().unwrap() > 0);
    config(&site, "").cli("verify").exits(0);
}

#[test]
fn a_surprise_sends_the_batch_through_the_ordinary_flush() {
    for (surprise, total, rejects) in [
        ("DELETE FROM problems WHERE id = 3", 79, "3 like_count missing_row 1"),
        (
            "ALTER TABLE problems ADD CHECK (like_count < 41 OR id <> 2)",
            79,
            "2 like_count refused 1",
        ),
    ] {
        let site = backlog();
        site.db.run(surprise);
        assert!(!drain(&config(&site, "")));
        assert_eq!((sum(&site), site.db.rejects()), (total + ROWS, rejects.into()));
        config(&site, "").cli("verify").exits(0);
    }
}

#[test]
fn a_backlog_of_new_rows_is_inserted_directly_unless_some_exist() {
    for existing in [0, 7] {
        let site = backlog();
        // There is no row 0.
        site.db.run(&format!("DELETE FROM problems WHERE id <> {existing}"));
        site.redis.run(&format!("COUNTER.INVALIDATE {}", likes(1)));
        assert_eq!(drain(&config(&site, "on_missing_row = 'insert'")), existing == 0);
        let rows = site.db.run("SELECT COUNT(*), MIN(like_count), MAX(like_count) FROM problems");
        assert_eq!((rows, site.read(1)), (format!("{ROWS} 1 1"), "1".into()));
    }
}

#[test]
fn a_locked_row_in_a_backlog_delays_only_itself() {
    let site = backlog();
    let mut application = site.db.connect();
    application.run("BEGIN; SELECT 1 FROM problems WHERE id = 3 FOR UPDATE");
    let _syncer = config(&site, "").start();
    eventually(79 + ROWS, || sum(&site));
    application.run("COMMIT");
    eventually(80 + ROWS, || sum(&site));
}

#[test]
fn a_trigger_that_changes_the_value_is_read_back_in_a_backlog_too() {
    let site = backlog();
    site.db.run(
        "CREATE TRIGGER cap BEFORE UPDATE ON problems FOR EACH ROW SET NEW.like_count = LEAST(NEW.like_count, 7)",
    );
    assert!(!drain(&config(&site, "")));
    assert_eq!(site.read(1), "7");
}

#[test]
fn a_direct_flush_whose_commit_reply_is_lost_counts_once() {
    let site = backlog();
    let proxy = Proxy::to(site.db.port);
    proxy.arm(COMMIT, Fault::LoseReply, 1);
    let url = site.db.url_via(proxy.port);
    let config = Config::new(&site.redis.url(), &url, &format!("lease = '60s'\n{PROBLEMS}"));
    assert_eq!(config.cli("drain --json").json()["deltas"]["duplicate"], 2_000);
    assert_eq!((sum(&site), site.read(1)), (80 + ROWS, "41".into()));
}

#[test]
fn a_packed_ack_names_counters_by_position_and_refuses_what_is_malformed() {
    let redis = Redis::start();
    for id in 1..=3 {
        redis.run(&format!("COUNTER.SEED {} 10", likes(id)));
        redis.incr(&likes(id), id);
    }
    let mut connection = redis.connect();
    let (token, lease): (String, Vec<u8>) =
        redis::cmd("COUNTER.DRAIN").arg(("REPLY", "PACKED")).query(&mut connection.0).unwrap();
    assert_eq!(lease.len(), 3 * (8 + likes(1).len() + 24));
    let mut ack = |bytes: &[u8]| {
        let ack = redis::cmd("COUNTER.ACK")
            .arg((&token, "PACKED", bytes))
            .query::<i64>(&mut connection.0);
        ack.map_err(|error| error.to_string())
    };
    let answer = |position: u32, letter: u8| {
        [&position.to_le_bytes()[..], &[letter], &50_i64.to_le_bytes()].concat()
    };
    for malformed in [[answer(0, b'V'), answer(1, b'?')].concat(), answer(0, b'V')[..12].to_vec()] {
        assert_has(ack(&malformed).unwrap_err(), "malformed");
    }
    let all = [
        answer(2, b'A'),
        answer(2, b'A'),
        answer(0, b'V'),
        answer(3, b'V'),
        answer(u32::MAX, b'V'),
    ];
    assert_eq!((ack(&all.concat()), ack(&all.concat())), (Ok(2), Ok(0)));
    let values = redis.run(&format!("COUNTER.PEEK {} {} {}", likes(1), likes(2), likes(3)));
    assert_eq!((values.as_str(), redis.number("counter_dirty")), ("[50, 12, 13]", 1));
}

#[test]
fn a_backlog_with_an_instant_in_its_id_never_waits_for_a_lock() {
    let utc = either("--default-time-zone=+00:00", "timezone = 'UTC'");
    let site = Site::on(Database::private(&[utc]));
    site.db.run(&format!(
        "CREATE TABLE t (id INT, hour {} DEFAULT '2026-12-20 13:00:00', n INT DEFAULT 0, PRIMARY KEY (id, hour))",
        either("TIMESTAMP", "TIMESTAMPTZ")
    ));
    site.db.fill("t", ROWS);
    site.redis.incr_each("{t:#,2026-12-20 13:00:00}:n", 1..=ROWS, 1);
    let mut application = site.db.connect();
    application.run("BEGIN; SELECT 1 FROM t WHERE id = 900 FOR UPDATE");
    let proxy = Proxy::to(site.db.port);
    proxy.arm("FOR SET STATEMENT", Fault::Watch, usize::MAX);
    let models = "lease = '60s'\n[models.t]\ncolumns = ['n']";
    let _syncer = Config::new(&site.redis.url(), &site.db.url_via(proxy.port), models).start();
    eventually((ROWS - 1).to_string(), || site.db.run("SELECT SUM(n) FROM t"));
    // MariaDB would heed only the inner one, and so wait while it holds other rows.
    assert_eq!(proxy.hits(), 0);
}
