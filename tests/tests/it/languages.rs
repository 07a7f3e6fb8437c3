//! The clients of all languages, and their fakes, through one scenario.
//!
//! Runs on: the system's servers.

use std::time::{Duration, Instant};

use counter_tests::harness::*;
use itertools::Itertools;
use serde_json::{Value, json};

const PREFIX: &str = "shop:";
const HITS: &str = "[models.hits]\ncolumns = ['n']\non_missing_row = 'insert'\n";
/// Time-outs in seconds: one that no busy machine reaches, and one for the calls that are to fail.
const PATIENT: u64 = 40;
const HASTY: u64 = 1;

fn on_likes(method: &str, id: impl Into<Value>, amount: i64, named: Value) -> Value {
    json!([method, ["problems", id.into(), "like_count", amount], named])
}

fn like(id: impl Into<Value>) -> Value {
    on_likes("incr", id, 1, json!({}))
}

fn get(id: u64) -> Value {
    json!(["get", ["problems", id, "like_count"], {}])
}

fn page(ids: &[u64]) -> Value {
    json!(["page", ["problems", ids, "like_count"], {}])
}

#[track_caller]
fn assert_error(answer: Value, start: &str) {
    assert!(answer.as_str().is_some_and(|text| text.starts_with(start)), "{answer} is not {start}");
}

/// What holds with no fault, for a fake too. The columns are 0, and there is no row 999.
fn everyday(driver: &mut Driver, client: &str) {
    // A busy machine may take several tries to load a page.
    let zeros = json!([0, null, 0, 0, 0, 0]);
    eventually(zeros, || driver.call(page(&[1, 999, 2, 3, 4, 1])));
    assert_eq!(driver.call(page(&[])), json!([]));
    assert_eq!(driver.call(on_likes("incr", 1, 5, json!({}))), 5);
    assert_eq!(driver.call(on_likes("incr", 1, -7, json!({}))), -2);
    assert_eq!(driver.call(on_likes("count", 1, 12, json!({}))), Value::Null);
    assert_eq!(driver.call_all([get(1), get(999)]), json!([10, null]));

    let retried = on_likes("incr", 2, 3, json!({"token": "request-7"}));
    assert_eq!(driver.call_all([retried.clone(), retried]), json!([3, 3]));
    for _ in 0..2 {
        assert_eq!(driver.call(on_likes("set", 2, 20, json!({"token": "reset-1"}))), 3);
    }
    assert_eq!(driver.call(on_likes("set", 3, 2, json!({}))), 0);
    let sale = on_likes("incr_within", 3, -1, json!({"min": 0}));
    let sold = driver.call_all(vec![sale; 5]);
    let sold = sold.as_array().unwrap().iter().map(Value::to_string).sorted().join(" ");
    assert_eq!(sold, "false false false true true");
    assert_eq!(driver.call(on_likes("incr_within", 3, 6, json!({"min": 0, "max": 5}))), false);
    assert_eq!(driver.call(on_likes("incr_within", 3, 5, json!({"max": 5}))), true);
    assert_error(
        driver.call(on_likes("incr_within", 999, 1, json!({"max": 5}))),
        "not counted: NOROW",
    );
    assert_error(driver.call(on_likes("set", 999, 1, json!({}))), "not counted: NOROW");
    assert_eq!(driver.call(page(&[3, 2, 1])), json!([5, 20, 10]));

    let hit = json!(["hits", ["/é,b\\", "2026-12-20"], "n"]);
    eventually(0, || driver.call(json!(["get", hit, {}])));
    assert_eq!(driver.call(json!(["incr", [hit[0], hit[1], hit[2], 4], {}])), 4);
    assert_error(driver.call(json!(["incr", ["problems", 1, "like count", 1], {}])), "invalid: ");
    for id in [json!("1}:view_count"), json!(""), json!("x".repeat(1_025))] {
        assert_error(driver.call(like(id)), "invalid: ");
    }
    // In Rust the types rule these out, and a key is a type of its own.
    if client != "rust" {
        let key = json!(["key", ["pages", ["a,b"], "n"], {}]);
        assert_eq!(driver.call(key), json!(format!("{PREFIX}{{pages:a,b}}:n")));
        // The check of Ruby's signatures would refuse them first.
        for id in [json!(null), json!([1, null]), json!(1.5), json!(true)] {
            if !client.starts_with("old/ruby") {
                assert_error(driver.call(like(id)), "invalid: ");
            }
        }
    }
}

fn with_a_fake(client: &str) {
    let mut driver = Driver::start(client, "fake", 0, PREFIX);
    driver.call(json!(["delete_row", ["problems", 999], {}]));
    everyday(&mut driver, client);
    driver.call(json!(["set_down", [true], {}]));
    for call in [like(1), get(1)] {
        assert_error(driver.call(call), "not counted: DOWN");
    }
    assert_eq!(driver.call(page(&[1, 2])), json!([null, null]));
    driver.call(json!(["set_down", [false], {}]));
    assert_eq!(driver.call(get(1)), 10);
}

/// An application, its servers, and one row whose node meets every fault.
struct Scenario {
    driver: Driver,
    redis: Deployment,
    db: Database,
    config: Config,
    row: u64,
    /// How often that row has been liked.
    likes: i64,
}

impl Scenario {
    fn start(client: &str, topology: &str) -> Self {
        let acl = documented_acl(workspace()).replace('~', &format!("~{PREFIX}"));
        let (redis, db) = (Deployment::start(topology, &acl), Database::start().with_problems(99));
        db.run("CREATE TABLE hits (page VARCHAR(50), day DATE, n INT, PRIMARY KEY (page, day))");
        let config =
            Config::new(&redis.url(), &db.url(), &format!("prefix = '{PREFIX}'\n{PROBLEMS}{HITS}"));
        let mut driver = Driver::start(client, topology, redis.entrance(), PREFIX);
        driver.limit(PATIENT);
        let mut scenario = Self { driver, redis, db, config, row: 0, likes: 0 };
        scenario.row = scenario.row_on(0);
        scenario
    }

    /// A row that only the faults use, of the cluster's primary at that position.
    fn row_on(&self, node: usize) -> u64 {
        let is_there = |id: &u64| self.redis.cluster().is_none_or(|c| c.owner(&likes(id)) == node);
        (50..).find(is_there).unwrap()
    }

    fn sum_of(&self, field: &str) -> u64 {
        self.redis.nodes().iter().map(|node| node.number(field)).sum()
    }

    /// Likes the row, which must succeed, and then waits until the count is seen.
    #[track_caller]
    fn like(&mut self) {
        let answer = self.driver.call(like(self.row));
        self.was_liked(answer);
    }

    #[track_caller]
    fn was_liked(&mut self, answer: Value) {
        assert!(!answer.is_string(), "{answer}");
        self.likes += 1;
        self.await_count();
    }

    #[track_caller]
    fn await_count(&mut self) {
        eventually(self.likes, || self.driver.call(get(self.row)));
    }

    /// Makes a call that must give up. Any library would wait for longer, or for ever.
    #[track_caller]
    fn call_in_vain(&mut self, call: Value) -> Value {
        let start = Instant::now();
        let answer = self.driver.call(call);
        assert!(
            start.elapsed() < Duration::from_secs(HASTY + 4),
            "{answer} took {:?}",
            start.elapsed()
        );
        answer
    }

    fn without_a_syncer(&mut self) -> Syncer {
        assert_eq!(self.driver.call_all((21..=40).map(like)), json!(vec![Value::Null; 20]));
        assert_eq!(self.driver.call(page(&[21, 22])), json!([null, null]));
        self.redis.replicate();
        let tokens = self.redis.primary().number("counter_tokens");
        assert_eq!(self.driver.call(on_likes("count", self.row, 1, json!({}))), Value::Null);
        assert_eq!(self.redis.primary().number("counter_tokens"), tokens);

        // A bounded increment waits until its counter is loaded.
        let loads = self.sum_of("counter_total_loads");
        self.driver.begin([on_likes("incr_within", self.row, 1, json!({"max": 2}))]);
        until(|| self.sum_of("counter_total_loads") > loads);
        let syncer = self.config.start();
        assert_eq!(self.driver.results(), json!([true]));
        self.likes = 2;
        syncer
    }

    fn with_refusals(&mut self) {
        self.redis.primary().ok("CONFIG SET counter.max-tokens 1");
        assert_error(self.driver.call(like(self.row)), "not counted: LIMIT");
        self.redis.primary().ok("CONFIG SET counter.max-tokens 1000");
        self.await_count();
    }

    fn with_lost_replies(&mut self) {
        let bounded = on_likes("incr_within", self.row, 1, json!({"max": self.likes + 2}));
        for call in [like(self.row), bounded] {
            self.redis.proxies[0].arm("COUNTER.INCR", Fault::LoseReply, 3);
            let answer = self.driver.call(call);
            assert_eq!(self.redis.proxies[0].hits(), 3);
            assert_ne!(answer, false);
            self.was_liked(answer);
        }
        // Without a token it is not sent again, by the library either.
        self.redis.proxies[0].arm("COUNTER.INCR", Fault::LoseReply, 1);
        assert_eq!(self.driver.call(on_likes("count", self.row, 1, json!({}))), "unknown: ");
        self.was_liked(Value::Null);

        // A refusal that follows a lost reply must not pass for "not counted".
        self.driver.limit(HASTY + 2);
        self.await_count();
        self.redis.proxies[0].arm("COUNTER.INCR", Fault::LoseReply, usize::MAX);
        self.driver.begin([like(self.row)]);
        let key = format!("{PREFIX}{}", likes(self.row));
        eventually((self.likes + 1).to_string(), || {
            self.redis.primary().counter(&key)["value"].clone()
        });
        self.redis.primary().ok("ACL SETUSER app -counter.incr");
        self.redis.proxies[0].resume();
        assert_error(self.driver.results()[0].take(), "unknown: ");
        self.redis.primary().ok("ACL SETUSER app +counter.incr");
        self.driver.limit(PATIENT);
        self.was_liked(Value::Null);
    }

    fn with_a_frozen_primary(&mut self) {
        let elsewhere = self.row_on(1);
        self.driver.limit(HASTY);
        self.await_count();
        eventually(0, || self.driver.call(get(elsewhere)).as_i64().map_or(1, |_| 0));
        self.redis.primary().process.freeze();
        let in_doubt = self.call_in_vain(like(self.row));
        // A client that must connect first knows that it has sent nothing.
        let text = in_doubt.as_str().unwrap();
        let token = text.strip_prefix("unknown: ");
        assert!(token.is_some() || text.starts_with("not counted: UNAVAILABLE"), "{text}");
        for call in [like(self.row), on_likes("count", self.row, 1, json!({})), get(self.row)] {
            assert_error(self.call_in_vain(call), "not counted: DOWN");
        }
        assert_eq!(self.call_in_vain(page(&[self.row])), json!([null]));
        if self.redis.cluster().is_some() {
            eventually(json!([null, 0]), || self.driver.call(page(&[self.row, elsewhere])));
        }

        // The same client finds Redis again by itself, and the error's token settles the doubt.
        self.redis.primary().process.thaw();
        let again = on_likes("incr", self.row, 1, json!({"token": token.unwrap_or("new")}));
        until(|| !self.driver.call(again.clone()).is_string());
        self.driver.limit(PATIENT);
        self.was_liked(Value::Null);
    }

    /// Nothing that a library has queued may count afterwards.
    fn with_no_connection(&mut self) {
        self.driver.limit(HASTY);
        self.await_count();
        self.redis.proxies[0].refuse(true);
        // This read finds that its connection has ended, so the write is never on one.
        assert_eq!(self.call_in_vain(page(&[self.row])), json!([null]));
        assert_error(self.call_in_vain(like(self.row)), "not counted: ");
        self.redis.proxies[0].refuse(false);
        self.await_count();
        self.driver.limit(PATIENT);
        self.like();
    }

    fn with_a_moving_slot(&mut self) {
        let Some(cluster) = self.redis.cluster() else { return };
        let (key, from) = (format!("{PREFIX}{}", likes(4)), cluster.owner(&likes(4)));
        let (slot, to) = (slot_of(key.as_bytes()), if from == 1 { 2 } else { 1 });
        cluster.open_slot(slot, from, to);
        cluster.migrate_key(&key, from, to);
        for (count, is_moved) in [(2, false), (4, true)] {
            if is_moved {
                cluster.move_slots(&[slot], from, to);
            }
            assert_eq!(self.driver.call(on_likes("count", 4, 1, json!({}))), Value::Null);
            assert!(!self.driver.call(like(4)).is_string());
            eventually(json!([count, 10, 20]), || self.driver.call(page(&[4, 1, 2])));
        }
        cluster.await_agreement();
    }

    fn with_a_killed_primary(&mut self) {
        self.redis.primary().await_clean();
        self.redis.replicate();
        self.redis.primary().process.kill();
        self.driver.begin([like(self.row)]);
        self.redis.fail_over(false);
        let answer = self.driver.results()[0].take();
        self.was_liked(answer);
        self.redis.revive();
    }

    /// Under Sentinel the former primary stays writable, so the client must leave it when it is retired.
    fn with_a_planned_failover(&mut self) {
        self.redis.replicate();
        self.redis.fail_over(true);
        let tokens = self.redis.primary().number("counter_tokens");
        until(|| {
            let answer = self.driver.call(like(self.row));
            assert!(!answer.is_string(), "{answer}");
            self.likes += 1;
            self.redis.primary().number("counter_tokens") > tokens
        });
        self.await_count();
    }
}

fn with_servers(client: &str, topology: &str) {
    let mut scenario = Scenario::start(client, topology);
    let _syncer = scenario.without_a_syncer();
    everyday(&mut scenario.driver, client);
    if client != "rust" {
        for which in 0..2 {
            assert_error(scenario.driver.call(json!(["wrong_client", [which], {}])), "invalid: ");
        }
    }
    scenario.with_refusals();
    scenario.with_lost_replies();
    scenario.with_a_frozen_primary();
    scenario.with_no_connection();
    scenario.with_a_moving_slot();
    scenario.with_a_killed_primary();
    if topology != "one" {
        scenario.with_a_planned_failover();
    }

    let Scenario { db, row, likes, .. } = &scenario;
    let moved = if topology == "cluster" { "4 4; " } else { "" };
    let twenty = (21..=40).map(|id| format!("{id} 1; ")).join("");
    eventually(format!("1 10; 2 20; 3 5; {moved}{twenty}{row} {likes}"), || {
        db.run("SELECT id, like_count FROM problems WHERE like_count <> 0 ORDER BY id")
    });
    assert_eq!(db.run("SELECT * FROM hits"), "/é,b\\ 2026-12-20 4");
    assert_eq!(db.rejects(), "");
}

macro_rules! scenarios {
    ($($test:ident: $client:literal on $($topology:ident)+;)*) => {$(
        mod $test {$(
            #[test]
            #[ignore = "needs make languages"]
            fn $topology() {
                match stringify!($topology) {
                    "fake" => super::with_a_fake($client),
                    topology => super::with_servers($client, topology),
                }
            }
        )+}
    )*};
}

scenarios! {
    rust: "rust" on one cluster sentinel;
    python_old: "old/python driver.py threads" on one cluster sentinel;
    python_new: "new/python driver.py threads" on fake one cluster sentinel;
    asyncio_old: "old/python driver.py asyncio" on one cluster sentinel;
    asyncio_new: "new/python driver.py asyncio" on fake one cluster sentinel;
    ioredis_old: "old/node driver.cjs ioredis" on one cluster sentinel;
    ioredis_new: "new/node driver.cjs ioredis" on fake one cluster sentinel;
    // node-redis has had Sentinel since version 5.
    node_redis_old: "old/node driver.cjs redis" on one cluster;
    node_redis_new: "new/node driver.cjs redis" on one cluster sentinel;
    go: "go" on fake one cluster sentinel;
    php_old: "old/php driver.php" on one cluster sentinel;
    php_new: "new/php driver.php" on fake one cluster sentinel;
    // redis-clustering needs version 5 of redis-rb.
    ruby_old: "old/ruby driver.rb" on one sentinel;
    ruby_new: "new/ruby driver.rb" on fake one cluster sentinel;
}
