//! Failovers under Sentinel.
//!
//! Runs on: Redis, MySQL.

use counter_client::Client;
use counter_tests::harness::*;

#[test]
fn syncer_and_client_follow_a_sentinel_failover() {
    let db = Database::start().with_problems(1);
    let secured = "requirepass s3cret\nmasterauth s3cret";
    let mut primary = Redis::with(secured);
    let replica = Redis::with(&format!("{secured}\nreplicaof 127.0.0.1 {}", primary.port));
    replica.catch_up_with(&primary);
    let mut sentinels =
        Sentinels::watch(&primary, "sentinel auth-pass main s3cret\nrequirepass watch");
    let url = format!("redis+sentinel://:s3cret@{}?sentinel-password=watch", sentinels.location());
    let _syncer = Config::new(&url, &db.url(), PROBLEMS).start();
    let client = block_on(Client::connect_with(&url, patient_options())).unwrap();

    block_on(client.count(&likes_key(1), 5)).unwrap();
    replica.catch_up_with(&primary);
    primary.process.kill();
    sentinels.0[0].process.kill();
    block_on(client.incr_once(&likes_key(1), 2)).unwrap();
    replica.await_clean();
    assert_eq!((replica.info("role"), db.likes(1)), ("master".into(), "7".into()));

    let misnamed = block_on(Client::connect(&url.replace("/main", "/mian"))).unwrap_err();
    assert_has(misnamed.to_string(), "knows no primary of that name");
}
