//! What only MySQL and MariaDB have.

use counter_tests::harness::*;

use crate::deadlines::{COUPONS, due, set};
use crate::tables::{T, add, column, site};

#[test]
fn on_update_timestamps_stay_unless_the_config_asks() {
    let site = site(
        "CREATE TABLE t (id INT PRIMARY KEY, n INT, \
         updated_at TIMESTAMP DEFAULT '2001-01-01' ON UPDATE CURRENT_TIMESTAMP); \
         INSERT INTO t (id) VALUES (1)",
    );
    for (asks, expected) in [(false, "1 1"), (true, "2 0")] {
        add(&site, "1", 1);
        site.config(&format!("{T}touch_timestamps = {asks}")).drain();
        assert_eq!(site.db.run("SELECT n, updated_at = '2001-01-01' FROM t"), expected);
    }
}

#[test]
fn collations_never_send_a_delta_to_another_row_or_drop_it() {
    for (kind, policy) in
        itertools::iproduct!(["VARCHAR(9)", "CHAR(9) CHARACTER SET latin1"], ["drop", "insert"])
    {
        let site = site(&format!(
            "CREATE TABLE t (id {kind} PRIMARY KEY, n INT); \
             INSERT INTO t VALUES ('abc', 0), ('é', 0), ('?', 0)"
        ));
        for (id, delta) in [("abc", 1), ("é", 2), ("ABC", 30), ("É", 30), ("far too long", 40)] {
            add(&site, id, delta);
        }
        let strange = if kind.contains("latin1") { "😀" } else { "ábc" };
        add(&site, strange, 50);
        site.config(&format!("{T}on_missing_row = '{policy}'")).drain();
        assert_eq!(column(&site), "0; 1; 2", "{kind} {policy}");
        assert_eq!(
            site.db.run("SELECT SUM(amount) FROM counter_rejects WHERE reason = 'bad_id'"),
            "150",
            "{kind} {policy}"
        );
    }
}

#[test]
fn a_trailing_space_is_another_row_only_where_the_collation_does_not_pad() {
    let site = site("SELECT 1");
    let no_pad = if site.db.is_mariadb() { "utf8mb4_nopad_bin" } else { "utf8mb4_0900_ai_ci" };
    for (collation, rows, rejects) in
        [(no_pad, "3 0; 4 20", ""), ("utf8mb4_general_ci", "3 0", "abc  n bad_id 20")]
    {
        site.db.run(&format!(
            "DROP TABLE IF EXISTS t; CREATE TABLE t (id VARCHAR(9) COLLATE {collation} PRIMARY KEY, n INT);
             INSERT INTO t VALUES ('abc', 0)"
        ));
        add(&site, "abc ", 20);
        site.config(&format!("{T}on_missing_row = 'insert'")).drain();
        assert_eq!(site.db.run("SELECT LENGTH(id), n FROM t ORDER BY 1"), rows);
        assert_eq!(site.db.rejects(), rejects);
    }
}

#[test]
fn a_global_select_limit_hides_no_row() {
    let site = Site::private();
    site.db.run("SET GLOBAL sql_select_limit = 10, GLOBAL sql_safe_updates = 1");
    site.redis.connect().run_all((1..=100).map(|id| format!("COUNTER.INCR {}", likes(id))));
    site.drain();
    assert_eq!(site.db.run("SELECT SUM(like_count) FROM problems"), "100");
}

#[test]
fn timestamp_columns_and_now_follow_a_server_that_is_not_in_utc() {
    let site =
        Site { redis: Redis::start(), db: Database::private(&["--default-time-zone=+08:00"]) };
    site.db.run(
        "CREATE TABLE coupons (id INT PRIMARY KEY, status TEXT, expires_at TIMESTAMP(3) NULL, changed DATETIME ON UPDATE NOW());
         INSERT INTO coupons VALUES (1, 'active', FROM_UNIXTIME(UNIX_TIMESTAMP() - 9), NULL),
           (2, 'active', FROM_UNIXTIME(UNIX_TIMESTAMP() + 3600), NULL)",
    );
    (1..=2).for_each(|id| set(&site, id, 1));
    let _syncer = site.config(COUPONS).start();
    eventually("[0, []]", || due(&site));
    let hours_ago = "SELECT id, TIMESTAMPDIFF(HOUR, changed, UTC_TIMESTAMP() - INTERVAL 30 MINUTE)
        FROM coupons WHERE status = 'expired'";
    assert_eq!(site.db.run(hours_ago), "1 -8");
}

#[test]
fn check_fits_its_advice_to_what_mysql_refuses() {
    let site = Site::private();
    site.db.run(
        "CREATE USER app@'%'; ALTER TABLE problems ADD title TEXT NOT NULL, ADD ends DATETIME",
    );
    let check = |models: &str, code| {
        let url = site.db.url().replace("root", "app");
        Config::new(&site.redis.url(), &url, models).cli("check").exits(code)
    };
    assert_has(check(PROBLEMS, 1), "fix: `counter-syncer schema`");
    site.db.run(
        "GRANT CREATE ON site.* TO app@'%';
         GRANT SELECT (id, like_count, view_count), UPDATE (like_count, view_count)
         ON problems TO app@'%'",
    );
    assert_has(check(PROBLEMS, 0), "hidden ON UPDATE timestamp");
    site.db.run("GRANT ALL ON site.* TO app@'%'");
    assert!(!check(PROBLEMS, 0).contains("hidden"));
    for (models, advice) in [
        (PROBLEMS.replace("like_", "lik_"), "the nearest is `like_count`"),
        (format!("{PROBLEMS}on_missing_row = 'insert'"), "give that column a default"),
        (
            format!("{PROBLEMS}deadline = {{ column = 'ends', set = {{ id = 'over' }} }}"),
            "which lacks \"over\"",
        ),
    ] {
        assert_has(check(&models, 1), advice);
    }
    site.db.run("SET GLOBAL read_only = 1");
    assert_eq!(check(PROBLEMS, 1).matches("ERROR").count(), 1);
}
