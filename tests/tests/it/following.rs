//! Syncer and client find the primary, and get deltas out of it whatever it refuses.
//!
//! Runs on: Redis, MySQL.

use counter_client::Client;
use counter_tests::harness::*;

fn switch_over(from: &Redis, to: &Redis) {
    to.catch_up_with(from);
    eventually("OK", || from.run("FAILOVER"));
    eventually("no-failover", || from.info("master_failover_state"));
    assert_eq!(to.info("role"), "master");
}

#[test]
fn a_stable_name_is_followed_to_the_new_primary() {
    let site = Site::start();
    let (successor, name) = (site.redis.replica(), Proxy::to(site.redis.port));
    let url = format!("redis://127.0.0.1:{}", name.port);
    let _syncer = Config::new(&url, &site.db.url(), PROBLEMS).start();
    let (writer, reader) = (rust_client(name.port), rust_client(name.port));
    eventually(Ok(Some(0)), || block_on(reader.get(&likes_key(2))));
    switch_over(&site.redis, &successor);
    name.point_at(successor.port);
    block_on(writer.count(&likes_key(1), 10)).unwrap();
    eventually("10", || site.db.likes(1));
    // The former primary would give nil for ever, and never an error.
    eventually(Ok(Some(0)), || block_on(reader.get(&likes_key(3))));
}

#[test]
fn a_stale_sentinel_is_passed_over() {
    let site = Site::start();
    let (replica, mut dead) = (site.redis.replica(), Redis::start());
    dead.process.kill();
    let sentinel = |believed: &Redis| {
        let monitor = format!("sentinel monitor main 127.0.0.1 {} 9", believed.port);
        Redis::bare(&Redis::program(), free_port(), &monitor)
    };
    let sentinels = [&replica, &dead, &site.redis].map(sentinel);
    let hosts = sentinels.each_ref().map(|sentinel| format!("127.0.0.1:{}", sentinel.port));
    let url = format!("redis+sentinel://{}/main", hosts.join(","));
    let client = block_on(Client::connect_with(&url, patient_options())).unwrap();
    block_on(client.count(&likes_key(1), 10)).unwrap();
    Config::new(&url, &site.db.url(), PROBLEMS).drain();
    assert_eq!(site.db.likes(1), "10");
}

#[test]
fn a_cluster_that_prefers_hostnames_is_dialled_by_them() {
    let rules = documented_acl(workspace());
    let cluster =
        Cluster::start(2, false, &format!("{rules}\ncluster-announce-hostname localhost"));
    let db = Database::start().with_problems(1);
    let url = |user: &str| cluster.url().replace("//", &format!("//{user}:{user}-password@"));
    for (preference, host) in [("ip", "127.0.0.1"), ("hostname", "localhost")] {
        let set = format!("CONFIG SET cluster-preferred-endpoint-type {preference}");
        cluster.nodes.iter().for_each(|node| node.ok(&set));
        let expected = cluster.nodes.iter().map(|node| format!("{host}:{}", node.port));
        let expected = itertools::sorted(expected).collect::<Vec<_>>();
        eventually(expected.clone(), || {
            let status =
                Config::new(&url("syncer"), &db.url(), PROBLEMS).cli("status --json").json();
            let lines = status["backlog"].as_array().unwrap().iter();
            lines.map(|line| line["node"].as_str().unwrap().to_owned()).collect::<Vec<_>>()
        });
        let endpoint = counter_connection::Endpoint::parse(&url("app")).unwrap();
        let router = counter_connection::Router::new(endpoint, std::time::Duration::from_secs(20));
        let primaries = block_on(router.refresh()).unwrap().primaries;
        assert_eq!(primaries.iter().map(|p| p.address.to_string()).collect::<Vec<_>>(), expected);
    }
    assert!(cluster.nodes.iter().all(|node| node.run("ACL LOG") == "[]"));
}

#[test]
fn flushes_loads_and_sweeps_go_on_while_redis_refuses_writes() {
    type Refuse = fn(&Redis);
    let refusals: [(&str, Refuse); 2] = [
        ("NOREPLICAS", |redis| redis.ok("CONFIG SET min-replicas-to-write 1")),
        ("MISCONF", |redis| {
            std::fs::create_dir(redis.path("dump.rdb")).unwrap();
            redis.connect().call(&["CONFIG", "SET", "save", "3600 1"]);
            redis.run("BGSAVE");
            eventually("err", || redis.info("rdb_last_bgsave_status"));
        }),
    ];
    for (code, refuse) in refusals {
        let site = Site::start();
        site.db.create_coupons();
        site.db.run("UPDATE problems SET like_count = 41; INSERT INTO coupons VALUES (0, 'active', '2999-01-01')");
        site.like(1, 5);
        (0..=1).for_each(|id| {
            site.redis.ok(&format!("COUNTER.DEADLINE {{coupons}}:deadlines {id} 1"))
        });
        refuse(&site.redis);
        assert_has(site.redis.run(&format!("COUNTER.INCR {}", likes(1))), code);
        let _syncer = site.serve(&format!("{PROBLEMS}{}", COUPONS));
        site.redis.await_clean();
        assert_eq!([site.db.likes(1), site.read(1), site.read(2)], ["46", "46", "41"]);
        eventually("[1, [[0, 1]]]", || site.redis.run("COUNTER.DUE {coupons}:deadlines 0 9"));
    }
}
