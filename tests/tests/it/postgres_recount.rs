//! Sources of a recount that only PostgreSQL can hide or misread.
//!
//! Runs on: PostgreSQL.

use counter_tests::harness::*;

const REPAIR: &str = "recount --repair --grace 0s";

/// A private server on which the user `app` may read and write everything that `ddl` makes.
fn start(settings: &[&str], ddl: &str) -> Site {
    let site = Site::on(Database::private(settings));
    site.db.run(&format!("{ddl}; CREATE USER app; GRANT ALL ON SCHEMA public TO app"));
    site.db.run("GRANT ALL ON ALL TABLES IN SCHEMA public TO app");
    site
}

fn config(site: &Site, parameters: &str, source: &str) -> Config {
    let url = site.db.url().replace("root", "app") + parameters;
    Config::new(&site.redis.url(), &url, &format!("{T}recount.n = {{ {source} }}"))
}

#[test]
#[ignore = "needs PostgreSQL"]
fn row_security_behind_a_view_a_subquery_or_a_function_is_refused() {
    let site = start(
        &[],
        "CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t VALUES (1, 30);
         CREATE TABLE open AS SELECT 1 AS t_id FROM generate_series(1, 30);
         CREATE TABLE secret AS TABLE open; ALTER TABLE secret ENABLE ROW LEVEL SECURITY;
         CREATE VIEW seen WITH (security_invoker) AS TABLE secret; CREATE VIEW owned AS TABLE secret;
         CREATE FUNCTION any_secret() RETURNS boolean LANGUAGE plpgsql
           AS 'BEGIN RETURN EXISTS (TABLE secret); END'",
    );
    let refused = |source: &str| {
        let said = config(&site, "", &format!("by = 't_id', {source}")).cli(REPAIR);
        assert_ne!(said.code, 0, "{source}");
        assert_has(said.stderr, "row-level security");
        assert_eq!(site.column(), "30");
    };
    refused("table = 'seen'");
    refused("table = 'open', where = 't_id IN (TABLE secret)'");
    refused("table = 'open', where = 'any_secret()'");

    // The counter's own table may have policies, and a view may show all rows by its owner's right.
    site.db
        .run("ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY everything ON t USING (true)");
    refused("table = 'seen'");
    site.db.run("UPDATE t SET n = 7");
    config(&site, "", "by = 't_id', table = 'owned'").cli(REPAIR).exits(0);
    assert_eq!(site.column(), "30");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_view_of_days_is_refused_until_its_zone_is_named() {
    let site = start(
        &["timezone = 'America/New_York'"],
        "CREATE TABLE t (id DATE PRIMARY KEY, n INT); INSERT INTO t VALUES ('2026-12-20', 24);
         CREATE TABLE hits AS SELECT generate_series(
           timestamptz '2026-12-20 00:30-05', '2026-12-20 23:30-05', '1 hour') AS created_at;
         CREATE VIEW days AS SELECT created_at::date AS day FROM hits;
         CREATE VIEW local_days AS SELECT (created_at AT TIME ZONE 'America/New_York')::date AS day FROM hits",
    );
    let days = "table = 'days', by = 'day'";
    assert_has(config(&site, "", days).cli(REPAIR).exits(2), "?timezone=");
    assert_eq!(site.column(), "24");
    let repairs = |config: Config| {
        site.db.run("UPDATE t SET n = 3");
        config.cli(REPAIR).exits(0);
        assert_eq!(site.column(), "24");
    };
    repairs(config(&site, "", "table = 'local_days', by = 'day'"));
    repairs(config(&site, "?timezone=America/New_York", days));
    site.db.run("ALTER DATABASE site SET timezone = 'America/New_York'");
    repairs(config(&site, "", days));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_date_that_can_be_read_in_two_ways_is_refused() {
    let site = start(
        &["datestyle = 'ISO, DMY'"],
        "CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t VALUES (1, 1);
         CREATE TABLE s AS SELECT 1 AS t_id, date '2026-01-15' AS day",
    );
    let before = |date: &str| {
        config(&site, "", &format!("table = 's', by = 't_id', where = \"day < '{date}'\""))
    };
    assert_has(before("01/02/2026").cli(REPAIR).exits(2), "write dates as YYYY-MM-DD");
    assert_eq!(site.column(), "1");
    before("2026-01-02").cli(REPAIR).exits(0);
    assert_eq!(site.column(), "0");
}
