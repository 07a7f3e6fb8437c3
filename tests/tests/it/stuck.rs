//! A counter that is not being flushed can be found, with its cause.
//!
//! Runs on: Redis, MySQL.

use counter_tests::harness::*;

#[test]
fn a_locked_row_is_named_by_status_drain_the_log_and_a_metric() {
    let site = Site::start();
    let mut application = site.db.connect();
    application.run("BEGIN; SELECT * FROM problems WHERE id = 2 FOR UPDATE");
    site.like(1, 1);
    site.like(2, 5);
    let config = site.config(&format!("lease = '30s'\n{PROBLEMS}"));
    let drained = config.cli("drain --timeout 4s").exits(1);
    let line = drained.lines().find(|line| line.starts_with(&likes(2))).expect(&drained);
    assert!(line.contains("+5") && line.contains("its row is locked"), "{line}");

    let syncer = config.start();
    eventually(1.0, || syncer.metric("stuck{model=\"problems\""));
    let stuck = config.cli("status --json").json()["stuck"].clone();
    assert_eq!(
        (&stuck[0]["key"], &stuck[0]["amount"], stuck.get(1)),
        (&likes(2).into(), &5.into(), None)
    );
    assert!(stuck[0]["age_ms"].as_u64().unwrap() >= 5_000);
    assert_has(config.cli("status").exits(0), "its row is locked");
    until(|| site.redis.number("counter_oldest_dirty_ms") > 9_000);

    application.run("COMMIT");
    syncer.await_log("no counter is stuck");
    assert_eq!(syncer.log().matches(&likes(2)).count(), 1);
    eventually((0.0, "5".to_owned()), || (syncer.metric("stuck"), site.db.likes(2)));
}

#[test]
fn a_held_up_column_and_another_holders_lease_are_named() {
    let site = Site::with_schema(
        "CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t VALUES (1, 0)",
    );
    let status = || site.config(T).cli("status").exits(0);
    site.add("1\n", 1);
    let (lease, _) = site.redis.lease("COUNTER.DRAIN");
    until(|| status().contains("in the lease of 127.0.0.1:"));
    assert_has(status(), "{t:1\\n}:n");
    site.redis.run(&format!("COUNTER.NACK {lease}"));
    site.redis.lease("COUNTER.DRAIN LEASE 1 BY somebody");
    until(|| status().contains("the lease of somebody lapsed"));

    let _syncer = site.serve(T);
    site.redis.await_clean();
    assert!(!status().contains("STUCK"));
    site.db.run("ALTER TABLE t CHANGE n m INT");
    site.add("1", 1);
    until(|| status().contains("column `t`.`n` does not exist"));
}

#[test]
fn a_frozen_syncer_is_named_by_its_process() {
    let (site, proxy, _) = Site::private().proxied();
    let config = Config::new(
        &site.redis.url(),
        &site.db.url_via(proxy.port),
        &format!("lease = '1m'\n{PROBLEMS}"),
    );
    let syncer = config.start();
    proxy.arm(COMMIT, Fault::Stall, 1);
    site.like(1, 5);
    let holder = format!("in the lease of counter-syncer {} on ", syncer.process.id());
    until(|| site.config(PROBLEMS).cli("status").exits(0).contains(&holder));
}
