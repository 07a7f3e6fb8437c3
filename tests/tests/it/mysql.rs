//! What only MySQL and MariaDB have.
//!
//! Runs on: MySQL.

use counter_tests::harness::*;

#[test]
fn on_update_timestamps_stay_unless_the_config_asks() {
    let site = Site::with_schema(
        "CREATE TABLE t (id INT PRIMARY KEY, n INT, \
         updated_at TIMESTAMP DEFAULT '2001-01-01' ON UPDATE CURRENT_TIMESTAMP); \
         INSERT INTO t (id) VALUES (1)",
    );
    for (asks, expected) in [(false, "1 1"), (true, "2 0")] {
        site.add("1", 1);
        site.config(&format!("{T}touch_timestamps = {asks}")).drain();
        assert_eq!(site.db.run("SELECT n, updated_at = '2001-01-01' FROM t"), expected);
    }
}

#[test]
fn collations_never_send_a_delta_to_another_row_or_drop_it() {
    for (kind, policy) in
        itertools::iproduct!(["VARCHAR(9)", "CHAR(9) CHARACTER SET latin1"], ["drop", "insert"])
    {
        let site = Site::with_schema(&format!(
            "CREATE TABLE t (id {kind} PRIMARY KEY, n INT); \
             INSERT INTO t VALUES ('abc', 0), ('é', 0), ('?', 0)"
        ));
        for (id, delta) in [("abc", 1), ("é", 2), ("ABC", 30), ("É", 30), ("far too long", 40)] {
            site.add(id, delta);
        }
        let strange = if kind.contains("latin1") { "😀" } else { "ábc" };
        site.add(strange, 50);
        site.config(&format!("{T}on_missing_row = '{policy}'")).drain();
        assert_eq!(site.column(), "0; 1; 2", "{kind} {policy}");
        assert_eq!(
            site.db.run("SELECT SUM(amount) FROM counter_rejects WHERE reason = 'bad_id'"),
            "150",
            "{kind} {policy}"
        );
    }
}

#[test]
fn a_trailing_space_is_another_row_only_where_the_collation_does_not_pad() {
    let site = Site::with_schema("SELECT 1");
    let no_pad = if site.db.is_mariadb() { "utf8mb4_nopad_bin" } else { "utf8mb4_0900_ai_ci" };
    for (collation, rows, rejects) in
        [(no_pad, "3 0; 4 20", ""), ("utf8mb4_general_ci", "3 0", "abc  n bad_id 20")]
    {
        site.db.run(&format!(
            "DROP TABLE IF EXISTS t; CREATE TABLE t (id VARCHAR(9) COLLATE {collation} PRIMARY KEY, n INT);
             INSERT INTO t VALUES ('abc', 0)"
        ));
        site.add("abc ", 20);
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
    let site = Site::on(Database::private(&["--default-time-zone=+08:00"]));
    site.db.run(
        "CREATE TABLE coupons (id INT PRIMARY KEY, status TEXT, expires_at TIMESTAMP(3) NULL, changed DATETIME ON UPDATE NOW());
         INSERT INTO coupons VALUES (1, 'active', FROM_UNIXTIME(UNIX_TIMESTAMP() - 9), NULL),
           (2, 'active', FROM_UNIXTIME(UNIX_TIMESTAMP() + 3600), NULL)",
    );
    (1..=2).for_each(|id| site.set_deadline(id, 1));
    let _syncer = site.config(COUPONS).start();
    eventually("[0, []]", || site.due_deadlines());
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

#[test]
fn a_time_ordered_uuid_is_spelt_as_the_application_knows_it() {
    const UUID: &str = "6ccd780c-baba-1026-9564-5b8c656024db";
    // As the manual of UUID_TO_BIN gives it, as MariaDB lacks that function.
    const STORED: &str = "X'1026BABA6CCD780C95645B8C656024DB'";
    let site = Site::with_schema(&format!(
        "CREATE TABLE t (id BINARY(16) PRIMARY KEY, n INT); INSERT INTO t VALUES ({STORED}, 0);
         CREATE TABLE likes (t_id BINARY(16), KEY (t_id)); INSERT INTO likes VALUES ({STORED}), ({STORED})"
    ));
    if !site.db.is_mariadb() {
        assert_eq!(site.db.run("SELECT BIN_TO_UUID(id, 1) FROM t"), UUID);
    }
    site.add(UUID, 1);
    let config = site.config(&format!(
        "{T}swap_uuid = true\n[models.t.recount.n]\ntable = 'likes'\nby = 't_id'"
    ));
    config.drain();
    assert_has(config.cli("recount --grace 0s").exits(1), &format!("{{t:{UUID}}}:n: counted 1"));
}

#[test]
fn a_url_is_found_by_a_unique_index_on_its_start() {
    let site = Site::with_schema(
        "CREATE TABLE t (id TEXT, n INT, UNIQUE KEY (id(4))); INSERT INTO t VALUES ('/a/b/c', 0)",
    );
    ["/a/b/c", "/a/b/d", "/x"].iter().for_each(|id| site.add(id, 1));
    site.config(&format!("{T}id = 'id'\non_missing_row = 'insert'")).drain();
    assert_eq!(site.db.run("SELECT * FROM t ORDER BY id"), "/a/b/c 1; /x 1");
    assert_eq!(site.db.rejects(), "/a/b/d n refused 1");
}

#[test]
fn an_id_that_the_charset_turns_into_a_question_mark_is_no_other_spelling() {
    let site = Site::with_schema(
        "CREATE TABLE t (id VARCHAR(9) CHARACTER SET latin1 PRIMARY KEY, n INT); INSERT INTO t VALUES ('?', 0)",
    );
    site.add("ж", 1);
    site.config(&format!("{T}on_other_spelling = 'apply'")).drain();
    assert_eq!((site.column(), site.db.rejects()), ("0".into(), "ж n bad_id 1".into()));
}

#[test]
fn a_trigger_is_followed_whichever_grants_hide_it() {
    let site = Site::private();
    site.db.run(
        "CREATE TRIGGER cap BEFORE UPDATE ON problems FOR EACH ROW SET NEW.like_count = 7; \
         CREATE TABLE other (id INT); CREATE DATABASE site2",
    );
    for (id, scope) in (1..).zip(["site.other", "site2.*", "site.problems", "site.*", "*.*"]) {
        let user = format!("user{id}@'%'");
        site.db.run(&format!(
            "CREATE USER {user}; GRANT SELECT, INSERT, UPDATE, DELETE, CREATE ON site.* TO {user}; \
             GRANT TRIGGER ON {scope} TO {user}"
        ));
        site.like(id, 100);
        let url = site.db.url().replace("root", &format!("user{id}"));
        Config::new(&site.redis.url(), &url, PROBLEMS).drain();
        assert_eq!(site.read(id), "7", "with TRIGGER on {scope}");
    }
}

#[test]
fn a_table_that_keeps_its_history_is_served() {
    let site = Site::with_schema("SELECT 1");
    let period = |kind: &str| {
        format!(
            ", since {kind} GENERATED ALWAYS AS ROW START, until {kind} GENERATED ALWAYS AS ROW END, \
             PERIOD FOR SYSTEM_TIME (since, until)"
        )
    };
    let periods = [period("TIMESTAMP(6)"), period("BIGINT UNSIGNED"), String::new()];
    for (period, id) in itertools::iproduct!(periods, ["", "id = 'code'"]) {
        // Oracle MySQL, which has no such tables, skips these comments.
        site.db.run(&format!(
            "DROP TABLE IF EXISTS t; CREATE TABLE t (id INT AUTO_INCREMENT PRIMARY KEY, code INT UNIQUE,
               n INT /*M! {period} */) /*M! WITH SYSTEM VERSIONING */;
             INSERT INTO t (id, code, n) VALUES (1, 1, 0), (2, 2, 9); UPDATE t SET n = 10; DELETE FROM t WHERE id = 2"
        ));
        let config = site.config(&format!("{T}{id}\non_missing_row = 'insert'"));
        config.cli("check").exits(0);
        ["1", "2"].iter().for_each(|id| site.add(id, 5));
        config.drain();
        assert_eq!([site.column(), site.db.rejects()], ["15; 5", ""], "{period} {id}");
    }
}
