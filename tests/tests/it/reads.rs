//! Reads are exact, and cheap for MySQL.
//!
//! Runs on: Redis, MySQL, PostgreSQL.

use counter_tests::harness::*;

fn serve(site: &Site, config: &Config) -> Syncer {
    site.redis.ok("CONFIG SET counter.load-timeout-ms 10000");
    let syncer = config.start();
    eventually("1", || site.redis.info("blocked_clients"));
    syncer
}

#[test]
fn read_is_exact_at_every_stage_of_a_flush() {
    let site = Site::private();
    let (to_redis, to_db) = (Proxy::to(site.redis.port), Proxy::to(site.db.port));
    let config = Config::new(
        &format!("redis://127.0.0.1:{}", to_redis.port),
        &site.db.url_via(to_db.port),
        &format!("lease = '30s'\n{PROBLEMS}"),
    );
    let _syncer = serve(&site, &config);
    site.db.run("UPDATE problems SET like_count = 100");
    let stages = [
        (&to_redis, "COUNTER.DRAIN"),
        (&to_db, "SKIP LOCKED"),
        (&to_db, "UPDATE `problems`"),
        (&to_db, COMMIT),
        (&to_redis, "COUNTER.ACK"),
    ];
    for (id, (proxy, stage)) in (1..).zip(stages) {
        assert_eq!(site.read(id), "100");
        proxy.arm(stage, Fault::Stall, 1);
        assert_eq!(site.like(id, 5), "105");
        proxy.await_hit();
        assert_eq!(site.read(id), "105", "{stage}");
        proxy.resume();
        site.redis.await_clean();
        assert_eq!(site.read(id), "105", "after {stage}");
    }
}

#[test]
fn cold_read_is_exact_when_a_pending_delta_is_already_in_the_column() {
    let site = Site::start();
    site.db.run("UPDATE problems SET like_count = 100");
    site.like(1, 5);
    let payload = site.redis.dump(&likes(1));
    site.drain();
    assert_eq!(site.redis.restore(&likes(1), &payload), "OK");
    site.like(1, 1);
    let _syncer = site.serve(&format!("schedule = '0 0 0 29 2 *'\n{PROBLEMS}"));
    let mut locker = site.db.connect();
    locker.run("BEGIN; SELECT * FROM problems FOR UPDATE");
    assert_eq!(site.read(1), "106");
    assert_eq!(site.redis.counter(&likes(1))["pending"], "6");
}

#[test]
fn three_seeds_at_once_give_the_seed() {
    let redis = Redis::start();
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| assert_eq!(redis.run(&format!("COUNTER.SEED {} 100", likes(1))), "100"));
        }
    });
    assert_eq!(redis.run(&format!("COUNTER.SEED {} 7", likes(1))), "100");
    assert_eq!(redis.info("counter_dirty"), "0");
}

#[test]
fn five_hundred_readers_of_a_cold_counter_cause_one_select() {
    let (site, proxy, config) = Site::private().proxied();
    let _syncer = serve(&site, &config);
    site.db.run("UPDATE problems SET like_count = 41");
    let mut readers: Vec<Connection> = (0..500).map(|_| site.redis.connect()).collect();
    proxy.arm("FROM `problems`", Fault::Stall, usize::MAX);
    for reader in &mut readers {
        reader.0.send_packed_command(format!("COUNTER.GET {}\r\n", likes(1)).as_bytes()).unwrap();
    }
    eventually("500", || site.redis.info("blocked_clients"));
    proxy.await_hit();
    assert_eq!(proxy.hits(), 1);
    proxy.arm("FROM `problems`", Fault::Watch, usize::MAX);
    assert!(readers.iter_mut().all(|reader| render(&reader.0.recv_response().unwrap()) == "41"));
    assert_eq!((proxy.hits(), site.redis.number("counter_total_loads")), (0, 1));
}

#[test]
fn a_missing_row_is_cached_briefly() {
    let (site, proxy, config) = Site::private().proxied();
    let _syncer = serve(&site, &config);
    proxy.arm("FROM `problems`", Fault::Watch, usize::MAX);
    let replies =
        site.redis.connect().run_all((0..10_000).map(|_| format!("COUNTER.GET {}", likes(999))));
    assert!(replies.iter().all(|reply| reply == "nil"));
    assert!((1..=5).contains(&proxy.hits()), "{}", proxy.hits());
    site.redis.ok("CONFIG SET counter.missing-ttl-ms 50");
    site.db.run("INSERT INTO problems VALUES (999, 3, 0)");
    eventually("3", || site.read(999));
}

#[test]
fn an_old_value_is_served_and_refreshed_in_the_background() {
    let site = Site::start();
    let _syncer = site.serve(PROBLEMS);
    assert_eq!(
        site.redis.run(&format!("COUNTER.MGET {} {} {0}", likes(1), likes(999))),
        "[0, nil, 0]"
    );
    site.db.run("UPDATE problems SET like_count = 8");
    assert_eq!(site.read(1), "0");
    site.redis.ok("CONFIG SET counter.refresh-ms 1");
    eventually("nil", || site.redis.counter(&likes(1))["loaded_at"].clone());
    assert_eq!(site.read(1), "0");
    eventually("8", || site.read(1));
}

#[test]
fn a_value_from_disk_is_refreshed_by_its_first_read() {
    let mut site = Site::start();
    site.redis.run(&format!("COUNTER.SEED {} 1", likes(1)));
    site.redis.ok("SAVE");
    site.redis.restart();
    let _syncer = site.serve(PROBLEMS);
    assert_eq!(site.read(1), "1");
    eventually("0", || site.redis.counter(&likes(1))["value"].clone());
    assert_eq!(site.redis.info("counter_total_loads"), "1");
}

#[test]
fn a_stuck_flush_does_not_delay_loads() {
    let (site, proxy, _) = Site::private().proxied();
    let config = Config::new(
        &site.redis.url(),
        &site.db.url_via(proxy.port),
        &format!("workers = 1\nlease = '1m'\n{PROBLEMS}"),
    );
    let _syncer = serve(&site, &config);
    proxy.arm("INSERT INTO counter_ledger", Fault::Stall, 1);
    site.like(1, 5);
    proxy.await_hit();
    assert_eq!((site.read(1), site.read(2)), ("5".into(), "0".into()));
    assert_eq!(site.redis.info("counter_leased"), "1");
}

#[test]
fn nobody_waits_without_a_syncer_or_while_loads_time_out() {
    let redis = Redis::with("counter.load-timeout-ms 30");
    assert_eq!(redis.run(&format!("COUNTER.GET {}", likes(0))), "nil");
    assert_eq!(
        (redis.number("counter_total_load_timeouts"), redis.number("counter_waiting_loads")),
        (0, 1)
    );
    for id in 1..=10 {
        // A syncer that keeps asking, but never answers, and never catches up.
        redis.run(&format!("COUNTER.PEEK {}", likes(100 + id)));
        redis.lease("COUNTER.LOAD MODEL problems COUNT 1");
        assert_eq!(redis.run(&format!("COUNTER.GET {}", likes(id))), "nil");
    }
    assert_eq!(redis.number("counter_total_load_timeouts"), 3);
}

#[test]
fn during_a_mysql_outage_cold_reads_are_nil_and_warm_ones_exact() {
    let mut site = Site::private();
    let _syncer = site.serve(PROBLEMS);
    assert_eq!(site.read(1), "0");
    site.db.process().kill();
    assert_eq!(
        (site.like(1, 5), site.read(1), site.read(2)),
        ("5".into(), "5".into(), "nil".into())
    );
    assert_eq!(site.redis.info("counter_total_load_timeouts"), "0");
    site.db.restart();
    eventually("0", || site.read(2));
}
