//! `counter-syncer reset`, which gives a column one value in all rows.
//!
//! Runs on: MySQL, PostgreSQL.

use counter_tests::harness::*;

#[test]
fn what_was_pending_cached_or_rejected_is_gone_and_bounds_see_the_new_value() {
    let site = Site::start();
    site.db.run("UPDATE problems SET like_count = 90, view_count = 7");
    let config = site.config(PROBLEMS);
    site.like(101, 9);
    site.redis.incr("{problems:101}:view_count", 1);
    config.drain();
    let _syncer = site.serve(&format!("interval = '1h'\n{PROBLEMS}"));
    assert_eq!((site.read(1), site.read(2)), ("90".into(), "90".into()));
    site.like(1, 10);
    site.redis.incr("{problems:1}:view_count", 1);

    let said = config.cli("reset problems.like_count").exits(0);
    assert_has(said, "100 rows passed, 100 changed, 0 failed; 1 rejects discarded");
    assert_eq!((site.read(1), site.read(2)), ("0".into(), "0".into()));
    assert_eq!(site.redis.run(&format!("COUNTER.INCR {} 100 MAX 100", likes(2))), "100");
    config.drain();
    assert_eq!(site.db.run("SELECT SUM(like_count), SUM(view_count) FROM problems"), "100 701");
    assert_eq!(site.db.rejects(), "101 view_count missing_row 1");

    let report = config.cli("reset problems.like_count --to -3 --json").json();
    assert_eq!((&report["done"], &report["changed"]), (&true.into(), &100.into()));
    assert_eq!((site.db.total_likes(), site.read(2)), ("-300".into(), "-3".into()));
}

#[test]
fn what_is_counted_after_a_row_was_passed_is_kept() {
    let site = Site::on(Database::start().with_problems(2_500));
    site.db.run("UPDATE problems SET like_count = 50");
    site.redis.incr_each("{problems:#}:like_count", 1..=2_000, 5);
    let _syncer = site.serve(&format!("interval = '10ms'\n{PROBLEMS}"));
    // The lock on the last row keeps the reset running while the first row is counted again.
    let mut application = site.db.connect();
    application.run("BEGIN; UPDATE problems SET view_count = 1 WHERE id = 2500");
    let config = site.config(PROBLEMS);
    std::thread::scope(|scope| {
        scope.spawn(|| config.cli("reset problems.like_count").exits(0));
        eventually("0", || site.db.likes(2_499));
        site.like(1, 3);
        eventually("3", || site.db.likes(1));
        site.like(2_499, 4);
        assert_eq!(site.db.likes(2_500), "50");
        application.run("COMMIT");
    });
    site.redis.await_clean();
    assert_eq!((site.db.total_likes(), site.read(1)), ("7".into(), "3".into()));
}

#[test]
fn a_delta_in_the_lease_of_a_dead_syncer_is_waited_for() {
    let site = Site::start();
    site.like(1, 10);
    site.redis.lease("COUNTER.DRAIN LEASE 1500");
    site.config(PROBLEMS).cli("reset problems.like_count").exits(0);
    site.drain();
    assert_eq!(site.db.likes(1), "0");
}

#[test]
fn only_the_models_rows_are_reset_whatever_their_id_and_type() {
    let site = Site::with_schema(
        "CREATE TABLE t (kind VARCHAR(9), name VARCHAR(9), day DATE, n DECIMAL(9, 3), PRIMARY KEY (kind, name, day));
         INSERT INTO t VALUES ('a', 'x,y', '2026-01-01', 1.239), ('a', 'z}', '2026-01-02', NULL), ('b', 'x', '2026-01-01', 5)",
    );
    let rest = format!("{T}fixed = {{ kind = 'a' }}\nscale = {{ n = 2 }}");
    let _syncer = site.serve(&rest);
    assert_eq!(site.redis.on("GET", "x\\,y,2026-01-01", ""), "123");
    site.config(&rest).cli("reset t.n --to 250").exits(0);
    assert_eq!(site.db.run("SELECT n FROM t ORDER BY kind, name"), "2.500; 2.500; 5.000");
    assert_eq!(site.redis.on("GET", "x\\,y,2026-01-01", ""), "250");
}

#[test]
fn a_row_that_refuses_the_value_is_named_and_the_others_are_reset() {
    let site = Site::with_schema(
        "CREATE TABLE t (id INT PRIMARY KEY, n INT, least_n INT, CHECK (n >= least_n));
         INSERT INTO t VALUES (1, 9, 0), (2, 9, 5), (3, 9, 0), (4, 9, 0)",
    );
    site.db.run("CREATE TRIGGER keeps BEFORE UPDATE ON t FOR EACH ROW IF NEW.id = 4 THEN SET NEW.n = 9; END IF");
    let said = site.config(T).cli("reset t.n").exits(1);
    assert_has(&said, "NOT RESET {t:2}:n");
    assert_has(&said, "NOT RESET {t:4}:n");
    assert_has(&said, "4 rows passed, 2 changed, 2 failed");
    assert_eq!(site.column(), "0; 9; 0; 9");
}

#[test]
fn a_wrong_request_changes_nothing() {
    let site = Site::with_schema(
        "CREATE TABLE t (id INT PRIMARY KEY, n SMALLINT); INSERT INTO t VALUES (1, 9)",
    );
    let config = site.config(&format!("{T}floor = {{ n = 0 }}"));
    for (line, cause) in [
        ("reset t", "is not MODEL.COLUMN"),
        ("reset u.n", "the model u is not in the config"),
        ("reset t.id", "is not among the columns"),
        ("reset t.n --to 40000", "outside the range"),
        ("reset t.n --to -1", "below its floor"),
    ] {
        assert_has(config.cli(line).exits(2), cause);
    }
    let other = Database::start();
    other.run("CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t VALUES (1, 9)");
    assert_has(
        Config::new(&site.redis.url(), &other.url(), T).cli("reset t.n").exits(2),
        "belongs to",
    );
    assert_eq!((site.column(), other.run("SELECT n FROM t")), ("9".into(), "9".into()));
}
