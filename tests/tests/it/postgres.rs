//! What only PostgreSQL has.
//!
//! Runs on: PostgreSQL.

use counter_tests::harness::*;

const TABLE: &str = "CREATE TABLE t (id INT PRIMARY KEY, n INT DEFAULT 0); INSERT INTO t SELECT generate_series(1, 4)";

fn add_to_each(site: &Site) {
    ["1", "2", "3", "4"].iter().for_each(|id| site.add(id, 5));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_flush_blocks_no_insert_of_a_like_and_uses_no_savepoint() {
    let (site, proxy, config) = Site::private().proxied();
    site.db.run("CREATE TABLE likes (problem_id BIGINT REFERENCES problems)");
    let mut liker = site.db.connect();
    liker.run("SET lock_timeout = '200ms'; BEGIN; INSERT INTO likes VALUES (1)");
    let _syncer = config.start();
    proxy.arm(COMMIT, Fault::Stall, 1);
    site.like(1, 1);
    site.like(2, 1);
    proxy.await_hit();
    liker.run("INSERT INTO likes VALUES (1), (2)");
    proxy.resume();
    site.redis.await_clean();
    proxy.arm("SAVEPOINT", Fault::Watch, usize::MAX);
    site.like(1, 1);
    site.redis.await_clean();
    assert_eq!((site.db.likes(1), proxy.hits()), ("2".into(), 0));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn deferred_constraints_and_triggers_that_skip_a_row_make_rejects() {
    for fault in [
        "CREATE TRIGGER skip BEFORE UPDATE ON t FOR EACH ROW IF NEW.id = 2 THEN RETURN NULL; END IF",
        "CREATE TRIGGER undo BEFORE UPDATE ON t FOR EACH ROW IF NEW.id = 2 THEN RETURN OLD; END IF",
        "CREATE TABLE allowed (id INT, n INT, UNIQUE (id, n));
         INSERT INTO allowed SELECT id, 0 FROM t UNION SELECT id, 5 FROM t WHERE id <> 2;
         ALTER TABLE t ADD FOREIGN KEY (id, n) REFERENCES allowed (id, n) DEFERRABLE INITIALLY DEFERRED",
    ] {
        let site = Site::with_schema(&format!("{TABLE}; {fault}"));
        add_to_each(&site);
        site.config(T).drain();
        assert_eq!([site.column(), site.db.rejects()], ["5; 0; 5; 5", "2 n refused 5"], "{fault}");
        assert_eq!(site.redis.run("COUNTER.GET {t:2}:n"), "0");
        site.config(T).cli("rejects retry").exits(1);
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_row_that_a_policy_hides_or_protects_keeps_what_it_is_owed() {
    let site = Site::on(Database::private(&[]));
    site.db.run(&format!(
        "{TABLE}; CREATE USER app; ALTER TABLE t ENABLE ROW LEVEL SECURITY;
         CREATE POLICY seen ON t FOR SELECT USING (id <> 2);
         CREATE POLICY written ON t FOR UPDATE USING (id <> 3) WITH CHECK (id <> 4)"
    ));
    let url = site.db.url().replace("root", "app");
    let config = Config::new(&site.redis.url(), &url, &format!("{T}on_missing_row = 'drop'"));
    assert_has(config.cli("check").exits(1), "unable to create it");
    site.db.run(&config.cli("schema").exits(0));
    assert_has(config.cli("check").exits(0), "row-level security applies");
    add_to_each(&site);
    config.drain();
    assert_eq!(site.column(), "5; 0; 0; 0");
    assert_eq!(site.db.rejects(), "2 n missing_row 5; 3 n refused 5; 4 n refused 5");

    site.db.run("ALTER TABLE counter_ledger ENABLE ROW LEVEL SECURITY");
    assert_has(config.cli("drain").exits(2), "`counter_ledger` has row-level security");
    site.db.run("ALTER USER app BYPASSRLS");
    config.cli("rejects retry").exits(0);
    assert_eq!(site.column(), "5; 5; 5; 5");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_row_that_is_replaced_is_not_taken_for_one_that_a_policy_protects() {
    let site = Site::on(Database::private(&[]));
    site.db.run(&format!(
        "{TABLE}; CREATE USER app; ALTER TABLE t ENABLE ROW LEVEL SECURITY;
         CREATE POLICY everything ON t USING (true)"
    ));
    let config = Config::new(&site.redis.url(), &site.db.url().replace("root", "app"), T);
    site.db.run(&config.cli("schema").exits(0));
    let mut application = site.db.connect();
    application.run("BEGIN; DELETE FROM t WHERE id = 1; INSERT INTO t VALUES (1, 100)");
    site.add("1", 7);
    let _syncer = config.start();
    site.db.await_waiting_flush();
    application.run("COMMIT");
    site.redis.await_clean();
    assert_eq!([site.column(), site.db.rejects()], ["107; 0; 0; 0", ""]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_deadline_that_a_trigger_skips_stays_and_any_time_is_understood() {
    let site = Site::start();
    site.db.create_coupons();
    site.db.run(&format!(
        "ALTER DATABASE {} SET timezone = 'Asia/Tokyo';
         ALTER TABLE coupons ALTER expires_at TYPE timestamptz, ADD changed timestamp, ADD done boolean;
         INSERT INTO coupons (id, expires_at) VALUES (2, '-infinity'), (3, 'infinity'), (4, '20000-01-01'),
           (5, now() + '1 hour'), (6, now() - interval '9 s');
         CREATE TRIGGER skip BEFORE UPDATE ON coupons FOR EACH ROW NEW.changed := now();
         IF NEW.id = 1 THEN RETURN NULL; END IF",
        site.db.database
    ));
    (1..=6).for_each(|id| site.set_deadline(id, 1));
    let syncer = site.config(&COUPONS.replace("'expired'", "'expired', done = true")).start();
    eventually("[1, [[1, 1]]]", || site.due_deadlines());
    assert_eq!(site.db.expired_coupons(), "2; 6");
    syncer.await_log("row 1 cannot expire");
    let hours = "SELECT done, round(extract(epoch FROM changed - UTC_TIMESTAMP()) / 3600) FROM coupons WHERE id = 6";
    assert_eq!(site.db.run(hours), "1 9");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn each_id_names_one_row_whatever_its_type_and_its_bytes() {
    let odd = ["a\"b\\", "it's", "NULL", " {a, b", "é$1"];
    for (kind, rejects) in [
        ("text", "bad_id 7; missing_row 3"),
        ("citext", "bad_id 10"),
        ("code", "bad_id 7; missing_row 3"),
        ("bytea", "missing_row 10"),
    ] {
        let site = Site::with_schema(&format!(
            "CREATE EXTENSION citext; CREATE DOMAIN short AS char(9); CREATE DOMAIN code AS short;
             CREATE TABLE t (id {kind} PRIMARY KEY, n INT)"
        ));
        odd.iter().for_each(|id| site.add(id, 1));
        let inserting = site.config(&format!("{T}on_missing_row = 'insert'"));
        inserting.drain();
        odd.iter().for_each(|id| site.add(id, 1));
        site.add("null", 3);
        site.add("it's\0", 7);
        site.config(T).drain();
        assert_eq!(site.column(), "2; 2; 2; 2; 2", "{kind}");
        let by_reason = "SELECT reason, SUM(amount) FROM counter_rejects GROUP BY 1 ORDER BY 1";
        assert_eq!(site.db.run(by_reason), rejects, "{kind}");
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn schemas_partitions_and_names_in_capitals_work() {
    let site = Site::with_schema(
        r#"CREATE SCHEMA "App"; CREATE SCHEMA other;
        CREATE TABLE "App"."Post" (id INT GENERATED ALWAYS AS IDENTITY PRIMARY KEY, "Likes" INT, likes INT) PARTITION BY RANGE (id);
        CREATE TABLE "App".low PARTITION OF "App"."Post" FOR VALUES FROM (0) TO (10);
        CREATE TABLE "App".high PARTITION OF "App"."Post" FOR VALUES FROM (10) TO (20);
        CREATE TABLE other.t (id INT PRIMARY KEY, n INT); INSERT INTO other.t VALUES (1, 0);
        CREATE TABLE "App".t (parent INT); INSERT INTO "App".t VALUES (1), (1)"#,
    );
    let models = format!(
        "[models.Post]\ncolumns = ['Likes']\non_missing_row = 'insert'\n\
         {T}table = 'other.t'\nrecount.n = {{ table = 't', by = 'parent' }}"
    );
    for parameter in
        ["schema=App", "options=-c%20search_path%3D%22App%22,public", "currentSchema=\"App\""]
    {
        let url = format!(
            "jdbc:{}?{parameter}&pool=5",
            site.db.url().replace("postgres:", "postgresql:")
        );
        [1, 11, 21].iter().for_each(|id| _ = site.redis.incr(&format!("{{Post:{id}}}:Likes"), 1));
        let config = Config::new(&site.redis.url(), &url, &models);
        config.drain();
        config.cli("recount --repair --grace 0s").exits(0);
    }
    assert_eq!(site.db.run(r#"SELECT * FROM "App"."Post" ORDER BY id"#), "1 3 NULL; 11 3 NULL");
    assert_eq!(
        site.db.run(r#"SELECT n, reason, amount FROM other.t, "App".counter_rejects"#),
        "2 missing_row 3"
    );
    let written =
        Finished::of(syncer_command().args(["init", "-o", "-", "--database", &site.db.url()]))
            .exits(0);
    assert_has(
        &written,
        "[models.App_Post]\ncolumns = [\"Likes\", \"likes\"]\ntable = \"App.Post\"",
    );
    assert!(!written.contains("low"), "{written}");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_standby_is_never_used_until_it_is_promoted() {
    let mut site = Site::private();
    let standby = site.db.standby();
    assert_has(
        Config::new(&site.redis.url(), &standby.url(), PROBLEMS).cli("check").exits(1),
        "standby",
    );
    let both = standby.url().replace("/site", &format!(",127.0.0.1:{}/site", site.db.port));
    let syncer = Config::new(&site.redis.url(), &both, PROBLEMS).start();
    site.like(1, 5);
    site.redis.await_clean();
    eventually("5", || standby.likes(1));

    site.db.process().quit();
    site.like(1, 2);
    until(|| syncer.get("/readyz").contains("postgres"));
    standby.run("SELECT pg_promote()");
    site.redis.await_clean();
    assert_eq!([standby.likes(1), standby.rejects()], ["7", ""]);
    assert_eq!(syncer.metric("flushes_lost"), 0.0);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn pgbouncer_in_transaction_mode_gets_exact_sums_and_keeps_no_setting() {
    let site = Site::with_schema(&format!(
        "CREATE SCHEMA app; SET search_path = app; {TABLE}; ALTER TABLE t ADD CHECK (id <> 4 OR n = 0)"
    ));
    site.db.run(&format!(
        "ALTER DATABASE {} SET default_transaction_isolation = serializable",
        site.db.database
    ));
    let pooler = Pooler::before(site.db.port);
    let url = site.db.url_via(pooler.port);
    let config = Config::new(
        &site.redis.url(),
        &format!("{url}&search_path=app"),
        &format!("interval = '5ms'\n{T}"),
    );
    config.cli("check").exits(0);
    let _syncers = [config.spawn("run"), config.spawn("run")];
    for _ in 0..200 {
        add_to_each(&site);
        site.redis.run("COUNTER.INVALIDATE {t:1}:n");
        site.redis.run("COUNTER.GET {t:1}:n");
    }
    site.redis.await_clean();
    eventually("1000", || site.redis.run("COUNTER.GET {t:1}:n"));
    assert_eq!(
        site.db.run("SELECT SUM(n), MAX(amount) FROM app.t, app.counter_rejects"),
        "3000 1000"
    );
    let mut application = Sql::open(&url).unwrap();
    for _ in 0..8 {
        assert_eq!(application.run("SHOW lock_timeout; SHOW search_path"), "0; \"$user\", public");
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn check_knows_durability_hot_updates_and_grants() {
    let site = Site {
        redis: Redis::start(),
        db: Database::private(&["synchronous_commit = off"]).with_problems(1),
    };
    let check = |user: &str, code| {
        Config::new(&site.redis.url(), &site.db.url().replace("root", user), PROBLEMS)
            .cli("check")
            .exits(code)
    };
    let plain = check("root", 0);
    assert!(
        plain.contains("synchronous_commit is off")
            && !plain.contains("HOT")
            && !plain.contains("unlogged")
    );
    site.db.run(
        "CREATE INDEX top ON problems (like_count); CREATE INDEX seen ON problems (id) WHERE view_count > 0;
         ALTER TABLE problems SET UNLOGGED; CREATE USER app; CREATE USER secure PASSWORD 'right'",
    );
    let risky = check("root", 0);
    for finding in
        ["`like_count` is in the index top", "`view_count` is in the index seen", "unlogged"]
    {
        assert_has(&risky, finding);
    }
    assert_has(check("app", 1), "fix: `counter-syncer schema`");
    let refused = check("secure:hunter2", 1);
    assert!(
        refused.contains("check the user and password") && !refused.contains("hunter2"),
        "{refused}"
    );

    // The kind of database is known from the URL, although its variable is not set.
    let file =
        format!("database = 'postgres://app:${{UNSET}}@db/site'\n{PROBLEMS}table = 'app.problems'");
    let schema = Config::of_bytes(file.as_bytes()).cli("schema --user app").exits(0);
    assert_has(schema, "GRANT USAGE ON SCHEMA \"app\" TO \"app\"");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn tls_and_sockets_work_as_in_libpq() {
    let (ours, strangers) = (Certificates::create(), Certificates::create());
    let mut site = Site::private();
    for (from, to) in [(&ours.cert, "server.crt"), (&ours.key, "server.key")] {
        std::fs::copy(from, site.db.path(to)).unwrap();
    }
    let check = |site: &Site, parameters: &str, code| {
        Config::new(&site.redis.url(), &format!("{}?{parameters}", site.db.url()), PROBLEMS)
            .cli("check")
            .exits(code)
    };
    assert_has(check(&site, "sslmode=require", 1), "does not support TLS");
    site.db.run("ALTER SYSTEM SET ssl = on");
    site.db.restart();
    check(&site, "sslmode=require", 0);
    check(&site, &format!("sslmode=verify-full&sslrootcert={}", ours.ca), 0);
    for mode in ["require", "verify-ca"] {
        let said = check(&site, &format!("sslmode={mode}&sslrootcert={}", strangers.ca), 1);
        assert_has(said, "certificate was not accepted");
    }
    assert_has(check(&site, "sslmdoe=require", 2), "the only parameters are");

    let folder = site.db.path("..");
    let url =
        format!("postgresql:///site?host={}&port={}&user=root", folder.display(), site.db.port);
    site.like(1, 1);
    let flags = ["drain", "--redis", &site.redis.url(), "--counter", "problems.like_count"];
    Finished::of(syncer_command().args(flags).env("COUNTER_DATABASE", url)).exits(0);
    site.like(1, 1);
    let folder = folder.display().to_string().replace('/', "%2F");
    let url = format!("postgresql://root@{folder}:{}/site", site.db.port);
    Finished::of(syncer_command().args(flags).env("COUNTER_DATABASE", url)).exits(0);
    assert_eq!(site.db.likes(1), "2");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_schema_of_its_own_is_another_database_although_its_path_finds_the_ledger() {
    let site = Site::with_schema(&format!(
        "{TABLE}; CREATE SCHEMA staging; CREATE TABLE staging.t (LIKE t INCLUDING ALL);
         INSERT INTO staging.t SELECT * FROM t"
    ));
    site.config(T).drain();
    add_to_each(&site);
    let url = format!("{}?search_path=staging,public", site.db.url());
    let staging = Config::new(&site.redis.url(), &url, T);
    assert_has(staging.cli("check").exits(1), "schema public");
    assert_has(staging.cli("drain").exits(2), "schema public");
    site.config(T).drain();
    assert_eq!(site.column(), "5; 5; 5; 5");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn another_server_at_the_same_address_is_told_by_its_system_identifier() {
    let (site, proxy, config) = Site::private().proxied();
    site.like(1, 1);
    config.drain();
    let other = Database::private(&[]).with_problems(1);
    proxy.point_at(other.port);
    let refusal = config.cli("drain").exits(2);
    for db in [&site.db, &other] {
        assert_has(&refusal, &db.run("SELECT system_identifier FROM pg_control_system()"));
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_trigger_may_rely_on_a_deferred_constraint() {
    let site = Site::with_schema(&format!(
        "{TABLE}; CREATE TABLE parents (id INT PRIMARY KEY);
         CREATE TABLE children (parent INT REFERENCES parents DEFERRABLE INITIALLY DEFERRED);
         CREATE TRIGGER family BEFORE UPDATE ON t FOR EACH ROW
         IF true THEN INSERT INTO children VALUES (NEW.id); INSERT INTO parents VALUES (NEW.id); END IF"
    ));
    add_to_each(&site);
    site.config(T).drain();
    assert_eq!([site.column(), site.db.rejects()], ["5; 5; 5; 5", ""]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_trigger_that_is_new_and_keeps_a_row_of_a_big_batch_makes_a_reject() {
    let site = Site::on(Database::start().with_problems(200));
    let _syncer = site.serve(PROBLEMS);
    assert_eq!(site.read(1), "0");
    site.db.run(
        "CREATE TRIGGER undo BEFORE UPDATE ON problems FOR EACH ROW IF NEW.id = 3 THEN RETURN OLD; END IF",
    );
    site.redis.incr_each(&likes("#"), 1..=200, 5);
    site.redis.await_clean();
    assert_eq!(site.db.rejects(), "3 like_count refused 5");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_locked_partition_holds_up_only_its_own_rows() {
    let site = Site::with_schema(
        "CREATE TABLE t (id INT PRIMARY KEY, n INT DEFAULT 0) PARTITION BY RANGE (id);
         CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (3);
         CREATE TABLE high PARTITION OF t FOR VALUES FROM (3) TO (9);
         INSERT INTO t SELECT generate_series(1, 4)",
    );
    let mut maintenance = site.db.connect();
    maintenance.run("BEGIN; LOCK TABLE low");
    add_to_each(&site);
    let _syncer = site.serve(&format!("lease = '30s'\n{T}"));
    for round in 1..=3 {
        eventually((10 * round).to_string(), || site.db.run("SELECT SUM(n) FROM high"));
        add_to_each(&site);
    }
    maintenance.run("COMMIT");
    site.redis.await_clean();
    assert_eq!([site.column(), site.db.rejects()], ["20; 20; 20; 20", ""]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn row_security_that_is_new_drops_no_delta() {
    let site = Site::on(Database::private(&[]));
    site.db.run(
        "CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t VALUES (1, 0); CREATE USER app",
    );
    let url = site.db.url().replace("root", "app");
    let config = Config::new(&site.redis.url(), &url, &format!("{T}on_missing_row = 'drop'"));
    site.db.run(&config.cli("schema").exits(0));
    let _syncer = config.start();
    eventually("0", || site.redis.on("GET", "1", ""));
    site.db.run("ALTER TABLE t ENABLE ROW LEVEL SECURITY");
    site.add("1", 5);
    site.redis.await_clean();
    assert_eq!(site.db.rejects(), "1 n missing_row 5");
}
