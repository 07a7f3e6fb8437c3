//! Each delta reaches its column once, whatever breaks on the way.
//!
//! Runs on: Redis, MySQL, PostgreSQL.

use counter_tests::harness::*;

#[test]
fn the_main_job() {
    let site = Site::start();
    site.db.run("UPDATE problems SET like_count = 41, view_count = 7 WHERE id = 1");
    let _syncer = site.serve(PROBLEMS);
    assert_eq!(site.read(1), "41");
    assert_eq!(site.like(1, 1), "42");
    eventually("0", || site.redis.counter(&likes(1))["handlers"].clone());
    assert_eq!(site.db.run("SELECT like_count, view_count FROM problems WHERE id = 1"), "42 7");
    assert!(site.redis.run(&format!("TTL {}", likes(1))).parse::<i64>().unwrap() > 0);
}

#[test]
fn a_drain_that_is_never_acknowledged_loses_nothing() {
    let site = Site::start();
    site.like(1, 5);
    site.redis.lease("COUNTER.DRAIN LEASE 500");
    site.drain();
    assert_eq!(site.db.likes(1), "5");
}

#[test]
fn other_writers_of_the_column_are_not_overwritten() {
    let site = Site::start();
    site.redis.run(&format!("COUNTER.SEED {} 0", likes(1)));
    site.like(1, 5);
    site.db.run("UPDATE problems SET like_count = 100 WHERE id = 1");
    site.drain();
    assert_eq!((site.db.likes(1), site.read(1)), ("105".into(), "105".into()));
}

#[test]
fn mysql_stopped_mid_flush_and_syncer_killed_counts_once() {
    let (mut site, proxy, config) = Site::private().proxied();
    let mut syncer = config.start();
    proxy.arm(COMMIT, Fault::Stall, 1);
    site.like(1, 5);
    proxy.await_hit();
    site.db.process().kill();
    syncer.process.kill();
    proxy.cut();
    site.db.restart();
    let _syncer = config.start();
    site.redis.await_clean();
    assert_eq!(site.db.likes(1), "5");
}

#[test]
fn syncer_killed_between_update_and_commit_counts_once() {
    let (site, proxy, config) = Site::private().proxied();
    site.redis.connect().run_all((0..100_000).map(|_| format!("COUNTER.INCR {}", likes(1))));
    assert_eq!(
        (site.redis.number("counter_dirty"), site.redis.number("counter_total_deltas")),
        (1, 1)
    );
    proxy.arm(COMMIT, Fault::Stall, 1);
    let mut syncer = config.start();
    proxy.await_hit();
    syncer.process.kill();
    proxy.cut();
    assert_eq!(site.db.likes(1), "0");
    config.drain();
    assert_eq!(site.db.likes(1), "100000");
}

#[test]
fn lost_commit_reply_counts_once() {
    let (site, proxy, config) = Site::private().proxied();
    site.like(1, 5);
    proxy.arm(COMMIT, Fault::LoseReply, 1);
    assert_eq!(config.cli("drain --json").json()["deltas"]["duplicate"], 1);
    assert_eq!((proxy.hits(), site.db.likes(1), site.read(1)), (1, "5".into(), "5".into()));
}

#[test]
fn failed_commit_is_not_acknowledged() {
    let (site, proxy, config) = Site::private().proxied();
    site.like(1, 5);
    proxy.arm(COMMIT, Fault::Cut, 3);
    config.drain();
    assert_eq!((proxy.hits(), site.db.likes(1)), (3, "5".into()));
}

#[test]
fn a_failed_ledger_write_undoes_the_update() {
    let site = Site::private();
    site.drain();
    // A conflict that undoes only its statement, and is tried again on the same connection.
    site.db.run(either(
        "CREATE TABLE conflicts (n INT) ENGINE = MEMORY;
         CREATE TRIGGER conflict BEFORE UPDATE ON counter_ledger FOR EACH ROW
         IF NEW.last_seq > 0 AND NOT EXISTS (SELECT 1 FROM conflicts) THEN
             INSERT INTO conflicts VALUES (1);
             SIGNAL SQLSTATE 'HY000' SET MYSQL_ERRNO = 1020;
         END IF",
        "CREATE SEQUENCE tries; CREATE VIEW conflicts AS SELECT last_value - 1 AS n FROM tries;
         CREATE TRIGGER conflict BEFORE UPDATE ON counter_ledger FOR EACH ROW
         IF NEW.last_seq > 0 AND nextval('tries') = 1 THEN RAISE serialization_failure; END IF",
    ));
    site.like(1, 5);
    site.drain();
    assert_eq!(site.db.run("SELECT like_count, n FROM problems, conflicts WHERE id = 1"), "5 1");
}

#[test]
fn ack_refused_ten_times_counts_once() {
    let site = Site::start();
    site.redis.ok("ACL SETUSER default -counter.ack");
    site.like(1, 5);
    let _syncer = site.config(PROBLEMS).start();
    let refusals = || {
        site.redis.info("errorstat_NOPERM").trim_start_matches("count=").parse::<u32>().unwrap_or(0)
    };
    until(|| refusals() >= 10);
    site.redis.ok("ACL SETUSER default +counter.ack");
    site.redis.await_clean();
    assert_eq!(site.db.likes(1), "5");
}

#[test]
fn frozen_syncer_that_wakes_after_its_lease_changes_nothing() {
    // Before its transaction, inside it with the row locked, and after it.
    for (stall_at, in_redis) in [("SKIP LOCKED", false), (COMMIT, false), ("COUNTER.ACK", true)] {
        let site = Site::private();
        let (to_redis, to_db) = (Proxy::to(site.redis.port), Proxy::to(site.db.port));
        let proxy = if in_redis { &to_redis } else { &to_db };
        let config = Config::new(
            &format!("redis://127.0.0.1:{}", to_redis.port),
            &site.db.url_via(to_db.port),
            &format!("lease = '1s'\n{PROBLEMS}"),
        );
        site.redis.run(&format!("COUNTER.SEED {} 0", likes(1)));
        site.like(1, 5);
        proxy.arm(stall_at, Fault::Stall, 1);
        let mut a = config.start();
        proxy.await_hit();
        a.process.freeze();

        site.like(1, 2);
        site.drain();
        proxy.resume();
        a.process.thaw();
        assert!(a.process.terminate().success());
        assert_eq!((site.db.likes(1), site.read(1)), ("7".into(), "7".into()), "{stall_at}");
    }
}

#[test]
fn racing_flushes_of_a_missing_row_reject_it_once() {
    let (site, proxy, _) = Site::private().proxied();
    let config = Config::new(
        &site.redis.url(),
        &site.db.url_via(proxy.port),
        &format!("lease = '30s'\n{PROBLEMS}"),
    );
    site.like(999, 5);
    let payload = site.redis.dump(&likes(999));
    // No row lock keeps the two apart, so only the ledger's re-check can.
    proxy.arm("INSERT INTO counter_rejects", Fault::Stall, 1);
    let _slow = config.start();
    proxy.await_hit();
    let other = Redis::start();
    other.restore(&likes(999), &payload);
    Config::new(&other.url(), &site.db.url(), PROBLEMS).drain();
    proxy.resume();
    site.redis.await_clean();
    assert_eq!(site.db.rejects(), "999 like_count missing_row 5");
}

#[test]
fn one_table_timing_out_does_not_hold_up_or_double_the_other() {
    let site = Site::start();
    site.db.run("CREATE TABLE comments LIKE problems; INSERT INTO comments (id) VALUES (1)");
    let syncer = site.serve(&format!("{PROBLEMS}[models.comments]\ncolumns = ['like_count']"));
    let mut locker = site.db.connect();
    locker.run(either("LOCK TABLES comments WRITE", "BEGIN; LOCK comments"));
    site.redis.incr("{comments:1}:like_count", 3);
    site.like(1, 5);
    syncer.await_log("flush of comments");
    eventually("5", || site.db.likes(1));
    locker.run(either("UNLOCK TABLES", "COMMIT"));
    site.redis.await_clean();
    assert_eq!(
        site.db.run("SELECT p.like_count, c.like_count FROM problems p JOIN comments c USING (id)"),
        "5 3"
    );
    assert_eq!(site.db.rejects(), "");
}

#[test]
fn restart_from_the_aof_counts_once() {
    let mut site = Site::with("appendonly yes");
    site.like(1, 5);
    site.drain();
    site.like(1, 2);
    site.redis.restart();
    site.drain();
    assert_eq!(site.db.likes(1), "7");
}

#[test]
fn promoted_replica_counts_once() {
    let mut site = Site::start();
    let replica = site.redis.replica();
    site.like(1, 5);
    site.drain();
    site.like(1, 2);
    replica.catch_up_with(&site.redis);
    site.redis = replica;
    site.redis.ok("REPLICAOF NO ONE");
    site.drain();
    assert_eq!(site.db.likes(1), "7");
}

#[test]
fn promoted_replica_with_a_prefix_counts_once() {
    let mut site = Site::start();
    let link = Proxy::to(site.redis.port);
    let replica = Redis::with(&format!("replicaof 127.0.0.1 {}", link.port));
    site.like(1, 5);
    replica.catch_up_with(&site.redis);
    link.refuse(true);
    site.like(1, 3);
    site.drain();
    site.redis = replica;
    site.redis.ok("REPLICAOF NO ONE");
    assert_eq!(site.redis.counter(&likes(1))["pending"], "5");
    site.like(1, 1);
    site.drain();
    assert_eq!((site.db.likes(1), site.read(1)), ("9".into(), "9".into()));
}

#[test]
fn restart_from_an_old_snapshot_counts_once() {
    let mut site = Site::start();
    site.like(1, 5);
    site.redis.ok("SAVE");
    site.like(1, 3);
    site.drain();
    site.redis.restart();
    assert_eq!(site.redis.counter(&likes(1))["pending"], "5");
    site.like(1, 1);
    site.drain();
    assert_eq!((site.db.likes(1), site.read(1)), ("9".into(), "9".into()));
}

#[test]
fn eviction_del_expiry_and_flushall_lose_nothing() {
    let mut site = Site::with("appendonly yes\nmaxmemory-policy allkeys-lru");
    for (id, removal) in (1..).zip([
        "evict",
        "DEL K",
        "UNLINK K",
        "PEXPIRE K 1",
        "FLUSHALL",
        "FLUSHALL ASYNC",
        "SET K text",
    ]) {
        site.like(id, 9);
        if removal == "evict" {
            site.redis.ok(&format!(
                "CONFIG SET maxmemory {}",
                site.redis.number("used_memory") + 500_000
            ));
            until(|| {
                site.redis.connect().run_all(
                    (0..100).map(|_| format!("SET {} {}", fastrand::u64(..), "x".repeat(1_000))),
                );
                site.redis.run(&format!("EXISTS {}", likes(id))) == "0"
            });
            site.redis.ok("CONFIG SET maxmemory 0");
        } else {
            site.redis.run(&removal.replace(" K", &format!(" {}", likes(id))));
            until(|| site.redis.run(&format!("TYPE {}", likes(id))) != "counterdb");
        }
        site.redis.rewrite_aof();
        site.redis.restart();
        site.drain();
        assert_eq!(site.db.likes(id), "9", "{removal}");
    }
}

#[test]
fn at_maxmemory_incr_is_refused_and_the_flush_frees_memory() {
    let site = Site::on(Database::start().with_problems(30_000));
    site.redis.connect().run_all((1..=30_000).map(|id| format!("COUNTER.INCR {}", likes(id))));
    let full = site.redis.number("used_memory");
    site.redis.ok(&format!("CONFIG SET maxmemory {}", full - 500_000));
    assert!(site.redis.run(&format!("COUNTER.INCR {}", likes(1))).starts_with("OOM"));
    site.drain();
    assert_eq!(site.db.run("SELECT SUM(like_count) FROM problems"), "30000");
    assert_eq!(site.like(1, 1), "2");
}

#[test]
fn several_syncers_under_load_count_once() {
    let site = Site::start();
    let config = site.config(&format!("interval = '5ms'\nbatch_size = 20\n{PROBLEMS}"));
    let _syncers = [config.start(), config.start(), config.start()];
    let mut random = fastrand::Rng::with_seed(1);
    let mut key = || {
        format!("{{problems:{}}}:{}_count", random.u8(1..=100), ["like", "view"][random.usize(..2)])
    };
    for _ in 0..100 {
        site.redis.connect().run_all((0..300).map(|_| format!("COUNTER.INCR {}", key())));
    }
    site.redis.await_clean();
    assert_eq!(site.db.run("SELECT SUM(like_count + view_count) FROM problems"), "30000");
    assert_eq!(site.db.run("SELECT COUNT(*) FROM counter_ledger WHERE model <> ''"), "1");
}

#[test]
fn syncer_reconnects_to_both_servers() {
    let mut site = Site::private();
    let _syncer = site.serve(PROBLEMS);
    site.redis.restart();
    site.db.restart();
    site.like(1, 5);
    eventually("5", || site.db.likes(1));
    eventually("0", || site.read(2));
}

#[test]
fn sigterm_flushes_and_exits() {
    let site = Site::start();
    let mut syncer = site.serve(&format!("interval = '1h'\n{PROBLEMS}"));
    site.like(1, 5);
    assert_eq!((site.read(1), site.db.likes(1)), ("5".into(), "0".into()));
    assert!(syncer.process.terminate().success());
    assert_eq!(site.db.likes(1), "5");
}
