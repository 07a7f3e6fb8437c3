//! Tables as they really are.
//!
//! Runs on: MySQL, PostgreSQL.

use counter_tests::harness::*;

#[test]
fn out_of_range_is_rejected_or_clamped_beside_a_healthy_row() {
    for (policy, columns, rejects) in
        [("reject", "2147483646; 5", "1 n out_of_range 5"), ("clamp", "2147483647; 5", "")]
    {
        let site = Site::with_schema(
            "CREATE TABLE t (id INT PRIMARY KEY, n INT); \
             INSERT INTO t VALUES (1, 2147483646), (2, 0)",
        );
        site.add("1", 5);
        site.add("2", 5);
        site.config(&format!("{T}on_out_of_range = '{policy}'")).drain();
        assert_eq!((site.column(), site.db.rejects()), (columns.into(), rejects.into()));
        assert_eq!(site.redis.run("COUNTER.GET {t:1}:n"), columns[..10]);
    }
}

#[test]
fn every_integer_type_reaches_both_its_ends_and_no_further() {
    let site = Site::with_schema("SELECT 1");
    let types = [("SMALLINT", 16), ("INT", 32), ("BIGINT", 64), ("TINYINT", 8), ("MEDIUMINT", 24)];
    let (types, signs) =
        either((&types[..], &["", "UNSIGNED", "ZEROFILL"][..]), (&types[..3], &[""]));
    let (mut config, mut expected) = (String::new(), Vec::new());
    for ((name, bits), sign) in itertools::iproduct!(types.iter().copied(), signs.iter().copied()) {
        let (min, max): (i128, i128) = if sign.is_empty() {
            (-(1 << (bits - 1)), (1 << (bits - 1)) - 1)
        } else {
            (0, (1 << bits) - 1)
        };
        let table = format!("{name}_{sign}").to_lowercase();
        site.db.run(&format!(
            "CREATE TABLE {table} (id {name} {sign} PRIMARY KEY, n {name} {sign});
             INSERT INTO {table} VALUES ({min}, {} ), (1, {min}), (2, {max}), ({max}, {})",
            min + 1,
            max - 1
        ));
        for (id, delta) in [(min, -1), (1, -1), (2, 1), (max, 1), (max + 1, 1)] {
            site.redis.incr(&format!("{{{table}:{id}}}:n"), delta);
        }
        config += &format!("[models.{table}]\ncolumns = ['n']\n");
        expected.push((table, format!("{min}; {min}; {max}; {max}")));
    }
    site.config(&config).drain();
    for (table, columns) in expected {
        assert_eq!(
            site.db.run(&format!("SELECT n + 0 FROM {table} ORDER BY id")),
            columns,
            "{table}"
        );
    }
    assert_eq!(
        site.db.run("SELECT reason, COUNT(*) FROM counter_rejects GROUP BY 1 ORDER BY 1"),
        either("bad_id 15; out_of_range 30", "bad_id 3; out_of_range 6")
    );
}

#[test]
fn unsigned_underflow_is_rejected_and_later_deltas_apply() {
    let site = Site::with_schema(either(
        "CREATE TABLE t (id INT PRIMARY KEY, n INT UNSIGNED)",
        "CREATE DOMAIN natural_number AS INT CHECK (VALUE >= 0); CREATE TABLE t (id INT PRIMARY KEY, n natural_number)",
    ));
    site.db.run("INSERT INTO t VALUES (1, 1)");
    for delta in [-2, 4] {
        site.add("1", delta);
        site.config(T).drain();
    }
    assert_eq!(
        (site.column(), site.db.rejects()),
        ("5".into(), either("1 n out_of_range -2", "1 n refused -2").into())
    );
}

#[test]
fn a_column_widened_while_running_is_not_clamped_by_its_old_type() {
    let site = Site::with_schema(
        "CREATE TABLE t (id INT PRIMARY KEY, n SMALLINT); INSERT INTO t VALUES (1, 32767)",
    );
    let _syncer = site.serve(&format!("{T}on_out_of_range = 'clamp'"));
    site.db.run("ALTER TABLE t MODIFY n INT");
    site.add("1", 5);
    site.redis.await_clean();
    assert_eq!(site.column(), "32772");
}

#[test]
fn null_counts_from_zero_and_other_nulls_stay() {
    let site = Site::with_schema(
        "CREATE TABLE t (id INT PRIMARY KEY, n INT, m INT); \
         INSERT INTO t (id) VALUES (1), (2), (3)",
    );
    site.add("1", 3);
    site.redis.incr("{t:2}:m", 4);
    let _syncer = site.serve("[models.t]\ncolumns = ['n', 'm']");
    site.redis.await_clean();
    assert_eq!(site.db.run("SELECT n, m FROM t ORDER BY id"), "3 NULL; NULL 4; NULL NULL");
    assert_eq!(site.redis.run("COUNTER.GET {t:3}:n"), "0");
}

#[test]
fn a_deleted_row_is_rejected_inserted_or_dropped_by_config() {
    for (policy, columns, rejects) in
        [("reject", "", "1 n missing_row 4"), ("insert", "4", ""), ("drop", "", "")]
    {
        let site = Site::with_schema(
            "CREATE TABLE t (id INT AUTO_INCREMENT PRIMARY KEY, n INT NOT NULL); \
             INSERT INTO t VALUES (1, 9)",
        );
        site.add("1", 4);
        site.add("2", 0);
        site.db.run("DELETE FROM t");
        site.config(&format!("{T}on_missing_row = '{policy}'")).drain();
        assert_eq!(
            (site.column(), site.db.rejects()),
            (columns.into(), rejects.into()),
            "{policy}"
        );
    }
}

#[test]
fn a_row_that_is_replaced_in_one_transaction_is_not_missing() {
    for policy in ["drop", "reject", "insert"] {
        let site = Site::with_schema(
            "CREATE TABLE t (pk INT PRIMARY KEY, id INT UNIQUE, n INT); INSERT INTO t VALUES (5, 1, 0)",
        );
        let mut application = site.db.connect();
        application.run("BEGIN; DELETE FROM t WHERE id = 1; INSERT INTO t VALUES (4, 1, 100)");
        site.add("1", 7);
        let syncer = site.serve(&format!("{T}id = 'id'\non_missing_row = '{policy}'"));
        site.db.await_waiting_flush();
        application.run("COMMIT");
        site.redis.await_clean();
        assert_eq!([site.column(), site.db.rejects()], ["107", ""], "{policy}");
        assert!(!syncer.log().contains("moved to counter_rejects"), "{policy}");
    }
}

#[test]
fn a_row_inserted_five_seconds_later_gets_its_delta() {
    let site = Site::with_schema("CREATE TABLE t (id INT PRIMARY KEY, n INT)");
    let _syncer = site.serve(T);
    site.redis.ok("CONFIG SET counter.missing-ttl-ms 600000");
    let mut application = site.db.connect();
    application.run("BEGIN; INSERT INTO t VALUES (1, 0)");
    site.add("1", 1);
    // A flush meets the uncommitted row. It waits for the row, or has made a reject of the delta.
    until(|| site.redis.number("counter_leased") > 0 || site.redis.number("counter_dirty") == 0);
    // The delay is the subject: it outlasts the lease, and several retries.
    application.run("DO SLEEP(5); COMMIT");
    eventually("1", || site.redis.run("COUNTER.GET {t:1}:n"));
    assert_eq!((site.column(), site.db.rejects()), ("1".into(), "".into()));
}

#[test]
fn loosely_equal_integer_ids_touch_no_row() {
    let site = Site::with_schema(
        "CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t VALUES (0, 0), (12, 0)",
    );
    let ids = ["12abc", "012", "+12", "12.0", " 12", "12 ", "1.2e1", "0x0c", "-0", "abc"];
    ids.iter().for_each(|id| site.add(id, 1));
    let _syncer = site.serve(&format!("{T}on_missing_row = 'drop'"));
    site.redis.await_clean();
    assert_eq!(site.column(), "0; 0");
    assert_eq!(site.db.run("SELECT reason, COUNT(*) FROM counter_rejects GROUP BY 1"), "bad_id 10");
    assert_eq!(site.redis.run("COUNTER.GET {t:12x}:n"), "nil");
}

#[test]
fn uuid_ids_work_as_text_and_as_binary() {
    let uuid = "7d7d7d7d-0000-4000-8000-00000000abcd";
    for (kind, literal) in [
        ("CHAR(36)", format!("'{uuid}'")),
        either(
            ("BINARY(16)", format!("X'{}'", uuid.replace('-', ""))),
            ("UUID", format!("'{uuid}'")),
        ),
    ] {
        let site = Site::with_schema(&format!(
            "CREATE TABLE t (id {kind} PRIMARY KEY, n INT); INSERT INTO t VALUES ({literal}, 10)"
        ));
        let _syncer = site.serve(&format!("{T}on_missing_row = 'insert'"));
        assert_eq!(site.redis.run(&format!("COUNTER.GET {{t:{uuid}}}:n")), "10");
        site.add(uuid, 1);
        // In PostgreSQL, text in another case is another row's id.
        site.add(&either(uuid.to_uppercase(), format!("{uuid} ")), 2);
        site.add(&uuid.replace("abcd", "ffff"), 3);
        site.redis.await_clean();
        assert_eq!(
            (site.column(), site.db.run("SELECT reason, amount FROM counter_rejects")),
            ("11; 3".into(), "bad_id 2".into())
        );
    }
}

#[test]
fn reserved_words_odd_names_and_a_secondary_id_work() {
    let site = Site::with_schema(
        "CREATE TABLE `or``der é` (pk INT PRIMARY KEY, `key` VARCHAR(9) UNIQUE, `like` INT); \
         INSERT INTO `or``der é` VALUES (1, 'k', 0)",
    );
    site.redis.incr("{select:k}:like", 5);
    site.config("[models.select]\ntable = 'or`der é'\nid = 'key'\ncolumns = ['like']").drain();
    assert_eq!(site.db.run("SELECT `like` FROM `or``der é`"), "5");
}

#[test]
fn checks_triggers_and_foreign_keys_reject_only_their_own_counter() {
    let site = Site::with_schema(
        "CREATE TABLE parents (id INT PRIMARY KEY); INSERT INTO parents VALUES (1), (2), (3), (4), (5), (6), (8);
         CREATE TABLE t (id INT PRIMARY KEY, n INT, m INT, CHECK (n <= m), FOREIGN KEY (id) REFERENCES parents (id));
         INSERT INTO t VALUES (1, 0, 9), (2, 0, 0), (3, 0, 0), (4, 0, 9), (5, 0, 9);
         CREATE TRIGGER guard BEFORE UPDATE ON t FOR EACH ROW BEGIN
           IF NEW.id = 4 THEN SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'frozen'; END IF;
           IF NEW.id = 8 THEN SET NEW.n = (SELECT id FROM parents); END IF;
           IF NEW.id = 5 THEN SET NEW.n = LEAST(NEW.n, 2); END IF;
         END",
    );
    for id in ["1", "2", "3", "4", "5", "7", "8"] {
        site.add(id, 5);
    }
    // Row 2 passes its CHECK only with both columns at once. Row 3 can take its m, but not its n.
    for (key, delta) in [("{t:2}:m", 5), ("{t:3}:m", 1), ("{t:6}:m", 1)] {
        site.redis.incr(key, delta);
    }
    site.config("[models.t]\ncolumns = ['n', 'm']\non_missing_row = 'insert'").drain();
    assert_eq!(site.db.run("SELECT n, m FROM t ORDER BY id"), "5 9; 5 5; 0 1; 0 9; 2 9; 0 1; 0 0");
    assert_eq!(site.db.rejects(), "3 n refused 5; 4 n refused 5; 7 n refused 5; 8 n refused 5");
    assert_eq!(site.redis.run("COUNTER.MGET {t:3}:n {t:4}:n {t:5}:n"), "[0, 0, 2]");
}

#[test]
fn a_locked_row_delays_only_itself() {
    let site = Site::start();
    let _syncer = site.serve(PROBLEMS);
    let mut application = site.db.connect();
    application.run("BEGIN; UPDATE problems SET like_count = 100 WHERE id = 2");
    for round in 1..=5 {
        site.redis.connect().run_all((1..=3).map(|id| format!("COUNTER.INCR {}", likes(id))));
        eventually(format!("{round}; 0; {round}"), || {
            site.db.run("SELECT like_count FROM problems WHERE id <= 3 ORDER BY id")
        });
    }
    application.run("COMMIT");
    site.redis.await_clean();
    assert_eq!((site.db.likes(2), site.db.rejects()), ("105".into(), "".into()));
}

#[test]
fn a_row_that_is_never_free_is_still_flushed() {
    let site = Site::start();
    // Each writer keeps the row for 20 ms, during which the others queue for it.
    let writer = || {
        let mut application = site.db.connect();
        move || {
            application.run(
                "BEGIN; UPDATE problems SET view_count = view_count + 1 WHERE id = 1; \
                 DO SLEEP(0.02); COMMIT",
            );
        }
    };
    while_repeating([writer(), writer(), writer()], || {
        until(|| site.db.run("SELECT view_count > 6 FROM problems WHERE id = 1") == "1");
        site.like(1, 5);
        site.drain();
    });
    assert_eq!(site.db.likes(1), "5");
}

const AUDITED: &str = "CREATE TABLE t (id INT PRIMARY KEY, n INT DEFAULT 0); CREATE TABLE audit LIKE t;
    CREATE TRIGGER copy AFTER UPDATE ON t FOR EACH ROW UPDATE audit SET n = NEW.n WHERE id = NEW.id";

#[test]
fn a_lock_behind_a_trigger_delays_only_its_row() {
    let site = Site::with_schema(AUDITED);
    ["t", "audit"].iter().for_each(|table| site.db.fill(table, 4));
    let mut application = site.db.connect();
    application.run("BEGIN; SELECT * FROM audit WHERE id = 2 FOR UPDATE");
    ["1", "2", "3", "4"].iter().for_each(|id| site.add(id, 5));
    let _syncer = site.serve(&format!("lease = '30s'\n{T}"));
    eventually("5; 0; 5; 5", || site.column());
    application.run("COMMIT");
    site.redis.await_clean();
    assert_eq!((site.column(), site.db.rejects()), ("5; 5; 5; 5".into(), "".into()));
}

#[test]
fn a_deadlock_with_the_application_counts_once() {
    let site = Site::with_schema(AUDITED);
    ["t", "audit"].iter().for_each(|table| site.db.fill(table, 100));
    let mut application = site.db.connect();
    if on_postgres() {
        // The flush then looks for a deadlock before its wait for the lock ends.
        application
            .run(&format!("ALTER DATABASE {} SET deadlock_timeout = '700ms'", site.db.database));
    }
    let _syncer = site.serve(&format!("lease = '30s'\n{T}"));
    let (waiting, deadlocks) = either(
        (
            "SELECT COUNT(*) FROM information_schema.PROCESSLIST WHERE DB = DATABASE() AND INFO LIKE 'UPDATE audit%'",
            "SHOW ENGINE INNODB STATUS",
        ),
        (
            "SELECT COUNT(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'",
            "SELECT 'DETECTED DEADLOCK' FROM pg_stat_database WHERE datname = current_database() AND deadlocks > 0",
        ),
    );
    let mut total = 0;
    // On a busy machine the flush may stop waiting before the deadlock closes.
    until(|| {
        // The heavier transaction wins a deadlock.
        application.run("BEGIN; UPDATE audit SET n = n - 1");
        site.add("1", 5);
        eventually("1", || site.db.run(waiting));
        application.run("UPDATE t SET n = n + 100 WHERE id = 1; COMMIT");
        site.redis.await_clean();
        total += 105;
        assert_eq!(site.db.run("SELECT n FROM t WHERE id = 1"), total.to_string());
        site.db.run(deadlocks).contains("DETECTED DEADLOCK")
    });
    assert_eq!(site.db.rejects(), "");
}

#[test]
fn unusable_tables_are_refused_at_start_by_name() {
    let site = Site::with_schema("CREATE TABLE base (id INT PRIMARY KEY, n INT)");
    for (ddl, id, error) in [
        either(
            ("TABLE t (id INT PRIMARY KEY, n INT) ENGINE=MyISAM", "", "table `t` is MyISAM"),
            ("TABLE t (id INT PRIMARY KEY, \"N\" INT)", "", "column `t`.`n` does not exist"),
        ),
        ("TABLE t (id INT PRIMARY KEY, n DOUBLE)", "", "column `t`.`n` is double"),
        ("TABLE t (id INT PRIMARY KEY, m INT)", "", "column `t`.`n` does not exist"),
        (
            "TABLE t (id INT PRIMARY KEY, n INT GENERATED ALWAYS AS (id + 1) STORED)",
            "",
            "column `t`.`n` is generated",
        ),
        ("TABLE t (n INT PRIMARY KEY)", "", "column `t`.`n` is the id column"),
        ("TABLE t (a INT, b INT, n INT)", "", "table `t` has no primary key"),
        (
            "TABLE t (id INT PRIMARY KEY, code INT, n INT, KEY (code))",
            "id = 'code'",
            "no unique index on `code` alone",
        ),
        ("TABLE t (id TIME PRIMARY KEY, n INT)", "", "id column `id` of type time"),
        ("TABLE other (id INT)", "", "table `t` (model t) does not exist"),
        ("VIEW t AS SELECT * FROM base", "", "table `t` is a view"),
    ] {
        site.db.run(&format!("DROP TABLE IF EXISTS t; CREATE {ddl}"));
        assert_has(site.config(&format!("{T}{id}")).cli("run").exits(2), error);
    }
}

#[test]
fn a_dropped_column_holds_up_only_its_counters_loudly() {
    let site = Site::start();
    let syncer = site.serve(PROBLEMS);
    site.db.run("ALTER TABLE problems DROP view_count");
    site.redis.incr("{problems:1}:view_count", 3);
    site.like(1, 5);
    eventually("5", || site.db.likes(1));
    assert_eq!(
        site.redis.run(&format!("COUNTER.MGET {} {{problems:2}}:view_count", likes(2))),
        "[0, nil]"
    );
    syncer.await_log("column `problems`.`view_count` does not exist");
    eventually(1.0, || syncer.metric("held_up_columns"));
    until(|| syncer.get("/readyz").contains("a column of problems"));

    site.db.run("ALTER TABLE problems ADD view_count INT");
    site.redis.await_clean();
    assert_eq!(site.db.run("SELECT like_count, view_count FROM problems WHERE id = 1"), "5 3");
    assert_eq!(site.db.rejects(), "");
}

#[test]
fn server_errors_make_no_reject_and_heal_by_themselves() {
    let site = Site::private();
    let all = either("site.*", "ALL TABLES IN SCHEMA public");
    site.db.run(&format!(
        "CREATE USER app@'%'; GRANT ALL ON {all} TO app@'%'; GRANT CREATE ON {} TO app@'%'",
        either(all, "SCHEMA public")
    ));
    let [revoke, grant] = [
        format!("REVOKE UPDATE ON {all} FROM app@'%'"),
        format!("GRANT UPDATE ON {all} TO app@'%'"),
    ];
    let syncer =
        Config::new(&site.redis.url(), &site.db.url().replace("root", "app"), PROBLEMS).start();
    let faults = [
        either(
            ("SET GLOBAL read_only = 1", "SET GLOBAL read_only = 0"),
            (
                "ALTER USER app@'%' SET default_transaction_read_only = on",
                "ALTER USER app RESET ALL",
            ),
        ),
        (&revoke, &grant),
        either(
            ("ALTER USER app@'%' ACCOUNT LOCK", "ALTER USER app@'%' ACCOUNT UNLOCK"),
            ("ALTER USER app@'%' NOLOGIN", "ALTER USER app LOGIN"),
        ),
        ("RENAME TABLE counter_ledger TO away", "RENAME TABLE away TO counter_ledger"),
        ("RENAME TABLE problems TO away", "RENAME TABLE away TO problems"),
    ];
    for (id, (fault, cure)) in (1..).zip(faults) {
        let errors = syncer.metric("errors_total");
        site.db.run(fault);
        if fault.contains("app@") {
            site.db.disconnect("app");
        }
        site.like(id, 5);
        until(|| syncer.metric("errors_total") >= errors + 3.0);
        assert_eq!(site.redis.info("counter_dirty"), "1", "{fault}");
        site.db.run(cure);
        site.redis.await_clean();
        assert_eq!((site.db.likes(id), site.db.rejects()), ("5".into(), "".into()), "{fault}");
    }
}

#[test]
fn only_configured_columns_are_written() {
    let site = Site::start();
    site.redis.incr("{problems:1}:view_count", 3);
    site.redis.incr("{problems:1}:id", 3);
    site.config("[models.problems]\ncolumns = ['like_count']").drain();
    assert_eq!(site.db.run("SELECT * FROM problems WHERE id = 1"), "1 0 0");
    assert_eq!(site.db.rejects(), "1 id unknown_column 3; 1 view_count unknown_column 3");
}

#[test]
fn a_locked_parent_behind_a_trigger_delays_only_its_children() {
    let site = Site::on(Database::private(&[]));
    site.db.run(&AUDITED.replace("id = NEW.id", "id = 1 + NEW.id % 20"));
    site.db.fill("t", 1_000);
    site.db.fill("audit", 20);
    let mut application = site.db.connect();
    application.run("BEGIN; SELECT * FROM audit WHERE id = 2 FOR UPDATE");
    site.redis.connect().run_all((1..=1_000).map(|id| format!("COUNTER.INCR {{t:{id}}}:n")));
    let _syncer = site.serve(&format!("lease = '30s'\n{T}"));
    eventually("950", || site.db.run("SELECT SUM(n) FROM t"));
    application.run("COMMIT");
    site.redis.await_clean();
    assert_eq!(site.db.run("SELECT MIN(n), MAX(n) FROM t"), "1 1");
}
