//! What the syncer makes of a server, an account and a table, at its start and while they change.
//!
//! Runs on: MySQL.

use counter_tests::harness::*;

#[test]
fn an_invisible_primary_key_is_not_taken_for_the_id() {
    let site = Site::with_schema(
        "CREATE TABLE t (hidden INT AUTO_INCREMENT INVISIBLE PRIMARY KEY, id INT UNIQUE, n INT);
         INSERT INTO t (id, n) VALUES (2, 0), (1, 0)",
    );
    site.add("1", 100);
    assert_has(site.config(T).cli("run").exits(2), "invisible primary key `hidden`: set `id`");
    site.config(&format!("{T}id = 'id'")).drain();
    assert_eq!(site.column(), "100; 0");
}

#[test]
fn an_index_that_the_server_will_not_use_and_a_generated_id_are_refused() {
    let site = Site::with_schema(
        "CREATE TABLE t (pk INT PRIMARY KEY, id INT, n INT, UNIQUE KEY a (id), twice INT AS (pk * 2) STORED UNIQUE)",
    );
    let hidden = if site.db.is_mariadb() { "IGNORED" } else { "INVISIBLE" };
    site.db.run(&format!(
        "ALTER TABLE t ALTER INDEX a {hidden}; INSERT INTO t (pk, id) VALUES (5, 1)"
    ));
    let config = site.config(&format!("{T}id = 'id'"));
    assert_has(config.cli("run").exits(2), "other than an invisible, ignored");
    site.db.run("ALTER TABLE t ADD UNIQUE KEY b (id)");
    site.add("1", 3);
    config.drain();
    assert_eq!(site.column(), "3");
    let inserting = site.config(&format!("{T}id = 'twice'\non_missing_row = 'insert'"));
    assert_has(inserting.cli("run").exits(2), "generates its id column `twice`");
}

#[test]
fn an_id_that_is_widened_while_running_is_counted_and_read() {
    for (from, to, id, other) in [
        ("INT", "BIGINT", "2147483648", "2147483649"),
        ("VARCHAR(2)", "VARCHAR(9)", "longer", "other"),
        ("VARCHAR(2) CHARACTER SET latin1", "VARCHAR(2) CHARACTER SET utf8mb4", "ж", "x"),
    ] {
        let site = Site::with_schema(&format!("CREATE TABLE t (id {from} PRIMARY KEY, n INT)"));
        let _syncer = site.serve(&format!("{T}on_missing_row = 'drop'"));
        site.db.run(&format!(
            "ALTER TABLE t MODIFY id {to}; INSERT INTO t VALUES ('{id}', 0), ('{other}', 7)"
        ));
        site.add(id, 1);
        site.redis.await_clean();
        assert_eq!(
            (site.db.run("SELECT SUM(n) FROM t"), site.db.rejects()),
            ("8".into(), "".into()),
            "{to}"
        );
        assert_eq!(site.redis.run(&format!("COUNTER.GET {{t:{other}}}:n")), "7");
    }
}

#[test]
fn a_primary_key_that_changes_while_running_sends_no_delta_to_another_row() {
    let site = Site::with_schema(
        "CREATE TABLE t (id INT PRIMARY KEY, n INT, other INT NOT NULL); INSERT INTO t VALUES (1, 0, 2), (2, 0, 1)",
    );
    let syncer = site.serve(T);
    site.db.run("ALTER TABLE t DROP PRIMARY KEY, ADD PRIMARY KEY (other), CHANGE id old INT");
    site.add("1", 5);
    syncer.await_log("has changed from `id` to `other`");
    assert_eq!(site.db.run("SELECT SUM(n) FROM t"), "0");
}

#[test]
fn a_value_that_is_no_integer_is_never_read_as_zero() {
    let site = Site::with_schema(
        "CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t VALUES (1, 0)",
    );
    let syncer = site.serve(T);
    site.db.run("ALTER TABLE t MODIFY n BLOB; UPDATE t SET n = X'FF00'");
    assert_eq!(site.redis.run("COUNTER.GET {t:1}:n"), "nil");
    syncer.await_log("is blob, not an integer");
}

#[test]
fn a_database_that_is_dropped_and_made_again_is_explained() {
    let site = Site::start();
    let mut syncer = site.serve(PROBLEMS);
    site.db.run(&format!(
        "DROP DATABASE {0}; CREATE DATABASE {0}; USE {0};
         CREATE TABLE problems (id INT PRIMARY KEY, like_count INT, view_count INT);
         INSERT INTO problems VALUES (1, 0, 0)",
        site.db.database
    ));
    site.like(1, 5);
    let advice = "the whole database was dropped since. Restore it";
    syncer.await_log(advice);
    assert_has(site.config(PROBLEMS).cli("status").exits(0), advice);
    syncer.process.kill();
    site.drain();
    assert_eq!(site.db.likes(1), "5");
}

#[test]
fn a_full_batch_of_long_text_ids_scans_nothing() {
    let site = Site::on(Database::private(&["--innodb-buffer-pool-size=256M"]));
    site.db.run("CREATE TABLE numbers (id INT PRIMARY KEY); CREATE TABLE t (id VARCHAR(255) PRIMARY KEY, n INT)");
    site.db.fill("numbers", 40_000);
    site.db.run("INSERT INTO t SELECT CONCAT('/page/', id), 0 FROM numbers");
    site.redis.connect().run_all((1..=10_000).map(|id| format!("COUNTER.INCR {{t:/page/{id}}}:n")));
    let scanned = || -> u64 {
        let counters = site.db.run("SHOW GLOBAL STATUS WHERE Variable_name IN ('Handler_read_next', 'Handler_read_rnd_next')");
        counters.split([' ', ';']).filter_map(|word| word.parse::<u64>().ok()).sum()
    };
    let before = scanned();
    site.config(&format!("batch_size = 10000\nlease = '30s'\n{T}")).drain();
    assert!(scanned() - before < 20_000, "{}", scanned() - before);
    assert_eq!(site.db.run("SELECT SUM(n) FROM t"), "10000");
}

#[test]
fn a_server_that_is_too_old_is_refused_by_its_version() {
    let site = Site::start();
    let proxy = Proxy::to(site.db.port);
    proxy.rewrite("SELECT VERSION()", "SELECT '5.7.44'");
    let config = Config::new(&site.redis.url(), &site.db.url_via(proxy.port), PROBLEMS);
    for (line, code) in [("run", 2), ("drain", 2), ("check", 1)] {
        assert_has(config.cli(line).exits(code), "version 5.7.44, but the syncer needs MySQL 8.0");
    }
}

#[test]
fn a_user_that_may_not_write_is_refused_but_a_read_only_server_is_served() {
    let site = Site::private();
    site.drain();
    site.db.run("CREATE USER app@'%'; GRANT SELECT ON site.* TO app@'%'");
    let config = Config::new(&site.redis.url(), &site.db.url().replace("root", "app"), PROBLEMS);
    config.cli("verify").exits(0);
    for (table, grant) in
        [("problems", "UPDATE"), ("counter_ledger", "ALL"), ("counter_rejects", "ALL")]
    {
        let refusal = config.cli("run").exits(3);
        assert!(refusal.contains("command denied") && refusal.contains(table), "{refusal}");
        site.db.run(&format!("GRANT {grant} ON {table} TO app@'%'"));
    }
    site.db.run("SET GLOBAL read_only = 1");
    let _syncer = config.start();
    eventually("0", || site.read(1));

    for (user, advice) in
        [("app", "the database may not exist"), ("root", "the database does not exist")]
    {
        let misspelt = site.db.url().replace("root", user).replace("site", "siet");
        assert_has(Config::new(&site.redis.url(), &misspelt, PROBLEMS).cli("run").exits(3), advice);
    }
}

#[test]
fn check_and_run_agree_on_a_trigger_that_fills_a_new_row() {
    let site = Site::on(Database::private(&[]));
    site.db.run(
        "CREATE TABLE t (id INT PRIMARY KEY, n INT, title VARCHAR(9) NOT NULL); CREATE USER app@'%';
         CREATE TRIGGER fill BEFORE INSERT ON t FOR EACH ROW SET NEW.title = 'new';
         CREATE TRIGGER cap BEFORE UPDATE ON t FOR EACH ROW SET NEW.n = LEAST(NEW.n, 4)",
    );
    let models = format!("{T}on_missing_row = 'insert'");
    assert!(!site.config(&models).cli("check").exits(0).contains("title"));
    // With the least grants, under which a server may hide its triggers.
    let config = Config::new(&site.redis.url(), &site.db.url().replace("root", "app"), &models);
    site.db.run(&config.cli("schema").exits(0));
    config.cli("check").exits(0);
    site.add("1", 5);
    config.drain();
    assert_eq!(
        (site.db.run("SELECT * FROM t"), site.redis.run("COUNTER.GET {t:1}:n")),
        ("1 4 new".into(), "4".into())
    );
}
