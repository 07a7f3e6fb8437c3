//! The Rust client.
//!
//! Runs on: Redis, MySQL.

use counter_client::{Client, Error, Key, Options};
use counter_tests::harness::*;

#[test]
fn incr_returns_the_value_of_a_cold_counter_and_count_reads_nothing() {
    let site = Site::start();
    site.db.run("UPDATE problems SET like_count = 41");
    let _syncer = site.serve(&format!("interval = '1h'\n{PROBLEMS}"));
    let client = rust_client(site.redis.port);
    block_on(async {
        client.count(&likes_key(2), 1).await.unwrap();
        assert_eq!(site.redis.info("counter_total_loads"), "0");
        assert_eq!(client.incr(&likes_key(1), 1).await, Ok(Some(42)));
        assert_eq!(client.incr(&likes_key(999), 1).await, Ok(None));
        assert_eq!(client.get(&likes_key(3)).await, Ok(Some(41)));
        assert_eq!(
            client.mget(&[likes_key(1), likes_key(999), likes_key(2), likes_key(4)]).await,
            Ok(vec![Some(42), None, Some(42), Some(41)])
        );
        assert_eq!(client.mget(&[]).await, Ok(vec![]));
        let many = client.mget(&(1..=1_200).map(likes_key).collect::<Vec<_>>()).await.unwrap();
        assert_eq!((many.len(), many.iter().flatten().count()), (1_200, 100));
        client.invalidate(&[likes_key(1)]).await.unwrap();
        assert_eq!(client.seed(&likes_key(1), 7).await, Ok(Some(8)));
    });
}

#[test]
fn a_counted_increment_is_not_failed_by_its_read() {
    let redis = Redis::start();
    redis.ok("ACL SETUSER default -counter.get");
    assert_eq!(block_on(rust_client(redis.port).incr(&likes_key(1), 5)), Ok(None));
    assert_eq!(redis.counter(&likes(1))["pending"], "5");
}

#[test]
fn a_cold_read_holds_up_no_other_task() {
    let redis = Redis::with("counter.load-timeout-ms 10000");
    let client = rust_client(redis.port);
    std::thread::scope(|scope| {
        let syncer = scope.spawn(|| redis.lease("COUNTER.LOAD MODEL problems BLOCK 0").0);
        eventually("1", || redis.info("blocked_clients"));
        let reader = scope.spawn(|| block_on(client.get(&likes_key(1))));
        let lease = syncer.join().unwrap();
        eventually("1", || redis.info("blocked_clients"));
        assert_eq!(block_on(client.seed(&likes_key(2), 7)), Ok(Some(7)));
        assert_eq!(redis.run(&format!("COUNTER.FILL {} {lease} 41", likes(1))), "1");
        assert_eq!(reader.join().unwrap(), Ok(Some(41)));
    });
}

#[test]
fn a_write_with_an_unknown_outcome_is_never_resent() {
    let redis = Redis::start();
    let proxy = Proxy::to(redis.port);
    let client = rust_client(proxy.port);
    proxy.arm("COUNTER.INCR", Fault::LoseReply, 1);
    let error = block_on(client.incr(&likes_key(1), 1)).unwrap_err();
    assert!(matches!(error, Error::OutcomeUnknown(_)));
    assert_has(error.to_string(), "may or may not have been applied");
    assert_eq!(redis.counter(&likes(1))["pending"], "1");

    proxy.arm("COUNTER.PEEK", Fault::LoseReply, 2);
    assert_eq!(block_on(client.seed(&likes_key(1), 0)), Ok(Some(1)));
    assert_eq!(block_on(client.get(&likes_key(1))), Ok(Some(1)));
}

#[test]
fn a_connection_that_closed_while_idle_leaves_no_doubt() {
    let mut redis = Redis::start();
    let client = block_on(Client::connect_with(&redis.url(), Options::default())).unwrap();
    redis.restart();
    assert_eq!(block_on(client.count(&likes_key(1), 1)), Ok(()));
    redis.process.kill();
    until(|| block_on(client.peek(&[likes_key(1)])).is_err());
    assert!(matches!(block_on(client.count(&likes_key(1), 1)), Err(Error::Unavailable(_))));
}

#[test]
fn errors_are_typed_and_name_their_cause() {
    assert!(matches!(Key::new("a b", 1, "c"), Err(Error::InvalidKey(_))));
    assert!(matches!(Key::new("a", "}", "c"), Err(Error::InvalidKey(_))));
    for (url, cause) in [
        ("127.0.0.1", "scheme"),
        ("redis://127.0.0.1:x", "port"),
        ("redis://127.0.0.1:1/3", "database 0"),
        ("redis+sentinel://127.0.0.1:1", "/name"),
    ] {
        assert_has(block_on(Client::connect(url)).unwrap_err().to_string(), cause);
    }
    let redis = Redis::start();
    redis.ok(&format!("SET {} 1", likes(1)));
    assert!(
        matches!(block_on(rust_client(redis.port).incr(&likes_key(1), 1)), Err(Error::Refused { code, .. }) if code == "WRONGTYPE")
    );
    let plain = Redis::bare(&Redis::program(), free_port(), "");
    assert_has(
        block_on(rust_client(plain.port).incr(&likes_key(1), 1)).unwrap_err().to_string(),
        "loadmodule",
    );
}
