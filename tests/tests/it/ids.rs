//! Ids of several columns and of every type, and tables that are found in other ways.
//!
//! Runs on: MySQL, PostgreSQL.

use counter_client::{Client, Key};
use counter_tests::harness::*;

fn details(site: &Site) -> String {
    site.db.run("SELECT detail FROM counter_rejects ORDER BY row_id")
}

#[test]
fn a_primary_key_of_several_columns_is_the_id_in_its_order() {
    let site = Site::with_schema(
        "CREATE TABLE t (id BIGINT, type SMALLINT, period VARCHAR(8), n BIGINT NOT NULL, PRIMARY KEY (type, period, id));
         INSERT INTO t VALUES (5, 0, '20261219', 10), (0, 5, '20261220', 20)",
    );
    for id in
        ["0,20261220,5", "0,20261219,5", "0,20261220", "0,20261220,5,1", r"0,2026\1220,5", "0,,05"]
    {
        site.add(id, 2);
    }
    let config = site.config(&format!("{T}on_missing_row = 'insert'"));
    assert_has(config.cli("check").exits(0), "a key looks like {t:42,text,42}:n");
    config.drain();
    assert_eq!(
        site.db.run("SELECT * FROM t ORDER BY n"),
        "5 0 20261220 2; 5 0 20261219 12; 0 5 20261220 20"
    );
    assert_eq!(site.db.run("SELECT reason, COUNT(*) FROM counter_rejects GROUP BY 1"), "bad_id 4");
    assert_has(details(&site), "the id needs 3 parts, joined by commas");
    assert_has(details(&site), "is not a plain decimal integer: write 0,,5");
}

#[test]
fn hourly_rows_beside_a_surrogate_id_take_escapes_and_show_the_right_spelling() {
    let site = Site::with_schema(
        "CREATE TABLE t (id INT AUTO_INCREMENT PRIMARY KEY, page VARCHAR(99), hour DATETIME(0), n INT, UNIQUE (page, hour));
         INSERT INTO t (page, hour, n) VALUES ('/a,b', '2026-12-20 13:00:00', 0), ('/a', '2026-12-20 13:00:00', 0)",
    );
    let _syncer = site.serve(&format!("{T}id = ['page', 'hour']\non_missing_row = 'insert'"));
    site.add(r"/a\,b,2026-12-20 13:00:00", 1);
    site.add(r"/a\,b,2026-12-20T13:00", 1);
    let awkward = r#"\"',{ \,"#;
    let key = Key::new("t", (awkward, "2026-12-20 14:00:00"), "n").unwrap();
    let client = block_on(Client::connect(&site.redis.url())).unwrap();
    block_on(client.incr(&key, 3)).unwrap();
    site.redis.await_clean();
    assert_eq!(
        site.db.run("SELECT page, n FROM t ORDER BY id"),
        format!("/a,b 1; /a 0; {awkward} 3")
    );
    assert_eq!(site.db.rejects(), r"/a\,b,2026-12-20T13:00 n bad_id 1");
    assert_has(details(&site), r"write /a\,b,2026-12-20 13:00:00");
    block_on(client.invalidate(std::slice::from_ref(&key))).unwrap();
    assert_eq!(block_on(client.get(&key)).unwrap(), Some(3));
}

#[test]
fn each_type_of_part_has_one_spelling() {
    let time = ["2026-12-20 13:00:00.0", "2026-12-20 13:00", "2026-12-20", "2026-12-20 13:00:00Z"];
    let common: [(&str, &str, &[&str]); 7] = [
        (
            "DATE",
            "2026-02-03",
            &["2026-2-3", "20260203", "2026-02-30", "2026-02-03 00:00:00", "0000-00-00"],
        ),
        ("DATETIME(0)", "2026-12-20 13:00:00", &["2026-12-20 13:00:00.4", "2026-12-20 12:59:60"]),
        (
            "DATETIME(3)",
            "2026-12-20 13:00:00.25",
            &["2026-12-20 13:00:00.250", "2026-12-20 13:00:00.2501"],
        ),
        (either("TIMESTAMP(6)", "TIMESTAMPTZ"), "2026-12-20 13:00:00", &time),
        (either("ENUM('b', 'it''s', '1')", "mood"), "it's", &["IT'S", "2", "it's ", ""]),
        ("BOOLEAN", "1", &["true", "t", "01"]),
        ("DECIMAL(20, 0)", "18446744073709551616", &["1.0", "100000000000000000000"]),
    ];
    let own: &[(&str, &str, &[&str])] =
        either(&[("BIT(1)", "1", &["2"]), ("YEAR", "2026", &["26"])], &[("uuid", UUID, &["1"])]);
    for (kind, right, wrong) in common.iter().chain(own) {
        let site =
            Site::with_schema(either("SELECT 1", "CREATE TYPE mood AS ENUM ('b', 'it''s', '1')"));
        site.db.run(&format!(
            "CREATE TABLE t (a INT, b {kind}, n INT, PRIMARY KEY (a, b)); CREATE TABLE u (b {kind} PRIMARY KEY, n INT)"
        ));
        let insert = "on_missing_row = 'insert'";
        let config = site.config(&format!("{T}{insert}\n[models.u]\ncolumns = ['n']\n{insert}"));
        // The second round finds the rows that the first has made.
        for _ in 0..2 {
            (1..=2).for_each(|a| site.add(&format!("{a},{right}"), a));
            wrong.iter().for_each(|wrong| site.add(&format!("1,{wrong}"), 1));
            site.redis.connect().call(&["COUNTER.INCR", &format!("{{u:{right}}}:n")]);
            config.drain();
        }
        assert_eq!(
            site.db.run("SELECT a, n FROM t UNION ALL SELECT 3, n FROM u ORDER BY 1"),
            "1 2; 2 4; 3 2",
            "{kind}"
        );
        let rejects = site.db.run("SELECT reason, COUNT(*) FROM counter_rejects GROUP BY 1");
        assert_eq!(rejects, format!("bad_id {}", wrong.len()), "{kind}");

        let example = config.cli("check").exits(0);
        let example = example.split_once("{t:").unwrap().1.split_once('}').unwrap().0;
        site.add(example, 7);
        config.drain();
        assert_eq!(site.db.run("SELECT n FROM t WHERE a = 42"), "7", "{kind}");
    }
}

#[test]
fn an_instant_is_spelt_in_utc_whatever_the_servers_zone() {
    let zone = either("--default-time-zone=+05:00", "timezone = 'Asia/Karachi'");
    let site = Site::on(Database::private(&[zone]));
    let (kind, seconds) = either(
        ("TIMESTAMP NULL", "UNIX_TIMESTAMP(@)"),
        ("TIMESTAMPTZ", "EXTRACT(epoch FROM @)::bigint"),
    );
    site.db.run(&format!(
        "CREATE TABLE t (a INT, hour {kind}, n INT, seen DATETIME, UNIQUE (a, hour))"
    ));
    site.db.run(either("SELECT 1", "ALTER DATABASE site SET timezone = 'Asia/Karachi'"));
    let config =
        site.config(&format!("{T}id = ['a', 'hour']\non_missing_row = 'insert'\ntouch = 'seen'"));
    for _ in 0..2 {
        ["1,2026-12-20 13:00:00", "1,2026-12-20 18:00:00"].iter().for_each(|id| site.add(id, 1));
        config.drain();
    }
    let rows = format!("SELECT {}, n FROM t ORDER BY 1", seconds.replace('@', "hour"));
    assert_eq!(site.db.run(&rows), "1797771600 2; 1797789600 2");
    let recent =
        "seen BETWEEN UTC_TIMESTAMP() - INTERVAL 10 MINUTE AND UTC_TIMESTAMP() + INTERVAL 1 MINUTE";
    assert_eq!(site.db.run(&format!("SELECT COUNT(*) FROM t WHERE {recent}")), "2");
}

#[test]
fn fixed_columns_keep_a_model_to_its_own_rows() {
    let site = Site::with_schema(
        "CREATE TABLE t (id INT PRIMARY KEY, product INT, variant INT, shop INT, kind VARCHAR(9), n INT,
           UNIQUE (shop, product, variant, kind));
         INSERT INTO t VALUES (1, 7, 0, 1, '0', 10), (2, 7, 0, 2, '0', 10), (3, 7, 0, 1, 'other', 10), (4, 8, 0, 1, '0', 10)",
    );
    let model = |name: &str, fixed: &str| {
        format!(
            "[models.{name}]\ntable = 't'\ncolumns = ['n']\nid = ['product', 'variant']\nfixed = {{ {fixed} }}\n"
        )
    };
    let _syncer =
        site.serve(&(model("t", "shop = 1, kind = 0") + &model("u", "shop = 2, kind = '0'")));
    assert_eq!(site.redis.on("GET", "7,0", ""), "10");
    assert_eq!(site.redis.on("DECR", "7,0", "1 MIN 0"), "9");
    site.redis.incr("{u:7,0}:n", 5);
    site.redis.await_clean();
    assert_eq!(site.db.run("SELECT n FROM t ORDER BY id"), "9; 15; 10; 10");

    for (models, refusal) in [
        (model("t", "shop = 1"), "no unique index on `product`, `variant`, `shop` alone"),
        (model("t", "shop = 'x', kind = 0"), "its fixed \"x\" is not a plain decimal integer"),
        (model("t", "shop = 1, product = 7"), "`product` named twice"),
        (model("t", "store = 1"), "has no `fixed` column `store`"),
        (
            model("t", "shop = 1, kind = 'a'") + &model("u", "shop = 1, kind = 'A'"),
            "configured twice",
        ),
        (
            format!(
                "{T}[models.u]\ncolumns = ['n']\ntable = '{}.t'",
                either(site.db.database.as_str(), "public")
            ),
            "configured twice",
        ),
        (
            model("t", "shop = 1, kind = 0")
                + "recount.n = { table = 't', by = ['product', 'variant'] }",
            "say in `where`",
        ),
        (format!("{T}id = []"), "id: this name is empty"),
        (format!("{T}id = ['id', 'n']"), "part of the id"),
        (format!("{T}swap_uuid = true"), "no BINARY(16) id column"),
    ] {
        assert_has(
            site.config(&models)
                .cli(if models.contains("recount") { "recount" } else { "run" })
                .exits(2),
            refusal,
        );
    }
}

#[test]
fn a_table_in_another_database_or_schema_works_with_the_printed_grants() {
    let site = Site::on(Database::private(&[]));
    site.db.run(&format!(
        "CREATE SCHEMA stats; CREATE USER app@'%'; CREATE TABLE pages (page INT PRIMARY KEY, n INT);
         CREATE TABLE stats.pages (id {} PRIMARY KEY, page INT UNIQUE, n INT);
         CREATE TABLE stats.hits (page INT); INSERT INTO stats.hits VALUES (1);
         CREATE TABLE `a.b` (id INT PRIMARY KEY, n INT); INSERT INTO `a.b` VALUES (1, 0)",
        either("INT AUTO_INCREMENT", "serial")
    ));
    let models = format!(
        "{T}table = 'stats.pages'\nid = 'page'\non_missing_row = 'insert'\n[models.t.recount.n]\ntable = 'stats.hits'\nby = 'page'"
    );
    let config = Config::new(&site.redis.url(), &site.db.url().replace("root", "app"), &models);
    site.db.run(&config.cli("schema").exits(0));
    config.cli("check").exits(0);
    site.add("1", 1);
    config.drain();
    config.cli("recount --grace 0s").exits(0);
    assert_eq!(
        site.db.run("SELECT page, n FROM stats.pages UNION ALL SELECT page, n FROM pages"),
        "1 1"
    );
    if on_postgres() {
        site.db.run("REVOKE ALL ON stats.pages_id_seq FROM app");
        assert_has(config.cli("check").exits(1), "needs USAGE on the sequence stats.pages_id_seq");
    }

    site.redis.incr("{dotted:1}:n", 2);
    site.config("[models.dotted]\ncolumns = ['n']\ntable = 'a.b'").drain();
    assert_eq!(site.db.run("SELECT n FROM `a.b`"), "2");
}

#[test]
fn an_id_at_the_edge_of_its_type_is_counted_or_rejected_but_never_stuck() {
    let times = ["0001-01-01 00:00:00", "1969-12-31 23:59:59", "9999-12-31 23:59:59"];
    let uuids = ["ffffffff-ffff-ffff-0fff-ffffffffffff", "00000000-0000-0000-0000-000000000000"];
    let texts = ["😀", "ж", "\u{ffff}", "a\0", " ", "?"];
    let site = Site::with_schema("SELECT 1");
    let mut kinds: Vec<(&str, &[&str])> = vec![
        (either("TIMESTAMP", "TIMESTAMPTZ"), &times),
        ("DATE", &["0001-01-01", "9999-12-31"]),
        ("DECIMAL(38, 0)", &["-99999999999999999999999999999999999999"]),
        ("CHAR(1)", &texts),
    ];
    if !on_postgres() {
        let narrow =
            ["VARCHAR(2) CHARSET ascii", "VARCHAR(2) CHARSET utf8mb3", "CHAR(2) CHARSET ucs2"];
        kinds.extend(narrow.map(|kind| (kind, &texts[..])));
    }
    if on_postgres() || site.db.is_mariadb() {
        kinds.push(("UUID", &uuids));
    }
    for (kind, ids) in kinds {
        site.db.run(&format!(
            "DROP TABLE IF EXISTS t; DROP TABLE IF EXISTS counter_rejects;
             CREATE TABLE t (id {kind} PRIMARY KEY, n INT)"
        ));
        // The second round finds the rows that the first has made.
        for _ in 0..2 {
            ids.iter().for_each(|id| site.add(id, 1));
            site.config(&format!("{T}on_missing_row = 'insert'"))
                .cli("drain --timeout 20s")
                .exits(0);
        }
        let all = "SELECT SUM(n) FROM (SELECT n FROM t UNION ALL SELECT amount FROM counter_rejects) AS u";
        assert_eq!(site.db.run(all), (2 * ids.len()).to_string(), "{kind}");
    }
}

#[test]
fn check_names_the_index_that_an_id_of_several_columns_lacks() {
    for (index, is_lacking) in [
        ("INDEX i ON t (a)", true),
        ("INDEX i ON t (a, n, b, c)", true),
        ("INDEX i ON t (shop, b, a)", true),
        ("INDEX i ON t (c, b, a)", false),
        ("UNIQUE INDEX i ON t (b, shop)", false),
    ] {
        let site = Site::with_schema(&format!(
            "CREATE TABLE t (a INT, b INT, c INT, shop INT, n INT); CREATE {index}"
        ));
        let models = format!("{T}id = ['a', 'b', 'c']\nfixed = {{ shop = 1 }}\nunique = false");
        let said = site.config(&models).cli("check").exits(0).replace(['`', '"'], "");
        assert_eq!(said.contains("lacks an index on (a, b, c, shop)"), is_lacking, "{said}");
    }
}

const UUID: &str = "6ccd780c-baba-1026-9564-5b8c656024db";

#[test]
fn long_ids_are_counted_read_and_rejected() {
    let site = Site::with_schema(either(
        "CREATE TABLE t (id VARCHAR(1024) CHARACTER SET ascii PRIMARY KEY, n INT)",
        "CREATE TABLE t (id text PRIMARY KEY, n INT)",
    ));
    let path = |length: usize| "/%E2%82%AC".repeat(200)[..length].to_owned();
    site.db.run(&format!("INSERT INTO t VALUES ('{}', 0), ('{}', 0)", path(240), path(1024)));
    let _syncer = site.serve(T);
    [240, 241, 1023, 1024].iter().for_each(|length| site.add(&path(*length), 1));
    assert_has(site.redis.on("INCR", &path(1025), ""), "1 to 1024 bytes");
    assert!(Key::new("t", path(1024), "n").is_ok() && Key::new("t", path(1025), "n").is_err());
    site.redis.await_clean();
    assert_eq!(site.db.run("SELECT n FROM t"), "1; 1");
    assert_eq!(site.db.run("SELECT LENGTH(row_id) FROM counter_rejects ORDER BY 1"), "241; 1023");
    site.db.run(&format!("INSERT INTO t VALUES ('{}', 5)", path(1023)));
    eventually("6", || site.redis.on("GET", &path(1023), ""));
}

#[test]
fn holds_rejects_verify_recount_and_deadlines_take_a_composite_id() {
    let site = Site::with_schema(either("SELECT 1", "CREATE TYPE side AS ENUM ('z', 'a', 'm')"));
    site.db.run(&format!(
        "CREATE TABLE t (post INT, day DATE, side {0}, shop INT, n SMALLINT NOT NULL DEFAULT 0, ends DATETIME,
           state VARCHAR(9), PRIMARY KEY (shop, side, day, post));
         CREATE TABLE hits (post INT, day DATE, side {0}, at DATETIME, KEY (post))",
        either("ENUM('z', 'a', 'm')", "side")
    ));
    for (side, day, post) in itertools::iproduct!(["z", "a", "m"], 19..=20, 1..=2) {
        let id = format!("{post}, '2026-12-{day}', '{side}'");
        site.db.run(&format!(
            "INSERT INTO t (post, day, side, shop, ends) VALUES ({id}, 1, '2020-01-01'), ({id}, 2, '2020-01-01');
             INSERT INTO hits VALUES ({id}, NULL)"
        ));
    }
    let models = format!(
        "{T}id = ['post', 'day', 'side']\nfixed = {{ shop = 1 }}\n\
         [models.t.deadline]\ncolumn = 'ends'\nset = {{ state = 'over' }}\n\
         [models.t.recount.n]\ntable = 'hits'\nby = ['post', 'day', 'side']"
    );
    let (config, _syncer) = (site.config(&models), site.serve(&models));
    let (id, row) =
        ("2,2026-12-20,a", "post = 2 AND day = '2026-12-20' AND side = 'a' AND shop = 1");

    // The rate limits a chunk to five rows, so the scan has to go on from a composite id.
    let report = config.cli("recount --repair --grace 0s --rate 5 --json").json();
    assert_eq!((&report["checked"], report["drift"].as_array().unwrap().len()), (&12.into(), 12));
    site.redis.await_clean();
    assert_eq!(
        site.db.run("SELECT shop, MIN(n), MAX(n) FROM t GROUP BY 1 ORDER BY 1"),
        "1 1 1; 2 0 0"
    );
    config.cli(&format!("recount --id {id}")).exits(0);
    for (by, refusal) in
        [("['post', 'at', 'side']", "has `at` as"), ("'post'", "a column for each of")]
    {
        let wrong = models.replace("by = ['post', 'day', 'side']", &format!("by = {by}"));
        assert_has(site.config(&wrong).cli("recount").exits(2), refusal);
    }

    assert_eq!(site.redis.on("GET", id, ""), "1");
    let hold = site.redis.on("HOLD", id, "60000");
    site.db.run(&format!("UPDATE t SET n = 5 WHERE {row}"));
    site.redis.on("RELEASE", id, &hold);
    assert_eq!(site.redis.on("GET", id, ""), "5");
    site.db.run(&format!("UPDATE t SET n = 6 WHERE {row}"));
    assert_has(config.cli("verify --repair").exits(0), id);

    site.add(id, 40_000);
    eventually(format!("{id} n out_of_range 40000"), || site.db.rejects());
    site.db.run("ALTER TABLE t MODIFY n INT");
    config.cli(&format!("rejects retry --id {id}")).exits(0);
    assert_eq!(site.redis.on("GET", id, ""), "40006");

    site.redis.ok(&format!("COUNTER.DEADLINE {{t}}:deadlines {id} 1"));
    eventually("1", || {
        site.db.run(&format!("SELECT COUNT(*) FROM t WHERE state = 'over' AND {row}"))
    });
    assert_eq!(site.db.run("SELECT COUNT(state) FROM t"), "1");
}

#[test]
fn lookups_of_composite_ids_use_the_index_for_one_row_and_for_a_full_batch() {
    const ROWS: u64 = 150_000;
    let memory = either("--innodb-buffer-pool-size=256M", "autovacuum = off");
    let site = Site::on(Database::private(&[memory]));
    site.db.run(either("SELECT 1", "CREATE TYPE side AS ENUM ('a', 'b', 'c')"));
    site.db.run(&format!(
        "CREATE TABLE numbers (id INT PRIMARY KEY);
         CREATE TABLE t (shop INT, page VARCHAR(99), day DATE, slot INT, n INT, side {} DEFAULT 'b',
           PRIMARY KEY (shop, side, day, page, slot))",
        either("ENUM('a', 'b', 'c')", "side")
    ));
    site.db.fill("numbers", ROWS);
    site.db
        .run("INSERT INTO t (shop, page, day, slot, n) SELECT 1, CONCAT('/', id), DATE '2026-12-20', id % 7, 0 FROM numbers");
    site.db.run(either("ANALYZE TABLE t", "ANALYZE t"));
    let config = site.config(&format!(
        "batch_size = 10000\nlease = '60s'\n{T}id = ['page', 'slot', 'day', 'side']\nfixed = {{ shop = 1 }}\non_missing_row = 'insert'"
    ));
    config.drain();
    for (first, rows) in [(1, 1), (2, 2), (10, 10_000), (ROWS - 999, 2_000)] {
        let incr =
            |id: u64| format!("COUNTER.INCR {{t:/{id},{},2026-12-20,b}}:n {}", id % 7, 1 + id % 2);
        site.redis.connect().run_all((first..first + rows).map(incr));
        let before = site.db.rows_scanned();
        config.drain();
        let read = site.db.rows_scanned() - before;
        assert!(read < 5_000 + rows * 5, "{read} rows were read to flush {rows}");
    }
    assert_eq!(site.db.run("SELECT COUNT(*), SUM(n) FROM t WHERE n > 0"), "12003 18005");
}
