//! A syncer's connections are bounded, however many models and nodes it serves.
//!
//! Runs on: MySQL, PostgreSQL.

use std::time::Duration;

use counter_tests::harness::*;
use itertools::Itertools;

/// The default of `workers`, and twelve.
const BOUND: u64 = 20;
/// The pause between two counts of the connections.
const SAMPLING_PERIOD: Duration = Duration::from_millis(10);

/// Creates the table `wide`, and returns the config of one model for each of its columns.
fn many_models(db: &Database, models: u64) -> String {
    let columns = (1..=models).map(|n| format!("c{n} INT DEFAULT 0")).join(", ");
    db.run(&format!("CREATE TABLE wide (id INT PRIMARY KEY, {columns})"));
    db.fill("wide", models);
    (1..=models).map(|n| format!("[models.m{n}]\ntable = 'wide'\ncolumns = ['c{n}']\n")).collect()
}

/// Each model has a row of its own.
fn key(model: u64) -> String {
    format!("{{m{model}:{model}}}:c{model}")
}

fn send_to_each(redis: &Redis, command: &str, models: u64) {
    redis.connect().run_all((1..=models).map(|n| format!("COUNTER.{command} {}", key(n))));
}

/// Reads every model's counter, which must have been loaded as `value`.
fn await_each(redis: &Redis, models: u64, value: &str) {
    let reads = || (1..=models).map(|n| format!("COUNTER.GET {}", key(n)));
    eventually(vec![value; models as usize], || redis.connect().run_all(reads()));
}

/// The connections of the user `app`, as the server counts them.
fn connections(sql: &mut Sql) -> u64 {
    let count = either(
        "SELECT COUNT(*) FROM information_schema.PROCESSLIST WHERE USER = 'app'",
        "SELECT COUNT(*) FROM pg_stat_activity WHERE usename = 'app'",
    );
    sql.run(count).parse().unwrap()
}

/// Creates the user `app`, and returns its URL.
fn url_of_app(db: &Database) -> String {
    db.run(either(
        "CREATE USER app@'%'; GRANT ALL ON site.* TO app@'%'",
        "CREATE USER app SUPERUSER",
    ));
    db.url_via(db.port).replace("root", "app")
}

/// Runs `work`, and fails if `app` has more connections than the bound meanwhile.
fn within_the_bound(db: &Database, work: impl FnOnce()) {
    let (mut sql, mut most) = (db.connect(), 0);
    let sample = || {
        most = most.max(connections(&mut sql));
        std::thread::sleep(SAMPLING_PERIOD);
    };
    while_repeating([sample], work);
    println!("at most {most} database connections");
    assert!((1..=BOUND).contains(&most), "{most} connections");
}

/// A site with `problems` and as many other models, and a syncer that has loaded each of them.
fn serve_many(models: u64) -> (Site, Syncer) {
    let site = Site::private();
    site.redis.ok("CONFIG SET counter.load-timeout-ms 10000");
    let rest = format!("interval = '500ms'\n{PROBLEMS}{}", many_models(&site.db, models));
    let syncer = Config::new(&site.redis.url(), &url_of_app(&site.db), &rest).start();
    await_each(&site.redis, models, "0");
    eventually("0", || site.read(100));
    (site, syncer)
}

/// Makes every UPDATE of `wide` last longer than any test does.
fn make_updates_hang(db: &Database) {
    let sleep = either("SET @slept = SLEEP(1000)", "PERFORM pg_sleep(1000)");
    db.run(&format!("CREATE TRIGGER hang BEFORE UPDATE ON wide FOR EACH ROW {sleep}"));
}

/// Each cold read of `problems` is answered at its first try, and each like reaches its column.
fn problems_are_served(site: &Site) {
    for id in 1..=3 {
        site.like(id, 5);
        assert_eq!(site.read(id), "5");
        eventually("5", || site.db.likes(id));
    }
}

#[test]
fn two_hundred_models_share_twenty_connections_and_give_them_back() {
    let site = Site::private();
    let rest = format!("interval = '500ms'\n{}", many_models(&site.db, 200));
    let config = Config::new(&site.redis.url(), &url_of_app(&site.db), &rest);
    within_the_bound(&site.db, || {
        send_to_each(&site.redis, "INCR", 200);
        config.drain();
        send_to_each(&site.redis, "INCR", 200);
        send_to_each(&site.redis, "INVALIDATE", 200);
        let syncer = config.start();
        await_each(&site.redis, 200, "2");
        site.redis.await_clean();
        assert_eq!(site.db.run("SELECT SUM(c1), SUM(c200) FROM wide"), "2 2");
        assert_eq!(syncer.metric("errors_total"), 0.0);
        // Besides those for loads, the syncer has one for all other commands, and this test has one.
        eventually(LOAD_CONNECTIONS + 2, || site.redis.number("connected_clients"));
        until(|| connections(&mut site.db.connect()) <= 2);
    });
}

#[test]
fn many_locked_models_starve_no_other() {
    let (site, syncer) = serve_many(100);
    within_the_bound(&site.db, || {
        let mut locker = site.db.connect();
        locker.run(either("LOCK TABLES wide WRITE", "BEGIN; LOCK wide"));
        for command in ["INVALIDATE", "INCR", "PEEK"] {
            send_to_each(&site.redis, command, 100);
        }
        until(|| syncer.metric("errors_total") > 0.0);
        problems_are_served(&site);
        locker.run(either("UNLOCK TABLES", "COMMIT"));
        site.redis.await_clean();
        await_each(&site.redis, 100, "1");
    });
}

#[test]
fn many_models_with_locked_rows_starve_no_other() {
    let (site, _syncer) = serve_many(40);
    within_the_bound(&site.db, || {
        let mut locker = site.db.connect();
        locker.run("BEGIN; SELECT id FROM wide FOR UPDATE");
        send_to_each(&site.redis, "INCR", 40);
        until(|| site.redis.number("counter_oldest_dirty_ms") > 2_000);
        problems_are_served(&site);
        locker.run("COMMIT");
        site.redis.await_clean();
        assert_eq!(site.db.run("SELECT SUM(c1), SUM(c40) FROM wide"), "1 1");
    });
}

#[test]
fn many_models_with_a_hanging_trigger_starve_no_other() {
    let (site, syncer) = serve_many(24);
    make_updates_hang(&site.db);
    within_the_bound(&site.db, || {
        send_to_each(&site.redis, "INCR", 24);
        until(|| syncer.metric("errors_total") > 0.0);
        problems_are_served(&site);
        assert_eq!(site.db.run("SELECT SUM(c1), SUM(c24) FROM wide"), "0 0");
    });
}

#[test]
fn models_whose_expiries_all_hang_keep_no_other_from_being_swept() {
    let site = Site::start();
    let rest = format!("{PROBLEMS}{}", many_models(&site.db, 2));
    let rest =
        rest.replace("columns", "deadline = { column = 'ends', set = { done = 1 } }\ncolumns");
    for table in ["wide", "problems"] {
        site.db.run(&format!(
            "ALTER TABLE {table} ADD ends DATETIME DEFAULT '2001-01-01', ADD done INT"
        ));
    }
    site.db.run("DELETE FROM wide");
    site.db.fill("wide", 200);
    make_updates_hang(&site.db);
    let expire = |id: u64| format!("COUNTER.DEADLINE {{m{}}}:deadlines {id} 1", 1 + id % 2);
    site.redis.connect().run_all((1..=200).map(expire));
    let syncer = site.config(&rest).start();
    eventually(200.0, || syncer.metric("deadlines_overdue"));
    site.redis.ok("COUNTER.DEADLINE {problems}:deadlines 1 1");
    eventually("1", || site.db.run("SELECT SUM(done) FROM problems"));
}

#[test]
fn a_paused_node_with_many_models_keeps_no_connection_from_the_others() {
    let (cluster, db) =
        (Cluster::start(2, false, "cluster-node-timeout 600000"), Database::start());
    let rest = format!("workers = 1\ninterval = '500ms'\n{}", many_models(&db, 60));
    Config::new(&cluster.url(), &db.url(), &rest).drain();
    // A node replies MOVED to the keys of the other.
    let [paused, healthy] = [&cluster.nodes[0], &cluster.nodes[1]];
    let mut syncer = Config::new(&cluster.url(), &db.url(), &rest).start();
    let blocked_drain = || {
        let clients = paused.run("CLIENT LIST");
        let is_it = |line: &&str| line.contains(" flags=b ") && line.contains("cmd=counter.drain");
        Some(clients.lines().find(is_it)?.split(' ').next()?.to_owned())
    };
    // The other node is flushed while one DRAIN waits. On a busy machine that may time out first.
    until(|| {
        // An idle syncer blocks on each connection that it has for loads, and on no other.
        until(|| paused.number("blocked_clients") == LOAD_CONNECTIONS);
        syncer.process.freeze();
        send_to_each(paused, "INCR", 60);
        paused.ok("CLIENT PAUSE 600000 WRITE");
        syncer.process.thaw();
        until(|| blocked_drain().is_some() || paused.number("blocked_clients") != LOAD_CONNECTIONS);
        let waiting = blocked_drain();
        send_to_each(healthy, "INCR", 60);
        healthy.await_clean();
        let has_overtaken = waiting.is_some() && blocked_drain() == waiting;
        paused.ok("CLIENT UNPAUSE");
        paused.await_clean();
        has_overtaken
    });
}

#[test]
fn a_slow_or_refused_model_holds_up_none_that_shares_its_redis_connection() {
    let site = Site::with("counter.load-timeout-ms 10000");
    let (models, proxy) = (many_models(&site.db, 24), Proxy::to(site.db.port));
    let rest = format!("lease = '1m'\n{models}");
    let syncer = Config::new(&site.redis.url(), &site.db.url_via(proxy.port), &rest).start();
    await_each(&site.redis, 24, "0");
    let others_load = |id: u64| {
        for n in 2..=24 {
            assert_eq!(site.redis.run(&format!("COUNTER.GET {{m{n}:{id}}}:c{n}")), "0");
        }
    };

    proxy.arm("7777777", Fault::Stall, 1);
    site.redis.run("COUNTER.PEEK {m1:7777777}:c1");
    proxy.await_hit();
    others_load(1);
    proxy.resume();

    let other = Database::start();
    Config::new(&site.redis.url(), &other.url(), &many_models(&other, 1)).cli("bind m1").exits(0);
    syncer.await_log("the database of m1");
    others_load(2);
    let log = syncer.log();
    assert!((2..=24).all(|n| !log.contains(&format!("\"loads of m{n}\""))), "{log}");
}

#[test]
fn a_setting_that_connections_keep_is_picked_up_once_it_is_corrected() {
    let args = either(&["--log-bin", "--server-id=1"][..], &[]);
    let site = Site::on(Database::private(args).with_problems(1));
    site.drain();
    site.db.run(either(
        "SET GLOBAL binlog_format = STATEMENT",
        "CREATE TRIGGER audit BEFORE UPDATE ON problems FOR EACH ROW \
         PERFORM current_setting('app.tenant')",
    ));
    let syncer = site.serve(&format!("lease = '10m'\n{PROBLEMS}"));
    site.like(1, 5);
    syncer.await_log(either("binlog_format", "app.tenant"));
    site.db.run(either("SET GLOBAL binlog_format = ROW", "ALTER DATABASE site SET app.tenant = 1"));
    eventually("5", || site.db.likes(1));
}
