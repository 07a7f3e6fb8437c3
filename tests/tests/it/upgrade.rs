//! Upgrading from each release, with that release's own module, syncer and client.
//!
//! Runs on: MySQL, PostgreSQL.

use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use counter_tests::harness::*;

/// The releases that serve the database under test.
fn releases() -> &'static [&'static str] {
    either(&["0.1.0", "0.2.0"], &["0.2.0"])
}

/// A file of a release, as `tests/scripts/release.sh` has built it.
fn built(release: &str, file: &str) -> PathBuf {
    let path = workspace().join("target/released").join(release).join(file);
    assert!(path.exists(), "{} is missing: run `make test-all`", path.display());
    path
}

/// Makes the next start load today's module.
fn replace_module(node: &Redis, old: &Path) {
    let new = artifact("libcounter.so");
    node.edit_config(|config| config.replace(old.to_str().unwrap(), new.to_str().unwrap()));
}

#[test]
#[ignore = "needs the builds of the releases"]
fn a_rolling_upgrade_under_load_keeps_every_sum_and_needs_no_ddl_or_grant() {
    releases().iter().copied().for_each(roll_from);
}

fn roll_from(release: &str) {
    let released = |file: &str| built(release, file);
    let old_module = released("bin/libcounter.so");
    let rules = documented_acl(&released(""));
    let start = |module: &Path, more: &str| {
        Redis::with_module(
            &Redis::program(),
            module,
            free_port(),
            &format!("appendonly yes\n{rules}\n{more}"),
        )
    };
    let upgrade = |node: &mut Redis, primary: &Redis| {
        replace_module(node, &old_module);
        node.edit_config(|config| format!("{config}\nreplicaof 127.0.0.1 {}\n", primary.port));
        node.restart();
        node.catch_up_with(primary);
    };
    let mut first = start(&old_module, "");
    let mut second = start(&old_module, &format!("replicaof 127.0.0.1 {}", first.port));
    let name = Proxy::to(first.port);
    let url = |user: &str| format!("redis://{user}:{user}-password@127.0.0.1:{}", name.port);

    let db = Database::private(&[]).with_problems(50);
    db.run("CREATE USER app@'%'");
    let new = Config::new(&url("syncer"), &db.url().replace("root", "app"), PROBLEMS);
    let old = new.run_by(&released("bin/counter-syncer"));
    db.run(&old.cli("schema").exits(0));
    let definitions = || {
        db.run(either(
            "SHOW CREATE TABLE counter_ledger; SHOW CREATE TABLE counter_rejects; SHOW GRANTS FOR app@'%'",
            "SELECT relname, relnatts, relacl::text, obj_description(oid) FROM pg_class \
             WHERE relnamespace = 'public'::regnamespace ORDER BY 1",
        ))
    };
    let before = definitions();
    let old_syncer = old.start();

    let mut program = Command::new(released("bin/load"));
    let mut program =
        program.arg(url("app")).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let sum = || db.run("SELECT SUM(like_count) FROM problems").parse::<u64>().unwrap();
    let keeps_flushing = || {
        let start = sum();
        until(|| sum() > start + 200);
    };
    // A reject, and a hold that must outlast it all.
    first.incr(&likes(999), 7);
    let hold = first.run(&format!("COUNTER.HOLD {} 600000", likes(1)));
    keeps_flushing();

    upgrade(&mut second, &first);
    keeps_flushing();
    // A new syncer on the old module, as under Sentinel.
    let early = new.start();
    until(|| early.metric("deltas_total") > 0.0);
    assert_eq!(early.metric("errors_total"), 0.0, "{}", early.log());
    new.cli("status").exits(0);
    drop(early);

    eventually("OK", || first.run("FAILOVER"));
    eventually("no-failover", || first.info("master_failover_state"));
    name.point_at(second.port);
    // The released client and syncer follow a name only when their connection ends.
    name.cut();
    keeps_flushing();
    upgrade(&mut first, &second);
    keeps_flushing();

    let new_syncer = new.start();
    for syncer in [&old_syncer, &new_syncer] {
        let start = syncer.metric("deltas_total");
        until(|| syncer.metric("deltas_total") > start + 100.0);
    }
    drop(old_syncer);
    keeps_flushing();

    writeln!(program.stdin.as_ref().unwrap()).unwrap();
    let counted = BufReader::new(program.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    assert!(program.wait().unwrap().success());
    db.run("INSERT INTO problems (id) VALUES (999)");
    second.await_clean();
    eventually(counted.parse::<u64>().unwrap() + 7, sum);
    assert_eq!(second.run(&format!("COUNTER.RELEASE {} {hold}", likes(1))), "1");
    for config in [&old, &new] {
        ["check", "status", "verify", "drain"]
            .into_iter()
            .for_each(|line| _ = config.cli(line).exits(0));
    }
    first.catch_up_with(&second);
    assert_eq!(first.run("DEBUG DIGEST"), second.run("DEBUG DIGEST"));
    assert_eq!((definitions(), second.run("ACL LOG")), (before, "[]".into()));
}

#[test]
#[ignore = "needs the builds of the releases"]
fn a_new_syncer_drains_a_former_primary_whose_module_is_old() {
    for release in releases() {
        let module = built(release, "bin/libcounter.so");
        let old = Redis::with_module(&Redis::program(), &module, free_port(), "");
        let (new, db) = (old.replica(), Database::start().with_problems(1));
        let sentinels = Sentinels::watch(&old, "sentinel down-after-milliseconds main 60000");
        // Sentinel must not end the test by making it a replica.
        old.ok("ACL SETUSER default -slaveof -replicaof");
        let url = format!("redis+sentinel://{}", sentinels.location());
        let mut syncer =
            Config::new(&url, &db.url(), &format!("interval = '1h'\n{PROBLEMS}")).start();
        old.incr(&likes(1), 1);
        new.catch_up_with(&old);
        syncer.process.freeze();
        sentinels.fail_over_to(&new);
        old.incr(&likes(1), 2);
        syncer.process.thaw();
        eventually("3", || db.likes(1));
        old.incr(&likes(1), 4);
        eventually("7", || db.likes(1));
    }
}

#[test]
#[ignore = "needs the builds of the releases"]
fn tokens_that_a_release_stored_are_recognised() {
    for (release, persistence) in itertools::iproduct!(
        releases(),
        ["", "appendonly yes", "appendonly yes\naof-use-rdb-preamble no"]
    ) {
        let module = built(release, "bin/libcounter.so");
        let mut redis = Redis::with_module(&Redis::program(), &module, free_port(), persistence);
        let (incr, set) = (
            format!("COUNTER.INCR {} 2 ID liked", likes(1)),
            format!("COUNTER.SET {} 7 ID reset", likes(1)),
        );
        let has_set = *release != "0.1.0";
        redis.run(&format!("COUNTER.SEED {} 5000000000", likes(1)));
        assert_eq!(redis.run(&incr), "5000000002");
        if persistence.ends_with("no") {
            redis.rewrite_aof();
        }
        assert_eq!(redis.run(&set) == "5000000002", has_set);
        let pending = redis.counter(&likes(1))["pending"].clone();
        let (replica, restored) = (redis.replica(), Redis::start());
        assert_eq!(restored.restore(&likes(1), &redis.dump(&likes(1))), "OK");
        replica.catch_up_with(&redis);
        replica.ok("REPLICAOF NO ONE");
        redis.ok("SAVE");
        replace_module(&redis, &module);
        redis.restart();
        for node in [&redis, &replica, &restored] {
            node.run(&incr);
            if has_set {
                assert_eq!(node.run(&set), "5000000002");
            }
            assert_eq!(node.counter(&likes(1))["pending"], pending, "{release} {persistence}");
        }
    }
}

#[test]
#[ignore = "needs the builds of the releases"]
fn an_id_that_is_too_long_for_the_oldest_syncer_holds_up_no_other() {
    let site = Site::start();
    site.like(1, 1);
    site.redis.incr(&likes("x".repeat(192)), 1);
    site.like(2, 1);
    let config =
        Config::new(&site.redis.url(), &site.db.url(), &format!("lease = '60s'\n{PROBLEMS}"));
    let _old = config.run_by(&built(releases()[0], "bin/counter-syncer")).start();
    eventually("2", || site.db.run("SELECT SUM(like_count) FROM problems"));
    // Version 0.2.0 makes a reject of it.
    eventually(either(1, 0), || site.redis.number("counter_dirty"));
}
