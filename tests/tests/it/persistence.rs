//! Deltas through snapshots, the AOF, and the commands that move keys.
//!
//! Runs on: Redis, MySQL.

use counter_tests::harness::*;

#[test]
fn rdb_keeps_everything() {
    let mut redis = Redis::start();
    for seed in 0..3 {
        random_workload(&redis, seed, true);
        let before = workload_state(&redis);
        if seed == 0 {
            redis.ok("SAVE");
        } else {
            redis.run("BGSAVE");
            eventually("0", || redis.info("rdb_bgsave_in_progress"));
        }
        redis.restart();
        assert_eq!(workload_state(&redis), before);
    }
}

#[test]
fn aof_keeps_everything_with_and_without_the_preamble() {
    for preamble in ["yes", "no"] {
        let mut redis = Redis::with(&format!("appendonly yes\naof-use-rdb-preamble {preamble}"));
        for seed in 0..4 {
            random_workload(&redis, seed, preamble == "yes");
            if seed > 0 {
                redis.rewrite_aof();
            }
            if seed > 1 {
                random_workload(&redis, seed + 10, preamble == "yes");
            }
            let before = workload_state(&redis);
            redis.restart();
            assert_eq!(workload_state(&redis), before, "preamble {preamble}, seed {seed}");
        }
    }
}

#[test]
fn rewrite_with_a_batch_in_flight_counts_once() {
    for preamble in ["yes", "no"] {
        let mut site = Site::with(&format!("appendonly yes\naof-use-rdb-preamble {preamble}"));
        let proxy = Proxy::to(site.redis.port);
        site.like(1, 5);
        proxy.arm("COUNTER.ACK", Fault::Stall, 1);
        let mut syncer = Config::new(&proxy.redis_url(), &site.db.url(), PROBLEMS).start();
        proxy.await_hit();
        site.like(1, 1);
        site.redis.rewrite_aof();
        site.like(1, 1);
        syncer.process.kill();
        site.redis.restart();
        site.drain();
        assert_eq!(site.db.likes(1), "7");
    }
}

#[test]
fn without_the_preamble_a_recreated_key_republishes_its_delta() {
    let mut redis = Redis::with("appendonly yes\naof-use-rdb-preamble no");
    redis.incr(KEY, 5);
    redis.incr(&likes(2), 1);
    redis.run(&format!("DEL {KEY}"));
    redis.rewrite_aof();
    assert_has(redis.process.log(), "leaves out the pending deltas of deleted or evicted keys");
    redis.run(&format!("COUNTER.SEED {KEY} 0"));
    redis.incr(KEY, 1);
    redis.restart();
    assert_eq!(redis.counter(KEY)["pending"], "6");
}

#[test]
fn dump_seals_its_deltas_so_both_copies_count_once() {
    let site = Site::start();
    let other = Redis::start();
    site.redis.run(&format!("COUNTER.SEED {KEY} 0"));
    site.like(1, 5);
    let payload = site.redis.dump(KEY);
    site.like(1, 3);
    for _ in 0..2 {
        assert_eq!(other.restore(KEY, &payload), "OK");
    }
    assert_eq!(other.incr(KEY, 1), "6");
    Config::new(&other.url(), &site.db.url(), PROBLEMS).drain();
    site.drain();
    assert_eq!(site.db.likes(1), "9");
}

#[test]
fn a_refused_restore_adopts_nothing() {
    let (redis, other) = (Redis::start(), Redis::start());
    redis.incr(KEY, 5);
    let payload = redis.dump(KEY);
    assert_eq!(
        render(&other.connect().call(&[b"RESTORE", KEY.as_bytes(), b"1", &payload, b"ABSTTL"])),
        "OK"
    );
    assert_eq!(other.info("counter_dirty"), "0");
}

#[test]
fn dump_after_a_failed_save_still_carries_its_deltas() {
    let (redis, other) = (Redis::start(), Redis::start());
    redis.incr(KEY, 5);
    std::fs::create_dir(redis.path("dump.rdb")).unwrap();
    assert!(redis.run("SAVE").starts_with("ERR"));
    other.restore(KEY, &redis.dump(KEY));
    assert_eq!(other.counter(KEY)["pending"], "5");
}

#[test]
fn deltas_stay_with_their_cell_through_rename_restore_move_and_swapdb() {
    let site = Site::start();
    let redis = &site.redis;
    for id in 1..=4 {
        redis.run(&format!("COUNTER.SEED {} 0", likes(id)));
        site.like(id, 5);
    }
    redis.ok(&format!("RENAME {} {}", likes(1), likes(11)));
    let payload = redis.dump(&likes(2));
    assert_eq!(redis.restore(&likes(12), &payload), "OK");
    assert_eq!(redis.run(&format!("MOVE {} 1", likes(3))), "1");
    assert_eq!(redis.run(&format!("COUNTER.PEEK {} {}", likes(11), likes(12))), "[nil, nil]");
    redis.ok("SWAPDB 0 2");
    site.drain();
    redis.ok("SWAPDB 0 2");
    assert_eq!(
        redis.connect().run_all(["SELECT 1".into(), format!("MOVE {} 0", likes(3))]),
        ["OK", "1"]
    );
    assert_eq!(
        site.db.run("SELECT id, like_count FROM problems WHERE like_count <> 0"),
        "1 5; 2 5; 3 5; 4 5"
    );

    let _syncer = site.serve(&format!("schedule = '0 0 0 29 2 *'\n{PROBLEMS}"));
    assert_eq!([1, 2, 3, 4, 11, 12].map(|id| site.read(id)), ["5", "5", "5", "5", "0", "0"]);
    // The copy brings a settled delta back, which the cached 5 already includes.
    redis.restore(&likes(13), &payload);
    assert_eq!(site.read(2), "5");
}

#[test]
fn a_counter_that_is_renamed_to_part_of_its_name_does_not_spoil_the_aof() {
    let mut redis = Redis::with("appendonly yes\naof-use-rdb-preamble no");
    redis.run(&format!("COUNTER.INCR {{p:1}}:n 1 ID {}", "t".repeat(128)));
    redis.ok("RENAME {p:1}:n {p:1");
    redis.rewrite_aof();
    redis.restart();
    assert_eq!(redis.run("TYPE {p:1"), "counterdb");
}

#[test]
fn settings_keep_their_values_while_deltas_are_loading() {
    let mut redis = Redis::with("counter.ttl-ms 1234\nloading-process-events-interval-bytes 1024");
    let script =
        "for id = 1, 60000 do redis.call('COUNTER.INCR', '{a:' .. id .. '}:n', 'ID', id) end
        redis.call('FLUSHALL')";
    redis.connect().call(&["EVAL", script, "0"]);
    redis.ok("SAVE");
    redis.respawn();
    until(|| redis.info("loading") == "1");
    let replies = redis
        .connect()
        .run_all(["CONFIG GET counter.ttl-ms", "CONFIG REWRITE", "DBSIZE"].map(String::from));
    assert_eq!(replies[..2], ["[counter.ttl-ms, 1234]", "OK"]);
    assert_has(&replies[2], "LOADING");
    redis.restart();
    assert_eq!(
        (redis.run("CONFIG GET counter.ttl-ms"), redis.number("counter_dirty")),
        (replies[0].clone(), 60_000)
    );
}
