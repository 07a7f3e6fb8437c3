//! `floor`, which stops a flush at a column's lowest value.
//!
//! Runs on: MySQL, PostgreSQL.

use counter_tests::harness::*;

const FLOOR: &str = "[models.t]\ncolumns = ['n']\nfloor = { n = 0 }\n";

#[test]
fn a_flush_stops_at_the_floor_and_counts_as_clamped() {
    let site = Site::with_schema(
        "CREATE TABLE t (id INT PRIMARY KEY, n INT CHECK (n >= 0));
         INSERT INTO t VALUES (1, 2), (2, 2), (3, 0), (4, NULL)",
    );
    let _syncer = site.serve(&format!("interval = '1h'\n{FLOOR}"));
    assert_eq!(site.redis.on("GET", "1", ""), "2");
    [("1", -3), ("2", -2), ("3", -1), ("4", 5)].into_iter().for_each(|(id, by)| site.add(id, by));
    assert_eq!(site.redis.on("GET", "1", ""), "-1", "the floor applies only at the flush");
    assert_has(
        site.config(FLOOR).cli("drain").exits(0),
        "2 applied, 0 already applied, 0 rejected, 2 clamped",
    );
    assert_eq!((site.column(), site.db.rejects()), ("0; 0; 0; 5".into(), "".into()));
    assert_eq!(site.redis.on("GET", "1", ""), "0");
}

#[test]
fn a_big_batch_and_a_column_that_is_below_its_floor_end_at_the_floor() {
    let site = Site::with_schema("CREATE TABLE t (id INT PRIMARY KEY, n INT DEFAULT 12)");
    site.db.fill("t", 300);
    site.db.run("UPDATE t SET n = -5 WHERE id = 300");
    site.redis.incr_each("{t:#}:n", 1..=299, -3);
    site.add("300", 1);
    site.config(&FLOOR.replace("= 0", "= 10")).drain();
    assert_eq!(site.db.run("SELECT MIN(n), MAX(n) FROM t"), "10 10");
}

#[test]
fn a_new_row_starts_at_the_floor() {
    // Rows with a text id are inserted at zero and then updated, and the others with their amounts.
    for id in ["INT", "VARCHAR(9)"] {
        let site = Site::with_schema(&format!(
            "CREATE TABLE t (id {id} PRIMARY KEY, n INT NOT NULL CHECK (n >= 0))"
        ));
        site.add("1", -1);
        site.add("2", 3);
        let drained = site.config(&format!("{FLOOR}on_missing_row = 'insert'")).cli("drain");
        assert_has(drained.exits(0), "1 applied, 0 already applied, 0 rejected, 1 clamped");
        assert_eq!(site.column(), "0; 3");
    }
}

#[test]
fn a_floor_is_in_units_and_holds_for_decimals_and_floats() {
    for (kind, start) in [("DECIMAL(9, 2)", "1.24"), ("DOUBLE", "1.236"), ("VARCHAR(9)", "'1.24'")]
    {
        let site = Site::with_schema(&format!(
            "CREATE TABLE t (id INT PRIMARY KEY, n {kind}); INSERT INTO t VALUES (1, {start})"
        ));
        site.add("1", -500);
        site.config(&format!("{}scale = {{ n = 2 }}", FLOOR.replace("= 0", "= 50"))).drain();
        assert_eq!(site.column().parse(), Ok(0.5), "{kind}");
    }
}

#[test]
fn an_unlike_is_not_clamped_away_while_its_like_is_a_reject() {
    let site = Site::with_schema("CREATE TABLE t (id INT PRIMARY KEY, n INT DEFAULT 0)");
    site.add("1", 1);
    site.config(FLOOR).drain();
    site.db
        .run("INSERT INTO t (id) VALUES (1); UPDATE counter_rejects SET retry_at = '2999-01-01'");
    site.add("1", -1);
    let _syncer = site.serve(&format!("interval = '10ms'\n{FLOOR}"));
    until(|| site.redis.run("COUNTER.BACKLOG STUCK 9").contains("retry of its reject"));
    site.config(FLOOR).cli("rejects retry").exits(0);
    site.redis.await_clean();
    assert_eq!(site.column(), "0");
}

#[test]
fn a_floor_that_cannot_apply_is_refused() {
    let site = Site::with_schema("CREATE TABLE t (id INT PRIMARY KEY, n SMALLINT)");
    for (floor, cause) in [
        ("{ m = 0 }", "\"m\" is not among this model's `columns`"),
        ("{ n = 99999 }", "cannot hold its floor of 99999"),
        ("{ n = 0.5 }", "expected an integer"),
    ] {
        assert_has(site.config(&format!("{T}floor = {floor}")).cli("drain").exits(2), cause);
    }
}
