//! Tables that are altered under a running syncer, which has inspected them before.
//!
//! Runs on: MySQL, PostgreSQL.

use counter_tests::harness::*;

const FINE: &str = "CREATE TABLE t (id INT PRIMARY KEY, n DECIMAL(12, 4) DEFAULT 10)";
const COARSEN: &str = "ALTER TABLE t MODIFY n DECIMAL(12, 2)";
const REFINE: &str = "ALTER TABLE t MODIFY n DECIMAL(12, 4)";
const TOO_COARSE: &str = "cannot hold a scale of 4";

fn scaled(rest: &str) -> String {
    format!("{T}scale = {{ n = 4 }}\n{rest}")
}

#[test]
fn a_decimal_that_loses_places_takes_no_delta_until_it_has_them_again() {
    let swap =
        "CREATE TABLE u (id INT PRIMARY KEY, n DECIMAL(12, 2)); INSERT INTO u SELECT * FROM t;
        RENAME TABLE t TO old; RENAME TABLE u TO t";
    for (alteration, id, after) in
        [(COARSEN, "1", "10.0149"), (COARSEN, "2", "10.0000; 0.0149"), (swap, "1", "10.0149")]
    {
        let site = Site::with_schema(&format!("{FINE}; INSERT INTO t VALUES (1, 10)"));
        let syncer = site.serve(&scaled("on_missing_row = 'insert'"));
        site.db.run(alteration);
        site.add(id, 149);
        syncer.await_log(TOO_COARSE);
        assert_eq!(site.column(), "10.00");
        site.db.run(REFINE);
        site.redis.await_clean();
        assert_eq!([site.column(), site.db.rejects()], [after, ""]);
    }
}

#[test]
fn a_big_batch_waits_too_whether_its_rows_are_old_or_new() {
    // So many counters go by the direct flush.
    let rows = either(50_000, 200);
    for first in [1, rows + 1] {
        let site = Site::with_schema(FINE);
        site.db.fill("t", rows);
        let syncer = site.serve(&format!("lease = '60s'\n{}", scaled("on_missing_row = 'insert'")));
        site.db.run(COARSEN);
        site.redis.incr_each("{t:#}:n", first..=first + rows - 1, 149);
        syncer.await_log(TOO_COARSE);
        assert_eq!(site.db.run("SELECT COUNT(*), MAX(n) FROM t"), format!("{rows} 10.00"));
    }
}

#[test]
fn the_retry_of_a_reject_waits_too() {
    let site = Site::with_schema(FINE);
    let syncer = site.serve(&scaled(""));
    site.add("1", 149);
    eventually("1 n missing_row 149", || site.db.rejects());
    site.db.run(&format!("{COARSEN}; INSERT INTO t VALUES (1, 10)"));
    syncer.await_log(TOO_COARSE);
    site.db.run(REFINE);
    eventually("", || site.db.rejects());
    assert_eq!(site.column(), "10.0149");
}

#[test]
fn a_load_reads_no_column_by_its_former_type() {
    let site = Site::with_schema(
        "CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t VALUES (1, 12345678)",
    );
    let _syncer = site.serve(T);
    site.db.run(&format!("ALTER TABLE t MODIFY n {}", either("FLOAT", "TEXT")));
    assert_eq!(site.redis.on("GET", "1", ""), "nil");
}

#[test]
fn a_user_with_only_column_grants_notices_too() {
    let site = Site::on(Database::private(&[]));
    site.db.run(&format!("{FINE}; INSERT INTO t VALUES (1, 10); CREATE USER app@'%'"));
    site.config(&scaled("")).drain();
    site.db.run(
        "GRANT ALL ON counter_ledger TO app@'%'; GRANT ALL ON counter_rejects TO app@'%';
         GRANT SELECT (id, n), UPDATE (n) ON t TO app@'%'",
    );
    let url = site.db.url().replace("root", "app");
    let syncer = Config::new(&site.redis.url(), &url, &scaled("")).start();
    site.add("1", 100);
    eventually("10.0100", || site.column());
    site.db.run(COARSEN);
    site.add("1", 149);
    syncer.await_log(TOO_COARSE);
    assert_eq!(site.column(), "10.01");
}

#[test]
fn a_first_trigger_is_read_back_at_once() {
    let site = Site::with_schema(
        "CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t VALUES (1, 0)",
    );
    let _syncer = site.serve(T);
    site.db.run("CREATE TRIGGER cap BEFORE UPDATE ON t FOR EACH ROW SET NEW.n = LEAST(NEW.n, 4)");
    site.add("1", 9);
    site.redis.await_clean();
    assert_eq!(site.redis.on("PEEK", "1", ""), "[4]");
}

#[test]
fn an_enum_that_gains_a_member_takes_it_as_an_id() {
    let site = Site::with_schema(either(
        "CREATE TABLE t (id ENUM('a') PRIMARY KEY, n INT)",
        "CREATE TYPE side AS ENUM ('a'); CREATE TABLE t (id side PRIMARY KEY, n INT)",
    ));
    let _syncer = site.serve(&format!("{T}on_missing_row = 'insert'"));
    site.db.run(either("ALTER TABLE t MODIFY id ENUM('a', 'b')", "ALTER TYPE side ADD VALUE 'b'"));
    site.add("b", 3);
    site.redis.await_clean();
    assert_eq!([site.column(), site.db.rejects()], ["3", ""]);
}

#[test]
fn a_sweep_reads_no_time_in_the_zone_of_its_former_type() {
    let site = Site::start();
    site.db.create_coupons();
    let _syncer = site.config(&format!("{COUPONS}zone = 'Asia/Tokyo'")).start();
    site.set_deadline(1, 1);
    eventually("1", || site.db.expired_coupons());
    site.db.run(&format!(
        "ALTER TABLE coupons MODIFY expires_at {};
         INSERT INTO coupons (id, expires_at) VALUES (2, NOW() + INTERVAL 2 HOUR)",
        either("TIMESTAMP NULL", "TIMESTAMPTZ")
    ));
    site.set_deadline(2, 1);
    eventually("[0, []]", || site.due_deadlines());
    assert_eq!(site.db.expired_coupons(), "1");
}
