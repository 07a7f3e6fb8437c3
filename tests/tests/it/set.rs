//! `COUNTER.SET`.
//!
//! Runs on: Redis, MySQL, PostgreSQL.

use counter_client::{Error, Set};
use counter_tests::harness::*;

fn set(site: &Site, id: u64, rest: &str) -> String {
    site.redis.run(&format!("COUNTER.SET {} {rest}", likes(id)))
}

#[test]
fn a_reset_takes_what_is_pending_into_account() {
    let site = Site::start();
    site.db.run("UPDATE problems SET like_count = 40");
    let _syncer = site.serve(&format!("interval = '1h'\n{PROBLEMS}"));
    site.like(1, 5);
    assert_has(set(&site, 1, "0"), "COLD");
    assert_eq!([site.read(1), set(&site, 1, "0"), site.read(1)], ["45", "45", "0"]);
    assert_eq!(site.like(1, 1), "1");
    site.drain();
    assert_eq!([site.db.likes(1), site.read(1)], ["1", "1"]);
}

#[test]
fn a_refused_set_names_its_cause_and_changes_nothing() {
    let mut site = Site::with("appendonly yes");
    site.db.run("UPDATE problems SET like_count = -3");
    let syncer = site.serve(PROBLEMS);
    assert_eq!([site.read(1), site.read(999)], ["-3", "nil"]);
    assert_eq!(set(&site, 1, "7 IFEQ 4 ID a"), "MISMATCH the value -3 is not 4");
    assert_has(set(&site, 999, "7"), "NOROW");
    assert_has(set(&site, 1, &i64::MAX.to_string()), "overflow");
    for rest in ["7 IFEQ", "7 MIN 1", "7 IFEQ 1 IFEQ 1"] {
        assert_has(set(&site, 1, rest), "syntax error");
    }
    assert_has(set(&site, 1, "seven"), "not an integer");
    assert_eq!(site.redis.number("counter_total_deltas"), 0);
    // The refusal did not use up the token.
    assert_eq!(set(&site, 1, "7 IFEQ -3 ID a"), "-3");

    drop(syncer);
    site.redis.restart();
    assert_eq!(site.read(1), "7");
    assert_has(set(&site, 1, "0"), "COLD");
    assert_eq!(set(&site, 1, "7 IFEQ -3 ID a"), "-3");
}

#[test]
fn a_lost_reply_is_retried_and_gives_the_first_value_again() {
    let site = Site::start();
    site.db.run("UPDATE problems SET like_count = 40");
    let _syncer = site.serve(PROBLEMS);
    let proxy = Proxy::to(site.redis.port);
    let client = rust_client(proxy.port);
    site.read(1);
    proxy.arm("COUNTER.SET", Fault::LoseReply, 2);
    assert_eq!(block_on(client.set(&likes_key(1), 0)), Ok(40));

    let once = Set::to(10).id("reset");
    assert_eq!(block_on(client.set_with(&likes_key(2), &once)), Ok(40));
    site.like(2, 1);
    assert_eq!(block_on(client.set_with(&likes_key(2), &once)), Ok(40));
    let refused = block_on(client.set_with(&likes_key(2), &Set::to(0).if_equal(10)));
    assert!(matches!(refused, Err(Error::Mismatch { value: 11, .. })), "{refused:?}");
    assert_eq!(block_on(client.set(&likes_key(999), 0)), Err(Error::NoRow));
    site.redis.await_clean();
    assert_eq!([site.db.likes(1), site.db.likes(2)], ["0", "11"]);
}

#[test]
fn resets_under_traffic_take_out_each_increment_once() {
    let site = Site::start();
    let _syncer = site.serve(&format!("interval = '1ms'\n{PROBLEMS}"));
    let (client, replica) = (rust_client(site.redis.port), site.redis.replica());
    let taken: i64 = std::thread::scope(|scope| {
        let liker = scope.spawn(|| {
            let mut connection = site.redis.connect();
            (0..3_000).for_each(|_| _ = connection.run(&format!("COUNTER.INCR {}", likes(1))));
        });
        let mut taken = 0;
        while !liker.is_finished() {
            taken += block_on(client.set(&likes_key(1), 0)).unwrap();
        }
        taken + block_on(client.set(&likes_key(1), 0)).unwrap()
    });
    site.redis.await_clean();
    replica.catch_up_with(&site.redis);
    assert_eq!((taken, site.db.likes(1)), (3_000, "0".into()));
    assert_eq!(replica.run(&format!("COUNTER.GET {}", likes(1))), "0");
}
