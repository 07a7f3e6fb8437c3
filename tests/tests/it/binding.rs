//! A model belongs to one database.
//!
//! Runs on: Redis, MySQL, PostgreSQL.

use counter_tests::harness::*;

fn config(redis: &Redis, db: &Database) -> Config {
    Config::new(&redis.url(), &db.url(), PROBLEMS)
}

/// Makes `to` hold what `from` does, as restoring a backup would.
fn restore(from: &Database, to: &Database) {
    let config = Config::new("redis://127.0.0.1", &to.url(), PROBLEMS);
    let schema = config.cli("schema").exits(0);
    let mut script = schema.split("-- The user").next().unwrap().to_owned() + "BEGIN;";
    for table in ["problems", "counter_ledger"] {
        let rows =
            from.run(&format!("SELECT * FROM {table}")).replace("; ", "'),('").replace(' ', "','");
        script += &format!("DELETE FROM {table}; INSERT INTO {table} VALUES ('{rows}');");
    }
    to.run(&(script + "COMMIT"));
}

fn copy_of(db: &Database) -> Database {
    let copy = Database::start().with_problems(1);
    restore(db, &copy);
    copy
}

#[track_caller]
fn assert_refused(config: &Config, ours: &Database, owner: &Database) {
    for command in ["run", "drain", "verify", "status"] {
        let said = config.cli(command).exits(2);
        assert!(said.contains(&ours.database) && said.contains(&owner.database), "{said}");
    }
    assert_has(config.cli("check").exits(1), &owner.database);
}

#[test]
fn another_database_is_refused_after_restarts_and_failovers() {
    let mut site = Site::with("appendonly yes");
    let staging = Database::start().with_problems(100);
    // Bound before the first flush, and the first syncer is gone.
    let replica = site.redis.replica();
    drop(site.serve(PROBLEMS));
    site.like(1, 5);
    assert_refused(&config(&site.redis, &staging), &staging, &site.db);

    replica.catch_up_with(&site.redis);
    replica.ok("REPLICAOF NO ONE");
    config(&replica, &staging).cli("drain").exits(2);
    site.redis.restart();
    config(&site.redis, &staging).cli("drain").exits(2);
    site.redis.ok("FLUSHALL");
    site.redis.rewrite_aof();
    site.redis.restart();
    config(&site.redis, &staging).cli("drain").exits(2);
    site.drain();
    assert_eq!([site.db.likes(1), staging.likes(1)], ["5", "0"]);
}

#[test]
fn every_node_of_a_cluster_refuses_even_one_that_is_new() {
    let mut cluster = Cluster::start(2, false, "");
    let [ours, other] = [(); 2].map(|()| Database::start().with_problems(1));
    let [first, second] =
        [&ours, &other].map(|db| Config::new(&cluster.url(), &db.url(), PROBLEMS));
    first.drain();
    let (from, new) = (cluster.owner(&likes(1)), cluster.grow());
    cluster.move_slots(&[slot_of(likes(1).as_bytes())], from, new);
    cluster.await_agreement();
    cluster.nodes[new].incr(&likes(1), 5);
    assert_has(second.cli("drain").exits(2), &ours.database);
    first.drain();
    assert_eq!([ours.likes(1), other.likes(1)], ["5", "0"]);
}

#[test]
fn a_copy_is_served_only_while_it_has_everything() {
    let site = Site::start();
    site.like(1, 1);
    site.drain();
    let (stale, promoted) = (copy_of(&site.db), copy_of(&site.db));
    site.like(1, 2);
    let moved = config(&site.redis, &promoted);
    moved.drain();
    assert_eq!(moved.cli("status --json").json()["flushes_lost"], serde_json::json!([]));
    site.like(1, 4);
    assert_refused(&config(&site.redis, &stale), &stale, &promoted);
    // So is the former primary, should it come back.
    site.config(PROBLEMS).cli("drain").exits(2);
    moved.drain();
    assert_eq!([promoted.likes(1), stale.likes(1), site.db.likes(1)], ["7", "1", "1"]);
}

#[test]
fn of_a_copy_and_its_original_that_both_run_only_one_goes_on() {
    let site = Site::start();
    site.drain();
    let copy = copy_of(&site.db);
    let slow = format!("interval = '1h'\n{PROBLEMS}");
    let loser = Config::new(&site.redis.url(), &copy.url(), &slow).start();
    let _winner = site.config(PROBLEMS).start();
    site.like(1, 5);
    until(|| loser.get("/readyz").contains("503"));
    (2..50).for_each(|id| _ = site.like(id, 1));
    site.redis.await_clean();
    assert_eq!(site.db.run("SELECT SUM(like_count) FROM problems"), "53");
}

#[test]
fn a_database_that_goes_back_in_time_is_served_loudly() {
    for is_running in [true, false] {
        let site = Site::start();
        site.like(1, 1);
        site.drain();
        let backup = copy_of(&site.db);
        let syncer = Some(site.serve(PROBLEMS));
        site.like(1, 2);
        site.redis.await_clean();
        assert_eq!(site.read(1), "3");

        let syncer = syncer.filter(|_| is_running);
        restore(&backup, &site.db);
        // Its flush must not cover up the loss.
        site.like(2, 1);
        let config = site.config(PROBLEMS);
        let syncer = syncer.unwrap_or_else(|| config.start());
        eventually("1", || site.db.likes(2));
        eventually("1", || site.read(1));
        eventually(1.0, || syncer.metric("flushes_lost"));
        syncer.await_log("were lost");
        assert_eq!(syncer.log().matches("were lost").count(), 1, "{}", syncer.log());
        assert_has(config.cli("status").exits(0), "flushes of the model problems were lost");
        until(|| syncer.get("/readyz").contains("200"));

        config.cli("bind problems").exits(0);
        eventually(0.0, || syncer.metric("flushes_lost"));
        assert!(!config.cli("status").exits(0).contains("were lost"));
    }
}

#[test]
fn bind_moves_a_model_and_the_former_syncer_stands_back() {
    let site = Site::start();
    let new = Database::start().with_problems(100);
    new.run("UPDATE problems SET like_count = 100");
    let former = site.serve(PROBLEMS);
    assert_eq!(site.read(1), "0");
    let config = config(&site.redis, &new);
    assert_has(config.cli("bind porblems").exits(2), "not in the config");
    assert_has(config.cli("bind problems").exits(0), &site.db.database);
    assert_eq!(site.like(1, 5), "nil");
    until(|| former.get("/readyz").contains("503"));
    former.await_log(&new.database);
    let _syncer = config.start();
    eventually("105", || site.read(1));
    eventually("105", || new.likes(1));
    assert_eq!(site.db.likes(1), "0");

    site.config(PROBLEMS).cli("bind problems").exits(0);
    site.like(1, 1);
    eventually("1", || site.db.likes(1));
    until(|| former.get("/readyz").contains("200"));
}

#[test]
fn another_applications_models_are_left_alone() {
    let site = Site::start();
    let shop = Database::start().with_problems(1);
    let carts = "[models.carts]\ntable = 'problems'\ncolumns = ['like_count']";
    let theirs = Config::new(&site.redis.url(), &shop.url(), carts);
    theirs.drain();
    site.redis.incr("{carts:1}:like_count", 3);
    site.like(1, 1);

    let config = site.config(PROBLEMS);
    config.drain();
    let status = config.cli("status").exits(0);
    assert!(status.contains(&shop.database) && !status.contains("typo"), "{status}");
    let cut_off = Config::new(&site.redis.url(), &site.db.url_via(free_port()), PROBLEMS);
    assert!(!cut_off.cli("status").exits(3).contains("typo"));
    assert_has(config.cli("rejects import carts").exits(2), &shop.database);
    theirs.drain();
    assert_eq!([shop.likes(1), site.db.rejects()], ["3", ""]);
}

#[test]
fn after_bind_neither_the_former_database_nor_an_old_copy_is_served() {
    let site = Site::start();
    site.drain();
    let (lagging, old) = (copy_of(&site.db), copy_of(&site.db));
    site.like(1, 1);
    site.drain();
    let promoted = config(&site.redis, &lagging);
    promoted.cli("bind problems").exits(0);
    site.like(1, 2);
    assert_refused(&site.config(PROBLEMS), &site.db, &lagging);
    let other_models = Config::new(
        &site.redis.url(),
        &old.url(),
        &PROBLEMS.replace("problems]", "others]\ntable = 'problems'"),
    );
    assert_has(other_models.cli("rejects import problems").exits(2), &lagging.database);
    promoted.drain();
    assert_eq!(lagging.likes(1), "2");
}

#[test]
fn a_copy_that_has_missed_only_a_sweep_is_refused() {
    let site = Site::start();
    site.db.create_coupons();
    let syncer = site.config(COUPONS).start();
    let copy = copy_of(&site.db);
    copy.create_coupons();
    let staging = Config::new(&site.redis.url(), &copy.url(), COUPONS);
    staging.cli("status").exits(0);
    site.set_deadline(1, 1);
    eventually(2, || staging.cli("status").code);
    drop(syncer);
    assert_has(staging.cli("run").exits(2), "lacks later");
}

#[test]
fn cached_values_are_forgotten_after_a_restore_also_if_redis_refuses_at_first() {
    let site = Site::start();
    site.drain();
    let backup = copy_of(&site.db);
    site.redis.run(&format!("COUNTER.SEED {} 0", likes(1)));
    site.like(1, 5);
    site.drain();
    restore(&backup, &site.db);
    site.redis.ok("CONFIG SET min-replicas-to-write 1");
    let syncer = site.config(PROBLEMS).spawn("run");
    syncer.await_log("NOREPLICAS");
    site.redis.ok("CONFIG SET min-replicas-to-write 0");
    eventually("0", || site.read(1));
}

#[test]
fn a_database_that_was_replaced_by_a_dump_of_another_is_told_so() {
    let site = Site::start();
    let production = Database::start().with_problems(1);
    config(&site.redis, &production).cli("drain --prefix live:").exits(0);
    site.drain();
    restore(&production, &site.db);
    assert_has(site.config(PROBLEMS).cli("drain").exits(2), "Another has taken its place");
}
