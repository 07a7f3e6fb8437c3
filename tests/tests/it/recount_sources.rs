//! A recount reads its source as the user means it, or refuses.
//!
//! Runs on: MySQL, PostgreSQL.

use counter_tests::harness::*;

const REPAIR: &str = "recount --repair --grace 0s";

fn recounted(keys: &str) -> String {
    format!("{T}[models.t.recount.n]\n{keys}")
}

#[test]
fn a_table_that_is_its_own_source_is_filtered_by_the_source_row() {
    let site = Site::with_schema(
        "CREATE TABLE t (id INT PRIMARY KEY, parent INT, deleted INT, n INT, KEY (parent));
         INSERT INTO t VALUES (1, NULL, 0, 1), (2, NULL, 1, 2), (3, 1, 0, 0), (4, 1, 1, 0), (5, 1, 1, 0),
           (6, 2, 0, 0), (7, 2, 0, 0);
         CREATE TABLE bans (post INT); INSERT INTO bans VALUES (2), (4), (5)",
    );
    let schema = either(site.db.database.as_str(), "public");
    for (table, filter) in [
        ("t".into(), "t.deleted = 0".into()),
        ("t".into(), "deleted = 0".into()),
        ("t".into(), format!("{schema}.t.deleted = 0")),
        (format!("{schema}.t"), "t.deleted = 0".into()),
        ("t".to_owned(), "NOT EXISTS (SELECT 1 FROM bans WHERE post = t.id)".to_owned()),
    ] {
        site.db.run("UPDATE t SET n = 9 WHERE id = 7");
        let config = site
            .config(&recounted(&format!("table = '{table}'\nby = 'parent'\nwhere = '{filter}'")));
        assert_has(config.cli(REPAIR).exits(0), " 1 drifted");
        assert_eq!(site.column(), "1; 2; 0; 0; 0; 0; 0", "{filter}");
    }
}

#[test]
fn a_sum_of_floats_spoils_no_counter_and_still_finds_a_cent() {
    for (kind, rows) in [(either("FLOAT", "REAL"), 65_536), ("DOUBLE", 500)] {
        let total = format!("{}.{:02}", rows * 1999 / 100, rows * 1999 % 100);
        let site = Site::with_schema(&format!(
            "CREATE TABLE t (id INT PRIMARY KEY, n DECIMAL(12, 2));
             INSERT INTO t VALUES (1, {total}), (2, 12345.66), (3, 1234567.89);
             CREATE TABLE s (id INT, t_id INT DEFAULT 1, cost {kind} DEFAULT 19.99, KEY (t_id))"
        ));
        site.db.fill("s", rows);
        // Single precision cannot tell the last amount from its neighbours.
        site.db.run("INSERT INTO s VALUES (0, 2, 12345.67), (0, 3, 1234567.89)");
        let keys = "scale = { n = 2 }\nrecount.n = { table = 's', by = 't_id', sum = 'cost' }";
        site.config(&format!("{T}{keys}")).cli(REPAIR).exits(0);
        assert_eq!(site.column(), format!("{total}; 12345.67; 1234567.89"), "{kind}");
    }
}

#[test]
fn a_where_means_what_it_means_under_the_servers_own_settings() {
    let settings = either(
        [
            "--sql-mode=ANSI_QUOTES,PIPES_AS_CONCAT,NO_BACKSLASH_ESCAPES",
            "--default-time-zone=-05:00",
        ],
        ["standard_conforming_strings = on", "timezone = 'America/New_York'"],
    );
    let site = Site::on(Database::private(&settings));
    site.db.run(&format!(
        "CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t VALUES (1, 1);
         CREATE TABLE s (t_id INT, kind VARCHAR(9), at {}); INSERT INTO s VALUES (1, 'a', '2026-12-20 02:00:00')",
        either("TIMESTAMP", "TIMESTAMPTZ")
    ));
    let url = format!("{}{}", site.db.url(), either("", "?timezone=America/New_York"));
    // The harness's own sessions are in UTC.
    for filter in [
        r#""kind" = 'a'"#,
        "kind || 'b' = 'ab'",
        r"LENGTH('\n') = 2",
        "CAST(at AS DATE) = '2026-12-19'",
    ] {
        let models = recounted(&format!("table = 's'\nby = 't_id'\nwhere = '''{filter} '''"));
        let said = Config::new(&site.redis.url(), &url, &models).cli(REPAIR).exits(0);
        assert_eq!(site.column(), "1", "{filter}: {said}");
    }
}

#[test]
fn a_repair_is_flushed_under_the_syncers_own_settings() {
    let site = Site::on(Database::private(either(&["--sql-mode="], &[])));
    site.db.run(
        "CREATE TABLE t (id INT PRIMARY KEY, n VARCHAR(1)); INSERT INTO t VALUES (1, '9');
         CREATE TABLE s (t_id INT, amount INT); INSERT INTO s VALUES (1, 25)",
    );
    // Without strict mode, MySQL would cut the 25 short.
    let keys = "scale = { n = 0 }\nrecount.n = { table = 's', by = 't_id', sum = 'amount' }";
    site.config(&format!("{T}{keys}")).cli(REPAIR).exits(1);
    assert_eq!([site.column(), site.db.rejects()], ["9", "1 n refused 16"]);
}

#[test]
fn a_source_by_the_hour_is_refused_only_if_the_zone_changes_its_totals() {
    let zone = either("--default-time-zone=-05:00", "timezone = 'America/New_York'");
    let site = Site::on(Database::private(&[zone]));
    site.db.run(&format!(
        "CREATE TABLE t (id {0} PRIMARY KEY, n INT); INSERT INTO t VALUES ('2026-12-20 02:00:00', 1);
         CREATE TABLE s (hour {0}); INSERT INTO s SELECT id FROM t",
        either("TIMESTAMP", "TIMESTAMPTZ")
    ));
    let config = |filter: &str| {
        site.config(&recounted(&format!("table = 's'\nby = 'hour'\nwhere = '{filter}'")))
    };
    assert_has(config("EXTRACT(HOUR FROM hour) = 21").cli(REPAIR).exits(2), "time zone");
    assert_eq!(site.column(), "1");
    site.db.run("UPDATE t SET n = 5");
    config("hour IS NOT NULL").cli(REPAIR).exits(0);
    assert_eq!(site.column(), "1");
}

#[test]
fn the_source_is_read_through_its_index() {
    let site = Site::on(Database::private(&[]));
    site.db.run(
        "CREATE TABLE p (id INT PRIMARY KEY, n INT DEFAULT 0); INSERT INTO p (id) VALUES (1), (2), (3);
         CREATE TABLE t (id INT PRIMARY KEY, deleted INT DEFAULT 0)",
    );
    site.db.fill("t", 20_000);
    site.db.run(either("ANALYZE TABLE t", "ANALYZE t"));
    let before = site.db.rows_scanned();
    let models = "[models.p]\ncolumns = ['n']\nrecount.n = { table = 't', by = 'id', where = 'deleted = 0' }";
    assert_has(site.config(models).cli(REPAIR).exits(0), " 3 drifted");
    let read = site.db.rows_scanned() - before;
    assert!(read < 10_000, "{read} rows were read");
}
