//! A failover that the former primary outlives, with clients that stay on it.
//!
//! Runs on: Redis.

use counter_tests::harness::*;

/// Only a handover flushes.
const RARELY: &str = "interval = '1h'\n[models.problems]\ncolumns = ['like_count']";

/// A primary, its replica and their sentinels.
struct Watched {
    old: Redis,
    new: Redis,
    sentinels: Sentinels,
    db: Database,
}

/// Keeps the sentinels from changing a server's role, so that a test has all the time that it needs.
fn pin_role(redis: &Redis, is_pinned: bool) {
    let sign = if is_pinned { '-' } else { '+' };
    redis.ok(&format!("ACL SETUSER default {sign}slaveof {sign}replicaof"));
}

fn is_retired(redis: &Redis) -> bool {
    redis.run(&format!("COUNTER.INVALIDATE {}", likes(99))).starts_with("READONLY")
}

impl Watched {
    fn start() -> Self {
        let old = Redis::start();
        let new = old.replica();
        // A busy test machine must not cause a failover of its own.
        let sentinels = Sentinels::watch(&old, "sentinel down-after-milliseconds main 60000");
        new.ok("CONFIG SET counter.load-timeout-ms 10000");
        pin_role(&old, true);
        Self { old, new, sentinels, db: Database::start().with_problems(9) }
    }

    fn config(&self) -> Config {
        Config::new(
            &format!("redis+sentinel://{}", self.sentinels.location()),
            &self.db.url(),
            RARELY,
        )
    }

    fn fail_over(&self) {
        self.new.catch_up_with(&self.old);
        self.sentinels.fail_over_to(&self.new);
        eventually(0, || self.old.number("connected_slaves"));
    }
}

#[test]
fn a_planned_failover_loses_nothing_of_the_clients_that_stay() {
    let site = Watched::start();
    let Watched { old, new, db, .. } = &site;
    let mut syncer = site.config().start();
    old.run(&format!("COUNTER.SEED {} 0", likes(1)));
    old.incr(&likes(1), 1);
    syncer.process.freeze();
    site.fail_over();
    let once = format!("COUNTER.INCR {} 2 ID once", likes(1));
    assert_eq!(old.run(&once), "3");
    old.incr(&likes(2), 5);
    new.incr(&likes(1), 10);
    let sale = format!("COUNTER.INCR {} 1 MAX 13", likes(1));
    assert_has(new.run(&sale), "COLD");

    syncer.process.thaw();
    eventually("BOUND the value 13 would cross MAX 13", || {
        let reply = new.run(&sale);
        assert!(reply.parse::<i64>().is_err(), "{reply}: the bound's value lacked increments");
        reply
    });
    until(|| is_retired(old));
    for line in ["INCR @", "DECR @ 1 ID new", "SET @ 0", "SEED @ 0", "HOLD @ 1", "RELEASE @ t"] {
        assert_has(old.run(&format!("COUNTER.{}", line.replace('@', &likes(1)))), "READONLY");
    }
    assert_has(old.run("COUNTER.DEADLINE {a}:deadlines 1 1"), "READONLY");
    assert!(!old.run(&once).starts_with("READONLY"), "its sender would count it again elsewhere");

    pin_role(old, false);
    eventually("slave", || old.info("role"));
    old.catch_up_with(new);
    syncer.await_log("done with a former primary");
    site.config().drain();
    assert_eq!((db.likes(1), db.likes(2)), ("13".into(), "5".into()));
    assert_eq!(old.number("counter_total_discarded"), 0);
}

#[test]
fn a_syncer_or_a_drain_that_starts_after_the_failover_finds_the_former_primary() {
    let site = Watched::start();
    site.fail_over();
    site.old.incr(&likes(1), 1);
    eventually("1", || {
        site.config().drain();
        site.db.likes(1)
    });
    site.old.incr(&likes(1), 2);
    let mut syncer = site.config().start();
    eventually("3", || site.db.likes(1));
    until(|| is_retired(&site.old));
    syncer.process.kill();
    until(|| !is_retired(&site.old));
}

#[test]
fn a_value_on_the_new_primary_follows_a_late_flush_of_the_former() {
    let site = Watched::start();
    let Watched { old, new, db, .. } = &site;
    site.fail_over();
    old.incr(&likes(1), 7);
    let mut application = db.connect();
    application.run("BEGIN; SELECT * FROM problems WHERE id = 1 FOR UPDATE");
    let _syncer = site.config().start();
    let read = || new.run(&format!("COUNTER.GET {}", likes(1)));
    eventually("0", read);
    application.run("COMMIT");
    old.await_clean();
    assert_eq!(read(), "7");
}

#[test]
fn no_sentinel_that_is_wrong_stops_a_healthy_primary() {
    let Watched { old: primary, new: copy, sentinels, db } = &Watched::start();
    primary.incr(&likes(1), 1);
    copy.catch_up_with(primary);
    copy.connect()
        .run_all(["REPLICAOF NO ONE", "ACL SETUSER default -slaveof -replicaof"].map(String::from));
    let start =
        |hosts: &str| Config::new(&format!("redis+sentinel://{hosts}"), &db.url(), RARELY).start();
    let wrong = &sentinels.0[0];
    let asks_it_alone = start(&format!("127.0.0.1:{}/main", wrong.port));

    let watch_the_copy = format!("SENTINEL MONITOR main 127.0.0.1 {} 2", copy.port);
    wrong.connect().run_all(["SENTINEL REMOVE main".into(), watch_the_copy]);
    asks_it_alone.await_log("draining a former primary");
    primary.incr(&likes(1), 2);
    eventually("3", || db.likes(1));
    assert!(!is_retired(primary));

    let asks_all = start(&sentinels.location());
    assert_has(asks_all.log(), &format!("serving node=127.0.0.1:{}", primary.port));
    assert!(!asks_all.log().contains("former primary") && !is_retired(primary));
}

#[test]
fn increments_after_a_replica_has_left_outlast_the_flush_of_its_copy() {
    let site = Site::start();
    let promoted = site.redis.replica();
    site.like(1, 1);
    promoted.catch_up_with(&site.redis);
    promoted.ok("REPLICAOF NO ONE");
    eventually(0, || site.redis.number("connected_slaves"));
    site.like(1, 2);
    Config::new(&promoted.url(), &site.db.url(), PROBLEMS).drain();
    site.drain();
    assert_eq!(site.db.likes(1), "3");
}

#[test]
fn a_node_is_retired_only_under_its_own_replication_id_and_for_a_short_time() {
    let redis = Redis::start();
    let retire = |ms: u32, id: &str| redis.run(&format!("COUNTER.DRAIN RETIRE {ms} HISTORY {id}"));
    let id = redis.info("master_replid");
    redis.incr(&likes(1), 1);
    assert_has(retire(10_000, "another"), "not this node's replication id");
    assert_has(retire(10_001, &id), "from 1 to 10000");
    assert!(!is_retired(&redis));
    assert_eq!(retire(10_000, &id), "OK");
    assert_has(redis.run(&format!("COUNTER.INCR {}", likes(1))), "READONLY");
    redis.ok("SET other 1");
    assert_eq!(retire(1, &id), "OK");
    until(|| !is_retired(&redis));
}

#[test]
fn an_abandoned_load_does_not_hold_up_the_drain_of_a_retired_node() {
    let redis = Redis::with("counter.load-timeout-ms 0");
    redis.incr(&likes(1), 1);
    redis.run("COUNTER.LOAD");
    redis.run(&format!("COUNTER.GET {}", likes(1)));
    let (load, _) = redis.lease("COUNTER.LOAD LEASE 600000");
    assert_eq!(redis.run("COUNTER.DRAIN"), "nil");
    redis.ok(&format!("COUNTER.DRAIN RETIRE 10000 HISTORY {}", redis.info("master_replid")));
    assert_has(redis.run("COUNTER.DRAIN"), &likes(1));
    assert_eq!(redis.run(&format!("COUNTER.FILL {} {load} 5", likes(1))), "0");
}

#[test]
fn a_former_primary_says_how_many_deltas_it_discards() {
    let (old, discarded) = (Redis::start(), "counter_total_discarded");
    let new = old.replica();
    (1..=5).for_each(|id| _ = old.incr(&likes(id), 1));
    // There and back by FAILOVER, and a replica's full sync: none of these loses anything.
    for (primary, replica) in [(&old, &new), (&new, &old)] {
        eventually("OK", || primary.run("FAILOVER"));
        eventually("master", || replica.info("role"));
        primary.catch_up_with(replica);
    }
    new.ok("REPLICAOF NO ONE");
    eventually(0, || old.number("connected_slaves"));
    (4..=6).for_each(|id| _ = old.incr(&likes(id), 1));
    old.ok(&format!("REPLICAOF 127.0.0.1 {}", new.port));
    old.catch_up_with(&new);
    assert_eq!((old.number(discarded), new.number(discarded)), (3, 0));
    assert_has(old.process.log(), "discarded 3 unflushed deltas");
}

#[test]
fn a_cluster_primary_that_is_cut_off_and_replaced_is_retired_and_drained() {
    // A primary that is voted out has stopped taking writes by then. After a TAKEOVER it has not.
    for is_voted_out in [true, false] {
        let cluster = Cluster::start_partitionable(3, "cluster-replica-no-failover yes");
        let (old, new, db) =
            (&cluster.nodes[0], &cluster.nodes[3], Database::start().with_problems(99));
        let id = (1..).find(|id| cluster.owner(&likes(id)) == 0).unwrap();
        let config = Config::new(&cluster.url(), &db.url(), RARELY);
        let mut syncer = config.start();
        new.ok("CONFIG SET counter.load-timeout-ms 10000");
        old.incr(&likes(id), 1);
        new.catch_up_with(old);
        new.ok("CONFIG SET masterauth wrong");
        new.run("CLIENT KILL TYPE master");
        old.incr(&likes(id), 2);
        if !is_voted_out {
            old.ok("CONFIG SET cluster-node-timeout 600000");
        }
        syncer.process.freeze();
        cluster.cut_off(0);
        cluster.promote(3, if is_voted_out { "FORCE" } else { "TAKEOVER" });
        let late = if is_voted_out { 0 } else { 4 };
        if !is_voted_out {
            old.incr(&likes(id), late);
        }
        syncer.process.thaw();

        eventually((3 + late).to_string(), || new.run(&format!("COUNTER.GET {}", likes(id))));
        assert_eq!(db.likes(id), (3 + late).to_string());
        let refusal = if is_voted_out { "CLUSTERDOWN" } else { "READONLY" };
        until(|| old.run(&format!("COUNTER.INCR {} 0", likes(id))).starts_with(refusal));
    }
}
