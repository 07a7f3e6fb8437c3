//! Rows that the syncer makes, and the columns that it sets beside the counters.
//!
//! Runs on: MySQL, PostgreSQL.

use counter_client::{Client, Increment, Key};
use counter_tests::harness::*;

const INSERT: &str = "on_missing_row = 'insert'\n";
const RECENT: &str =
    "BETWEEN UTC_TIMESTAMP() - INTERVAL 10 MINUTE AND UTC_TIMESTAMP() + INTERVAL 1 MINUTE";

#[test]
fn a_new_row_starts_at_zero_and_not_at_its_default() {
    let site = Site::with_schema(
        "CREATE TABLE t (version INT, date DATE, n INT NOT NULL DEFAULT 1, PRIMARY KEY (version, date))",
    );
    site.add("8,2026-12-20", 3);
    site.config(&format!("{T}{INSERT}")).drain();
    assert_eq!(site.db.run("SELECT * FROM t"), "8 2026-12-20 3");
}

#[test]
fn a_daily_quota_reads_zero_and_is_bounded_before_its_row_exists() {
    let site = Site::with_schema(
        "CREATE TABLE t (account INT, day DATE, n INT, PRIMARY KEY (account, day))",
    );
    let models = format!("{T}{INSERT}");
    let _syncer = site.serve(&models);
    assert_eq!(
        (site.redis.on("GET", "1,2026-12-20", ""), site.redis.on("GET", "1,today", "")),
        ("0".into(), "nil".into())
    );
    // A sum of 0 makes no row, and must not make the counter one without a row either.
    assert_eq!(site.redis.on("SET", "1,2026-12-20", "0"), "0");
    site.redis.await_clean();
    assert_eq!(site.db.run("SELECT COUNT(*) FROM t"), "0");
    assert_eq!(site.redis.on("INCR", "1,2026-12-20", "1 MAX 1"), "1");
    site.config(&models).cli("verify").exits(0);

    let client = block_on(Client::connect(&site.redis.url())).unwrap();
    let key = Key::new("t", (2, "2026-12-20"), "n").unwrap();
    let bounded = Increment::by(1).max(25);
    let calls = (0..40).map(|_| client.incr_with(&key, &bounded));
    let granted = block_on(futures_util::future::join_all(calls)).iter().flatten().count();
    site.redis.await_clean();
    assert_eq!((granted, site.db.run("SELECT n FROM t ORDER BY account")), (25, "1; 25".into()));
}

#[test]
fn touched_columns_and_other_values_fill_a_new_row() {
    let site = Site::with_schema(&format!(
        "CREATE TABLE t (id INT AUTO_INCREMENT PRIMARY KEY, status_id BIGINT NOT NULL UNIQUE, n INT NOT NULL,
           kind VARCHAR(9) NOT NULL, code VARCHAR(9) NOT NULL, public BOOLEAN NOT NULL, weight DOUBLE NOT NULL,
           created_at DATETIME(6) NOT NULL, updated_at DATETIME NOT NULL, seen {}, seen_on DATE, last_view INT NOT NULL)",
        either("TIMESTAMP NULL ON UPDATE CURRENT_TIMESTAMP", "TIMESTAMPTZ")
    ));
    let bare = format!("{T}id = 'status_id'\n{INSERT}");
    assert_has(site.config(&bare).cli("check").stdout, "no value for `kind`, `code`");
    let config = site.config(&format!(
        "{bare}touch = ['updated_at', 'seen', 'seen_on', 'last_view']\ntouch_on_insert = ['created_at']\n\
         insert = {{ kind = \"it's\", code = 7, public = true, weight = 0.5 }}"
    ));
    assert!(!config.cli("check").exits(0).contains("no value"));
    site.add("9", 3);
    config.drain();
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let times = format!(
        "SELECT n, created_at {RECENT}, updated_at {RECENT}, seen > NOW() - INTERVAL 10 MINUTE, \
         seen_on > '2020-01-01', ABS(last_view - {now}) < 600 FROM t"
    );
    assert_eq!(site.db.run(&times), "3 1 1 1 1 1");
    assert_eq!(site.db.run("SELECT kind, code, public, weight FROM t"), "it's 7 1 0.5");

    let old = "'2020-01-01'";
    site.db.run(&format!("UPDATE t SET created_at = {old}, updated_at = {old}, seen = {old}, seen_on = {old}, last_view = 0, kind = 'b'"));
    site.add("9", 1);
    config.drain();
    assert_eq!(
        (site.db.run(&times), site.db.run("SELECT kind FROM t")),
        ("4 0 1 1 1 1".into(), "b".into())
    );

    for (lines, refusal) in [
        (format!("{bare}touch = 'kind'"), "holds no time or Unix seconds"),
        (format!("{bare}touch = 'n'"), "`n` is used otherwise"),
        (format!("{bare}touch = 'seen'\ntouch_on_insert = 'seen'"), "`seen` is used otherwise"),
        (format!("{bare}insert = {{ status_id = 1 }}"), "`status_id` is used otherwise"),
        (format!("{bare}insert = {{ last_view = 'now' }}"), "lacks \"now\""),
        (format!("{bare}touch = 'nothing'"), "has no `touch` column `nothing`"),
        (format!("{T}insert = {{ kind = 'a' }}"), "it needs on_missing_row"),
    ] {
        assert_has(site.config(&lines).cli("run").exits(2), refusal);
    }
}

const POSTMETA: &str = "CREATE TABLE t (meta_id INT AUTO_INCREMENT PRIMARY KEY, post_id BIGINT NOT NULL, \
    meta_key VARCHAR(255), n TEXT, m INT); CREATE INDEX by_post ON t (post_id)";
const VIEWS: &str = "id = 'post_id'\nfixed = { meta_key = 'views' }\nscale = { n = 0 }\non_missing_row = 'insert'\n";

#[test]
fn a_meta_table_without_a_unique_index_rejects_a_row_that_is_there_twice() {
    let site = Site::with_schema(POSTMETA);
    site.db.run(
        "INSERT INTO t (post_id, meta_key, n) VALUES (1, 'views', '41'), (1, 'title', 'abc'), (2, 'likes', '9'),
         (3, 'views', 'abc'), (4, 'views', '1'), (4, 'views', '2'), (5, 'views', '1'), (5, 'views', '2')",
    );
    assert_has(site.config(&format!("{T}{VIEWS}")).cli("run").exits(2), "or set unique = false");
    // A lock must not make one of two rows look like the only one.
    let mut application = site.db.connect();
    application.run("BEGIN; SELECT 1 FROM t WHERE meta_id = 8 FOR UPDATE");
    (1..=5).for_each(|id| site.add(&id.to_string(), 1));
    let models = format!("{T}{VIEWS}unique = false");
    let _syncer = site.serve(&models);
    site.redis.await_clean();
    application.run("COMMIT");
    assert_eq!(site.db.run("SELECT n FROM t ORDER BY meta_id"), "42; abc; 9; abc; 1; 2; 1; 2; 1");
    assert_eq!(site.db.rejects(), "3 n refused 1; 4 n refused 1; 5 n refused 1");
    assert_eq!(site.redis.on("GET", "4", ""), "nil");

    site.db.run("DELETE FROM t WHERE meta_id = 5");
    site.config(&models).cli("rejects retry --id 4").exits(0);
    assert_eq!(site.redis.on("GET", "4", ""), "3");
}

fn deadlocks(db: &Database) -> String {
    db.run(either(
        "SELECT COUNT FROM information_schema.INNODB_METRICS WHERE NAME = 'lock_deadlocks'",
        "SELECT SUM(deadlocks) FROM pg_stat_database",
    ))
}

#[test]
fn racing_syncers_make_each_row_once_without_a_deadlock_or_a_wasted_id() {
    const ROWS: u64 = 3_000;
    for index in ["CREATE UNIQUE INDEX once ON t (meta_key, post_id)", ""] {
        let site = Site::on(Database::private(&[]));
        site.db.run(&format!("{POSTMETA}; {index}"));
        let config = site.config(&format!(
            "batch_size = 100\nworkers = 2\nlease = '30s'\n[models.t]\ncolumns = ['n', 'm']\n{VIEWS}unique = {}",
            !index.is_empty()
        ));
        config.drain();
        // Neighbouring batches name the same rows, by different columns.
        let block = |first: u64| {
            let counters = itertools::iproduct!(["n", "m"], first..first + 100);
            counters.map(|(column, id)| format!("COUNTER.INCR {{t:{}}}:{column}", id * 7919 % ROWS))
        };
        for _ in 0..2 {
            site.redis.connect().run_all((0..ROWS).step_by(100).flat_map(block));
            std::thread::scope(|scope| (0..2).for_each(|_| _ = scope.spawn(|| config.drain())));
        }
        let rows =
            site.db.run("SELECT COUNT(*), MAX(meta_id), MIN(n), MAX(n), MIN(m), MAX(m) FROM t");
        assert_eq!(
            (rows, deadlocks(&site.db)),
            (format!("{ROWS} {ROWS} 2 2 2 2"), "0".into()),
            "{index}"
        );
    }
}

#[test]
fn a_new_row_that_waits_for_its_parent_keeps_no_other_from_being_made() {
    let site = Site::with_schema(
        "CREATE TABLE posts (id INT PRIMARY KEY); INSERT INTO posts VALUES (1), (2), (3);
         CREATE TABLE t (id INT PRIMARY KEY, n INT, FOREIGN KEY (id) REFERENCES posts (id))",
    );
    let mut application = site.db.connect();
    application.run("BEGIN; SELECT 1 FROM posts WHERE id = 1 FOR UPDATE");
    ["1", "2", "4"].iter().for_each(|id| site.add(id, 1));
    let _syncer = site.serve(&format!("{T}{INSERT}"));
    eventually("4 n refused 1", || site.db.rejects());
    site.add("3", 3);
    eventually("1; 3", || site.column());
    application.run("COMMIT");
    eventually("1; 1; 3", || site.column());
}

#[test]
fn a_reject_beside_new_rows_wastes_no_id_and_other_models_counters_start_at_zero() {
    let site = Site::with_schema(
        "CREATE TABLE t (id INT AUTO_INCREMENT PRIMARY KEY, post INT UNIQUE, n INT DEFAULT 1, m INT DEFAULT 1)",
    );
    ["1", "2", "02", "3"].iter().for_each(|id| site.add(id, 5));
    let rest = format!("id = 'post'\n{INSERT}");
    site.config(&format!("{T}{rest}[models.u]\ntable = 't'\ncolumns = ['m']\n{rest}")).drain();
    assert_eq!(site.db.run("SELECT * FROM t ORDER BY id"), "1 1 5 0; 2 2 5 0; 3 3 5 0");
}

#[test]
fn a_day_without_its_partition_is_retried_and_a_locked_old_one_holds_nothing_up() {
    let site = Site::with_schema(either(
        "CREATE TABLE t (post INT, day DATE, n INT, PRIMARY KEY (post, day))
         PARTITION BY RANGE COLUMNS (day) (PARTITION old VALUES LESS THAN ('2026-12-01'))",
        "CREATE TABLE t (post INT, day DATE, n INT, PRIMARY KEY (post, day)) PARTITION BY RANGE (day);
         CREATE TABLE old PARTITION OF t FOR VALUES FROM (MINVALUE) TO ('2026-12-01')",
    ));
    let _syncer = site.serve(&format!("{T}{INSERT}"));
    site.add("1,2026-12-20", 2);
    eventually("1,2026-12-20 n missing_row 2", || site.db.rejects());
    assert_has(site.db.run("SELECT detail FROM counter_rejects"), "no partition");
    site.db.run(either(
        "ALTER TABLE t ADD PARTITION (PARTITION new VALUES LESS THAN ('2027-01-01'))",
        "CREATE TABLE new PARTITION OF t FOR VALUES FROM ('2026-12-01') TO ('2027-01-01')",
    ));
    eventually("2", || site.db.run("SELECT n FROM t"));

    let mut maintenance = site.db.connect();
    maintenance.run(either("SELECT 1", "BEGIN; LOCK old"));
    ["1,2026-12-20", "2,2026-12-21"].iter().for_each(|id| site.add(id, 1));
    eventually("4", || site.db.run("SELECT SUM(n) FROM t WHERE day > '2026-12-01'"));
}

#[test]
fn a_new_row_is_read_back_if_a_trigger_may_change_it() {
    let site = Site::with_schema("CREATE TABLE t (id INT PRIMARY KEY, n INT)");
    site.db.run("CREATE TRIGGER bonus BEFORE INSERT ON t FOR EACH ROW SET NEW.n = NEW.n + 100");
    site.add("1", 5);
    site.config(&format!("{T}{INSERT}")).drain();
    assert_eq!((site.column(), site.redis.on("PEEK", "1", "")), ("105".into(), "[105]".into()));
}

#[test]
fn an_amount_that_a_new_row_refuses_keeps_back_none_of_its_others() {
    for (amount, reason) in [(-1, "refused"), (40_000, "out_of_range")] {
        let site = Site::with_schema(
            "CREATE TABLE t (id INT PRIMARY KEY, m INT, n SMALLINT CHECK (n >= 0))",
        );
        site.add("1", amount);
        site.add("2", 7);
        site.redis.incr("{t:1}:m", 3);
        site.config(&format!("[models.t]\ncolumns = ['n', 'm']\n{INSERT}")).drain();
        assert_eq!(site.db.run("SELECT * FROM t ORDER BY id"), "1 3 0; 2 0 7");
        assert_eq!(site.db.rejects(), format!("1 n {reason} {amount}"));
        assert_eq!(site.redis.run("COUNTER.PEEK {t:1}:m {t:1}:n"), "[3, 0]");
    }
}

#[test]
fn a_trigger_that_is_created_under_a_running_syncer_resets_no_amount() {
    let site = Site::with_schema("CREATE TABLE t (id INT PRIMARY KEY, n INT)");
    let _syncer = site.serve(&format!("{T}{INSERT}"));
    site.add("1", 5);
    site.redis.await_clean();
    site.db.run("CREATE TRIGGER fresh BEFORE INSERT ON t FOR EACH ROW SET NEW.n = 0");
    site.add("2", 7);
    site.redis.await_clean();
    assert_eq!(site.column(), "5; 7");
}

#[test]
fn one_value_for_all_rows_of_a_unique_index_is_refused() {
    let table = |rest: &str| {
        Site::with_schema(&format!("CREATE TABLE t (id INT PRIMARY KEY, n INT, {rest})"))
    };
    let long = either("code VARCHAR(700) UNIQUE", "code TEXT UNIQUE");
    for (rest, keys) in [
        (long, "insert = { code = 'x' }"),
        ("code INT, shop INT DEFAULT -1, UNIQUE (code, shop)", "insert = { code = 1 }"),
        ("code INT, shop INT, UNIQUE (shop, code)", "insert = { code = 1 }\nfixed = { shop = 2 }"),
    ] {
        let site = table(rest);
        let config = site.config(&format!("{T}{INSERT}{keys}"));
        assert_has(config.cli("run").exits(2), "every new row would get the same");
        config.cli("check").exits(1);
    }
    // The rows that exist are served, so `run` accepts these.
    let own = either("code ENUM('a') NOT NULL UNIQUE", "code INT UNIQUE NULLS NOT DISTINCT");
    for (rest, keys) in [
        ("code VARCHAR(9) DEFAULT 'it''s' UNIQUE", INSERT.into()),
        (
            "code INT NOT NULL DEFAULT 0, flag BOOLEAN DEFAULT true, UNIQUE (code, flag)",
            INSERT.into(),
        ),
        (own, INSERT.into()),
        ("code DATE UNIQUE", format!("{INSERT}touch_on_insert = 'code'")),
        ("code DATETIME(0) UNIQUE", "touch = 'code'".into()),
    ] {
        let site = table(rest);
        let config = site.config(&format!("{T}{keys}"));
        assert_has(config.cli("check").exits(1), "would get the same `code`");
        config.drain();
    }
    let random = either("(UUID())", "'u' || gen_random_uuid()::text");
    for (rest, keys) in [
        ("code INT UNIQUE", ""),
        ("code INT, shop INT, UNIQUE (code, shop)", "insert = { code = 1 }"),
        ("code INT, UNIQUE (code, id)", "insert = { code = 1 }"),
        (&format!("code VARCHAR(40) DEFAULT {random} UNIQUE"), ""),
        ("code DATETIME(6) UNIQUE", "touch_on_insert = 'code'"),
        (
            "code INT UNIQUE); CREATE TRIGGER own BEFORE INSERT ON t FOR EACH ROW SET NEW.code = (NEW.id",
            "insert = { code = 1 }",
        ),
    ] {
        let site = table(rest);
        let config = site.config(&format!("{T}{INSERT}{keys}"));
        config.cli("check").exits(0);
        ["1", "2"].iter().for_each(|id| site.add(id, 3));
        config.drain();
        assert_eq!(site.column(), "3; 3", "{rest}");
    }
}
