//! No row, error or limit of the server keeps healthy rows from flushing.
//!
//! Runs on: MySQL.

use counter_tests::harness::*;

const TABLE: &str = "CREATE TABLE t (id INT PRIMARY KEY, n INT DEFAULT 0)";

/// A trigger that fails, with an error that is no refusal of the row's data.
fn failing_when(condition: &str) -> String {
    format!(
        "CREATE TRIGGER fault BEFORE UPDATE ON t FOR EACH ROW
         BEGIN IF {condition} THEN SIGNAL SQLSTATE 'HY000' SET MYSQL_ERRNO = 1260, MESSAGE_TEXT = 'cut'; END IF; END"
    )
}

fn count_each(site: &Site, rows: u64) {
    site.db.fill("t", rows);
    site.redis.incr_each("{t:#}:n", 1..=rows, 1);
}

fn sum(site: &Site) -> String {
    site.db.run("SELECT SUM(n) FROM t")
}

/// Removes the trigger, and expects every row to be counted once.
fn heals(site: &Site) {
    site.db.run("DROP TRIGGER fault");
    site.redis.await_clean();
    assert_eq!(site.db.run("SELECT MIN(n), MAX(n) FROM t"), "1 1");
    assert_eq!(site.db.rejects(), "");
}

#[test]
fn a_row_with_an_unlisted_error_is_named_and_delays_no_other() {
    let site = Site::with_schema(TABLE);
    site.db.run(
        "CREATE TABLE tags (id INT, tag MEDIUMTEXT); INSERT INTO tags VALUES (7, REPEAT('x', 2000000));
         ALTER TABLE t ADD tags MEDIUMTEXT;
         CREATE TRIGGER fault BEFORE UPDATE ON t FOR EACH ROW
         SET NEW.tags = (SELECT GROUP_CONCAT(tag) FROM tags WHERE id = NEW.id)",
    );
    count_each(&site, 100);
    let _syncer = site.serve(T);
    eventually("99", || sum(&site));
    let stuck = || site.config(T).cli("status --json").json()["stuck"].to_string();
    until(|| stuck().contains("MySQL error 1260"));
    assert_eq!(stuck().matches("\"key\"").count(), 1);
    assert_has(stuck(), "{t:7}:n");
    heals(&site);
}

#[test]
fn healthy_rows_get_past_hundreds_of_failing_ones() {
    let site = Site::with_schema(&format!(
        "{TABLE}; {}",
        failing_when("NEW.id <= 600 OR NEW.id % 50 = 0")
    ));
    count_each(&site, 1_000);
    let _syncer = site.serve(&format!("batch_size = 200\n{T}"));
    eventually("392", || sum(&site));
    heals(&site);
}

#[test]
fn an_unlisted_error_of_every_row_makes_no_reject() {
    let site = Site::with_schema(&format!("{TABLE}; {}", failing_when("TRUE")));
    count_each(&site, 50);
    let syncer = site.serve(T);
    eventually(50.0, || syncer.metric("stuck"));
    heals(&site);
}

/// Writes to row 3 do not end while `hang` has a row. The trigger looks ten times a second.
const HANGING: &str = "CREATE TRIGGER fault BEFORE UPDATE ON t FOR EACH ROW
    BEGIN WHILE NEW.id = 3 AND (SELECT COUNT(*) FROM hang) > 0 DO DO SLEEP(0.1); END WHILE; END;
    CREATE TABLE hang (n INT); INSERT INTO hang VALUES (1)";

#[test]
fn a_row_whose_write_never_ends_is_found_and_its_neighbours_are_freed() {
    let site = Site::with_schema(&format!("{TABLE}; {HANGING}"));
    count_each(&site, 4);
    let _syncer = site.serve(&format!("lease = '15s'\n{T}"));
    for round in 1..=10 {
        eventually((3 * round).to_string(), || sum(&site));
        (1..=4).for_each(|id| site.add(&id.to_string(), 1));
    }
    assert_eq!(site.redis.number("counter_total_lapsed"), 0);
    site.db.run("DELETE FROM hang");
    site.redis.await_clean();
    assert_eq!(sum(&site), "44");
}

#[test]
fn a_row_whose_expiry_never_ends_is_passed_over_by_later_sweeps() {
    let site = Site::with_schema(&format!(
        "{TABLE}; ALTER TABLE t ADD ends DATETIME DEFAULT '2001-01-01', ADD done INT;
         CREATE TABLE tries (n INT) ENGINE = MyISAM; {}",
        HANGING.replace("BEGIN", "BEGIN INSERT INTO tries VALUES (NEW.id);")
    ));
    site.db.fill("t", 5);
    let expire = |id| site.redis.ok(&format!("COUNTER.DEADLINE {{t}}:deadlines {id} 1"));
    (1..=3).for_each(expire);
    let config = format!("{T}deadline = {{ column = 'ends', set = {{ done = 1 }} }}");
    let syncer = site.config(&config).start();
    syncer.await_log("row 3 cannot expire");
    site.db.run("DELETE FROM tries");
    expire(4);
    eventually("3", || site.db.run("SELECT SUM(done) FROM t"));
    assert_eq!(site.db.run("SELECT n FROM tries"), "4");
}

#[test]
fn a_trigger_that_is_broken_for_some_rows_makes_no_reject() {
    let site = Site::with_schema(&format!(
        "{TABLE}; CREATE TABLE log (a INT, b INT); CREATE TRIGGER fault BEFORE UPDATE ON t
         FOR EACH ROW BEGIN IF NEW.id = 2 THEN INSERT INTO log VALUES (1); END IF; END"
    ));
    count_each(&site, 3);
    let _syncer = site.serve(T);
    eventually("2", || sum(&site));
    until(|| site.config(T).cli("status").exits(0).contains("1136"));
    heals(&site);
}

#[test]
fn a_batch_that_is_too_big_for_a_limit_shrinks_and_grows_back() {
    let redis = Redis::start();
    let limits =
        ["--log-bin", "--server-id=1", "--binlog-cache-size=4096", "--max-binlog-cache-size=4096"];
    let site = Site { redis, db: Database::private(&limits) };
    site.db.run(&format!("SET GLOBAL max_binlog_cache_size = 1e9 DIV 1; {TABLE}"));
    count_each(&site, 2_000);
    site.db.run("SET GLOBAL max_binlog_cache_size = 4096");
    let syncer = site.serve(T);
    site.redis.await_clean();
    assert_eq!((sum(&site), site.db.rejects()), ("2000".into(), "".into()));
    syncer.await_log("larger batches fail");

    site.db.run("SET GLOBAL max_binlog_cache_size = 1e9 DIV 1");
    until(|| {
        site.redis.incr_each("{t:#}:n", 1..=2_000, 1);
        site.redis.await_clean();
        syncer.metric("flush_rows_count") > syncer.metric("flush_rows_bucket{le=\"1024")
    });
}

#[test]
fn a_time_limit_on_statements_shrinks_the_batch() {
    let site = Site::on(Database::private(&[]));
    // Each row takes a millisecond, so a statement for all 2,000 exceeds the limit of one second.
    site.db.run(&format!(
        "{TABLE}; CREATE TRIGGER slow BEFORE UPDATE ON t FOR EACH ROW SET @slept = SLEEP(0.001)"
    ));
    count_each(&site, 2_000);
    // MySQL limits only the time of a SELECT, so there the size of a statement stands in.
    let limit = if site.db.is_mariadb() {
        "max_statement_time = 1"
    } else {
        "net_buffer_length = 1024, GLOBAL max_allowed_packet = 4096"
    };
    site.db.run(&format!("SET GLOBAL {limit}"));
    site.config(T).drain();
    assert_eq!(sum(&site), "2000");
}

#[test]
fn a_failing_row_holds_up_no_other_reject_or_deadline() {
    let site = Site::with_schema(&format!(
        "{TABLE}; ALTER TABLE t ADD ends DATETIME DEFAULT '2001-01-01', ADD done INT"
    ));
    let config = format!("{T}deadline = {{ column = 'ends', set = {{ done = 1 }} }}");
    for id in ["1", "2", "3"] {
        site.add(id, 1);
    }
    site.config(T).drain();
    site.db.run(&failing_when("NEW.id = 1"));
    site.db.fill("t", 3);
    assert_has(site.config(T).cli("rejects retry").exits(1), "2 settled");
    (1..=3).for_each(|id| site.redis.ok(&format!("COUNTER.DEADLINE {{t}}:deadlines {id} 1")));
    let syncer = site.config(&config).start();
    eventually("0 NULL; 1 1; 1 1", || site.db.run("SELECT n, done FROM t ORDER BY id"));
    syncer.await_log("row 1 cannot expire");
}

#[test]
fn a_row_that_cannot_be_read_holds_up_no_other_load() {
    let site = Site::with_schema(TABLE);
    site.db.fill("t", 20);
    let proxy = Proxy::to(site.db.port);
    site.redis.ok("CONFIG SET counter.load-timeout-ms 10000");
    let syncer = Config::new(&site.redis.url(), &site.db.url_via(proxy.port), T).start();
    eventually("1", || site.redis.info("blocked_clients"));
    proxy.arm("777", Fault::Cut, usize::MAX);
    eventually("[0, nil, 0]", || site.redis.run("COUNTER.MGET {t:1}:n {t:777}:n {t:2}:n"));
    assert_eq!(site.redis.run("COUNTER.GET {t:3}:n"), "0");
    syncer.await_log("cannot be loaded");
}
