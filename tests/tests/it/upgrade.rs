//! The manual's rolling upgrade, under load, from the first release.
//!
//! Runs on: MySQL.

use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use counter_tests::harness::*;

/// A file of the release, as `tests/scripts/release.sh` has built it.
fn released(file: &str) -> PathBuf {
    let path = workspace().join("target/released").join(file);
    assert!(path.exists(), "{} is missing: run `make test-all`", path.display());
    path
}

#[test]
#[ignore = "needs the build of the first release"]
fn a_rolling_upgrade_under_load_keeps_every_sum_and_needs_no_ddl_or_grant() {
    let (old_module, new_module) =
        (released("target/debug/libcounter.so"), artifact("libcounter.so"));
    let rules = crate::security::documented_acl(&released(""));
    let start = |module: &Path, more: &str| {
        Redis::with_module(
            &Redis::program(),
            module,
            free_port(),
            &format!("appendonly yes\n{rules}\n{more}"),
        )
    };
    let upgrade = |node: &mut Redis, primary: &Redis| {
        node.edit_config(|config| {
            let config = config.replace(old_module.to_str().unwrap(), new_module.to_str().unwrap());
            format!("{config}\nreplicaof 127.0.0.1 {}\n", primary.port)
        });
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
    let old = new.run_by(&released("target/debug/counter-syncer"));
    db.run(&old.cli("schema").exits(0));
    let definitions = || {
        db.run("SHOW CREATE TABLE counter_ledger; SHOW CREATE TABLE counter_rejects; SHOW GRANTS FOR app@'%'")
    };
    let before = definitions();
    let old_syncer = old.start();

    let mut program = Command::new(released("target/debug/examples/load"));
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
    // A new syncer on the old module, which some will try although the manual says otherwise.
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
#[ignore = "needs the build of the first release"]
fn an_id_that_is_too_long_for_the_released_syncer_holds_up_no_other() {
    let site = Site::start();
    site.like(1, 1);
    site.redis.incr(&likes("x".repeat(192)), 1);
    site.like(2, 1);
    let config =
        Config::new(&site.redis.url(), &site.db.url(), &format!("lease = '60s'\n{PROBLEMS}"));
    let _old = config.run_by(&released("target/debug/counter-syncer")).start();
    eventually("2", || site.db.run("SELECT SUM(like_count) FROM problems"));
    eventually(1, || site.redis.number("counter_dirty"));
}
