//! The syncer's tables beside an application's schema tool.
//!
//! Runs on: MySQL, PostgreSQL.

use counter_tests::harness::*;

const ADVICE: &str = "a user who may create tables run what `counter-syncer schema` prints";

#[test]
fn the_advice_after_a_drop_works_for_a_user_who_may_create_nothing() {
    let site = Site::private();
    site.db.run("CREATE USER app@'%'");
    let config = Config::new(&site.redis.url(), &site.db.url().replace("root", "app"), PROBLEMS);
    let schema = config.cli("schema").exits(0);
    site.db.run(&schema);
    let drop = "DROP TABLE counter_rejects; DROP TABLE counter_ledger";

    // A syncer that runs needs no restart.
    let mut syncer = config.start();
    site.like(1, 5);
    site.redis.await_clean();
    site.db.run(drop);
    site.like(1, 2);
    syncer.await_log(ADVICE);
    site.db.run(&schema);
    site.redis.await_clean();
    assert_eq!(site.db.likes(1), "7");

    syncer.process.kill();
    site.db.run(drop);
    site.like(1, 1);
    assert_has(config.cli("run").exits(3), ADVICE);
    site.db.run(&schema);
    config.drain();
    assert_eq!(site.db.likes(1), "8");
    assert_has(config.cli("check").exits(0), "were lost");
    config.cli("bind problems").exits(0);
    assert!(!config.cli("check").exits(0).contains("were lost"));
}
