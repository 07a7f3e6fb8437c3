//! Between the syncer and MySQL: proxies, and servers that only speak its protocol.
//!
//! Runs on: MySQL.

use counter_tests::harness::*;

#[test]
fn a_reject_is_retried_once_even_if_locks_are_ignored() {
    let (site, proxy, config) = Site::start().proxied();
    site.like(999, 300);
    site.drain();
    site.db.run("INSERT INTO problems (id) VALUES (999)");
    proxy.rewrite("FOR UPDATE SKIP LOCKED", "");
    proxy.arm("UPDATE `problems`", Fault::Stall, 1);
    std::thread::scope(|scope| {
        scope.spawn(|| config.cli("rejects retry"));
        proxy.await_hit();
        assert_has(config.cli("rejects retry").exits(0), "1 settled");
        proxy.resume();
    });
    assert_eq!((site.db.likes(999), site.db.rejects()), ("300".into(), "".into()));
}

#[test]
fn a_row_that_is_deleted_past_an_ignored_lock_becomes_a_reject() {
    let (site, proxy, config) = Site::start().proxied();
    site.like(1, 5);
    proxy.rewrite("FOR UPDATE SKIP LOCKED", "");
    proxy.arm("UPDATE `problems`", Fault::Stall, 1);
    let _syncer = config.start();
    proxy.await_hit();
    site.db.run("DELETE FROM problems WHERE id = 1");
    proxy.resume();
    site.redis.await_clean();
    assert_eq!(site.db.rejects(), "1 like_count missing_row 5");
}

#[test]
fn a_proxy_that_drops_the_isolation_level_is_named_and_nothing_is_flushed() {
    let (site, proxy, config) = Site::start().proxied();
    proxy.rewrite("SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED", "DO 0");
    site.like(1, 5);
    assert_has(config.cli("drain --timeout 2s").exits(1), "a proxy must keep SET SESSION");
    assert_eq!(site.db.likes(1), "0");
}

#[test]
fn every_statement_goes_alone_and_commit_is_bare() {
    let site = Site {
        redis: Redis::start(),
        db: Database::private(&["--completion-type=CHAIN"]).with_problems(2),
    };
    let proxy = Proxy::to(site.db.port);
    site.drain();
    proxy.arm("; ", Fault::Watch, usize::MAX);
    site.db.run("SET GLOBAL log_output = 'TABLE', GLOBAL general_log = 1");
    site.redis.ok("CONFIG SET counter.load-timeout-ms 10000");
    let _syncer = Config::new(&site.redis.url(), &site.db.url_via(proxy.port), PROBLEMS).start();
    site.like(1, 5);
    site.like(999, 1);
    eventually("0", || site.read(2));
    site.redis.await_clean();
    let ends = "SELECT DISTINCT argument FROM mysql.general_log WHERE argument LIKE 'COMMIT%'";
    assert_eq!((proxy.hits(), site.db.run(ends)), (0, "COMMIT".into()));
    assert_eq!(
        site.db
            .run("SELECT COUNT(*) FROM information_schema.INNODB_TRX WHERE trx_rows_modified > 0"),
        "0"
    );
}
