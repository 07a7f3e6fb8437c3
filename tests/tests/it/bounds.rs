//! `MIN` and `MAX`.
//!
//! Runs on: Redis, MySQL.

use counter_client::{Error, Increment};
use counter_tests::harness::*;

#[test]
fn two_hundred_buyers_get_a_cold_stock_of_fifty() {
    let site = Site::start();
    site.db.run("UPDATE problems SET like_count = 50");
    let _syncer = site.serve(&format!("interval = '2ms'\n{PROBLEMS}"));
    let buyers: Vec<_> = (0..200).map(|_| rust_client(site.redis.port)).collect();
    let (stock, one) = (likes_key(1), Increment::by(-1).min(0));
    let outcomes = block_on(futures_util::future::join_all(
        buyers.iter().map(|buyer| buyer.incr_with(&stock, &one)),
    ));
    assert_eq!(outcomes.iter().filter(|outcome| outcome.is_ok()).count(), 50);
    assert_eq!(
        outcomes
            .iter()
            .filter(|outcome| matches!(outcome, Err(Error::Bound { value: 0, .. })))
            .count(),
        150
    );
    site.redis.await_clean();
    assert_eq!(site.db.likes(1), "0");
    assert_eq!(block_on(buyers[0].incr_with(&likes_key(999), &one)), Err(Error::NoRow));
}

#[test]
fn a_bound_refuses_only_what_would_cross_it() {
    let redis = Redis::start();
    assert_has(
        redis.run("COUNTER.DECR {a:1}:n MIN 0"),
        "COLD MIN and MAX need the column value: read it first",
    );
    assert_eq!(
        block_on(rust_client(redis.port).incr_with(&likes_key(1), &Increment::by(1).max(5))),
        Err(Error::NotLoaded)
    );
    assert_eq!(redis.info("counter_dirty"), "0");
    redis.run("COUNTER.SEED {a:1}:n 2");
    for (line, reply) in [
        ("DECR {a:1}:n 3 MIN 0 ID t", "BOUND the value 2 would cross MIN 0"),
        ("DECR {a:1}:n 2 MIN 0 ID t", "0"),
        ("DECR {a:1}:n 2 MIN 0 ID t", "0"),
        ("INCR {a:1}:n 1 MIN 5", "1"),
        ("INCR {a:1}:n 9 max 10 min 0", "10"),
        ("INCR {a:1}:n MAX 10", "BOUND the value 10 would cross MAX 10"),
    ] {
        assert_eq!(redis.run(&format!("COUNTER.{line}")), reply);
    }
}

#[test]
fn a_bound_trusts_no_value_from_disk_a_dump_or_a_former_primary() {
    type Inherit = fn(&mut Site);
    let ways: [Inherit; 3] = [
        |site| {
            site.redis.ok("SAVE");
            sell_out(site);
            site.redis.restart();
        },
        |site| {
            let payload = site.redis.dump(&likes(1));
            sell_out(site);
            site.redis.restore(&likes(1), &payload);
        },
        |site| {
            let replica = site.redis.replica();
            replica.ok("REPLICAOF NO ONE");
            sell_out(site);
            site.redis = replica;
        },
    ];
    fn sell_out(site: &Site) {
        site.like(1, 90);
        site.drain();
    }
    for inherit in ways {
        let mut site = Site::start();
        site.like(1, 10);
        site.drain();
        inherit(&mut site);
        let _syncer = site.serve(PROBLEMS);
        // Pipelined, so that the GET comes before the load can have arrived.
        let sale = format!("COUNTER.INCR {} 50 MAX 100", likes(1));
        let lines = [sale.clone(), format!("COUNTER.GET {}", likes(1)), sale];
        let replies = site.redis.connect().run_all(lines);
        assert!(replies[0].starts_with("COLD"), "{replies:?}");
        assert_eq!(replies[1..], ["100", "BOUND the value 100 would cross MAX 100"]);
    }
}

#[test]
fn a_set_or_a_bound_trusts_no_seed_that_was_read_before_a_change() {
    type Change = fn(&mut Site);
    // Each leaves 44 in the column, and no key, after the application has read 41.
    let changes: [Change; 4] = [
        |site| {
            evict(site);
            site.drain();
        },
        |site| {
            site.drain();
            evict(site);
        },
        |site| {
            site.drain();
            evict(site);
            site.redis.ok("SAVE");
            site.redis.restart();
        },
        |site| {
            site.drain();
            evict(site);
            site.redis = site.redis.replica();
            site.redis.ok("REPLICAOF NO ONE");
        },
    ];
    fn evict(site: &Site) {
        assert_eq!(site.redis.run(&format!("DEL {}", likes(1))), "1");
    }
    for change in changes {
        let mut site = Site::start();
        site.db.run("UPDATE problems SET like_count = 41");
        site.like(1, 3);
        change(&mut site);
        site.redis.run(&format!("COUNTER.SEED {} 41", likes(1)));
        let (reset, sale) = ("COUNTER.SET @ 0", "COUNTER.INCR @ 1 MAX 42");
        let send = |line: &str| site.redis.run(&line.replace('@', &likes(1)));
        assert!(send(reset).starts_with("COLD") && send(sale).starts_with("COLD"));
        let _syncer = site.serve(PROBLEMS);
        assert_eq!((site.read(1), send(reset)), ("44".into(), "44".into()));
        eventually("0", || site.db.likes(1));
    }
}

#[test]
fn a_seed_is_declined_or_checked_after_a_flush_or_an_invalidation_of_its_counter() {
    let redis = Redis::start();
    let send = |id: u64, line: &str| redis.run(&line.replace('@', &likes(id)));
    let flush = |id| send(id, &format!("COUNTER.ACK {} @ 44", redis.lease("COUNTER.DRAIN").0));
    (1..=2).for_each(|id| _ = send(id, "COUNTER.SEED @ 41"));
    send(1, "COUNTER.INCR @ 3");
    send(1, "DEL @");
    flush(1);
    send(2, "COUNTER.INCR @ 3");
    flush(2);
    send(2, "DEL @");
    send(3, "COUNTER.INVALIDATE @");
    let seeds = [1, 2, 3, 4].map(|id| send(id, "COUNTER.SEED @ 41"));
    assert_eq!(seeds, ["nil", "41", "41", "41"]);
    let sales = [1, 2, 3, 4].map(|id| send(id, "COUNTER.INCR @ 1 MAX 42")[..2].to_owned());
    assert_eq!(sales, ["CO", "CO", "CO", "42"]);
}
