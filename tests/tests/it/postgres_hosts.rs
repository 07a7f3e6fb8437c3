//! A PostgreSQL URL that names several hosts.
//!
//! Runs on: PostgreSQL.

use counter_tests::harness::*;

const READ_ONLY: &str = "ALTER DATABASE site SET default_transaction_read_only = on";

/// A config whose URL has these ports of this machine, in this order.
fn via(site: &Site, ports: &[u16]) -> Config {
    let hosts: Vec<String> = ports.iter().map(|port| format!("127.0.0.1:{port}")).collect();
    let url = format!("postgres://root@{}/site?sslmode=disable", hosts.join(","));
    Config::new(&site.redis.url(), &url, PROBLEMS)
}

/// Two primaries, of which the second subscribes to all tables of the first.
fn blue_and_green() -> (Site, Database) {
    let blue = Database::private(&["wal_level = logical"]).with_problems(2);
    let site = Site::on(blue);
    site.drain();
    site.db.run("CREATE PUBLICATION everything FOR ALL TABLES");
    let green = Database::private(&[]).with_problems(1);
    green.run("TRUNCATE problems");
    green.run(&site.config(PROBLEMS).cli("schema").exits(0));
    green.run(&format!(
        "CREATE SUBSCRIPTION blue CONNECTION '{}' PUBLICATION everything",
        site.db.url()
    ));
    eventually("0", || {
        green.run("SELECT COUNT(*) FROM pg_subscription_rel WHERE srsubstate <> 'r'")
    });
    (site, green)
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_first_writable_host_is_used_although_another_answers_sooner() {
    let (site, green) = blue_and_green();
    let slow = Proxy::to(site.db.port);
    let fast = Proxy::to(green.port);
    fast.arm("counter-syncer", Fault::Watch, usize::MAX);
    let config = via(&site, &[free_port(), slow.port, fast.port]);
    site.like(1, 5);
    slow.arm("server_version_num", Fault::Stall, 1);
    std::thread::scope(|scope| {
        let drain = scope.spawn(|| config.drain());
        until(|| drain.is_finished() || slow.hits() > 0);
        slow.resume();
    });
    assert_eq!((site.db.likes(1), fast.hits()), ("5".into(), 0));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_host_that_turns_the_user_away_is_not_passed_over() {
    let (site, green) = blue_and_green();
    green.run("CREATE USER app SUPERUSER");
    let url = site.db.url().replace("/site", &format!(",127.0.0.1:{}/site", green.port));
    let config = Config::new(&site.redis.url(), &url.replace("root", "app"), PROBLEMS);
    assert_has(config.cli("drain").exits(3), "role \"app\" does not exist");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn check_fails_if_two_servers_take_writes() {
    let (site, green) = blue_and_green();
    let both = via(&site, &[site.db.port, green.port]);
    assert_has(both.cli("check").exits(1), "are different servers that take writes");
    let other_way = Proxy::to(site.db.port);
    via(&site, &[site.db.port, other_way.port]).cli("check").exits(0);
    green.run(READ_ONLY);
    both.cli("check").exits(0);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_read_only_host_is_skipped_and_serves_loads_only_if_it_must_be_the_primary() {
    let (site, green) = blue_and_green();
    green.run(READ_ONLY);
    site.like(1, 5);
    via(&site, &[green.port, site.db.port]).drain();
    assert_eq!(site.db.likes(1), "5");
    let refusal = via(&site, &[green.port, free_port()]).cli("check").exits(1);
    assert_has(refusal, "it is read-only, and the URL must lead to the primary");

    site.db.run(READ_ONLY);
    let standby = site.db.standby();
    for ports in [&[site.db.port][..], &[standby.port, site.db.port]] {
        site.redis.run(&format!("COUNTER.INVALIDATE {}", likes(1)));
        let _syncer = via(&site, ports).start();
        eventually("5", || site.read(1));
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_switch_to_a_logical_subscriber_counts_each_delta_once() {
    let (site, green) = blue_and_green();
    let proxy = Proxy::to(site.redis.port);
    let redis = proxy.redis_url();
    // The last flush to the old server is never acknowledged, so only the ledger knows of it.
    proxy.arm("COUNTER.ACK", Fault::Stall, 1);
    site.like(1, 5);
    let mut syncer = Config::new(&redis, &site.db.url(), PROBLEMS).start();
    proxy.await_hit();
    syncer.process.kill();
    proxy.cut();
    site.like(1, 2);
    eventually("5", || green.likes(1));
    green.run("DROP SUBSCRIPTION blue");
    via(&site, &[green.port]).drain();
    assert_eq!([green.likes(1), green.rejects()], ["7", ""]);
}
