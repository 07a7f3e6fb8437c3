//! The cost of an increment.

use counter_client::{Client, Key};
use counter_tests::harness::{Database, Redis, render};
use futures_util::future::join_all;

use crate::chart::Chart;
use crate::flush::row_update;
use crate::tools::*;

const KEYS: u64 = 10_000;
const DEPTH: usize = 100;
const ROUNDS: usize = 45;
const PASSES: usize = 10;
const CLIENT_ROUNDS: usize = 15;
const LUA: &str = "local value = redis.call('INCR', KEYS[1])
    redis.call('HSET', KEYS[2], KEYS[1], value)
    redis.call('INCR', KEYS[3])
    return value";

/// Server CPU seconds per increment: native, ours with a token and without, Lua, separate commands.
fn contend(redis: &Redis, db: &Database) -> Rounds<5> {
    let script = render(&redis.connect().call(&["SCRIPT", "LOAD", LUA]));
    let each = |replies, line: &dyn Fn(String) -> String| {
        Pipelines::new(
            shuffled(KEYS, 1).repeat(PASSES).into_iter().map(key).map(line),
            DEPTH,
            replies,
        )
    };
    // The baselines' keys are as long as ours.
    let named = |key: &str, letter: &str| key.replacen('p', letter, 1);
    let mut contenders = [
        each(1, &|key| format!("INCR {}", named(&key, "n"))),
        each(1, &|key| format!("COUNTER.INCR {key} 1 ID {TOKEN}")),
        each(1, &|key| format!("COUNTER.INCR {key}")),
        each(1, &|key| {
            format!("EVALSHA {script} 3 {} dirty {}", named(&key, "v"), named(&key, "r"))
        }),
        each(3, &|key| {
            format!("INCR {0}\nHSET dirty {0} 1\nINCR {1}", named(&key, "v"), named(&key, "r"))
        }),
    ];
    each(1, &|key| format!("COUNTER.SEED {key} 0")).send(redis, 1);
    let before = total(db);
    let costs = interleaved(ROUNDS, |at| {
        contenders[at].renew_tokens();
        cpu_of(redis.process.id(), || contenders[at].send(redis, 1)) / (PASSES as u64 * KEYS) as f64
    });
    config(redis, db).drain();
    assert_eq!(total(db) - before, (2 * ROUNDS * PASSES) as u64 * KEYS);
    assert_eq!(redis.run(&format!("GET {}", named(&key(0), "n"))), (ROUNDS * PASSES).to_string());
    costs
}

pub fn run(db: &Database, report: &mut Report) {
    let names = [
        "native INCR",
        "COUNTER.INCR with a token",
        "COUNTER.INCR",
        "Lua: INCR, HSET, INCR",
        "three client commands",
    ];
    let alone = contend(&Redis::start(), db);
    let primary = Redis::with(
        "appendonly yes\nauto-aof-rewrite-percentage 0\nclient-output-buffer-limit replica 0 0 0",
    );
    let _replica = primary.replica();
    let durable = contend(&primary, db);
    for (setting, costs) in [("", &alone), (", with a replica and AOF", &durable)] {
        names.iter().zip(costs.medians()).for_each(|(name, cost)| {
            show(&format!("{name}{setting}"), cost * 1e9, "ns of server CPU")
        });
    }

    let (mut sql, before) = (db.connect(), total(db));

    let [direct] = interleaved(3, |_| {
        cpu_of(db.process_id(), || (0..2_000).for_each(|row| _ = sql.run(&row_update(row, 1))))
            / 2_000.0
    })
    .medians();
    assert_eq!(total(db) - before, 6_000);
    show("a database UPDATE per increment", direct * 1e9, "ns of server CPU");

    for at in [1, 2] {
        report
            .headline(&format!("{}, share of native INCR's speed", names[at]), alone.ratio(0, at));
        report.headline("  times the Lua script's speed", alone.ratio(3, at));
        report.headline("  with a replica and AOF, share of native", durable.ratio(0, at));
    }
    let bars = names
        .into_iter()
        .zip(alone.medians())
        .chain([("a database UPDATE each", direct)])
        .map(|(name, cost)| (name, 1.0 / cost));
    report.charts.push(Chart {
        title: "Thousand increments per second of server CPU",
        bars: bars.collect(),
    });
}

pub fn client(db: &Database, _: &mut Report) {
    let redis = Redis::start();
    let keys: Vec<Key> = (0..KEYS).map(|counter| key(counter).parse().unwrap()).collect();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let ours = runtime.block_on(Client::connect(&redis.url())).unwrap();
    let raw = runtime
        .block_on(redis::Client::open(redis.url()).unwrap().get_multiplexed_async_connection())
        .unwrap();
    let before = total(db);
    for tasks in [1, 50] {
        let task = async |contender: usize, keys: &[Key]| {
            let mut raw = raw.clone();
            for key in keys {
                match contender {
                    0 => redis::cmd("COUNTER.INCR")
                        .arg(key.as_bytes())
                        .arg(1)
                        .exec_async(&mut raw)
                        .await
                        .unwrap(),
                    _ => ours.count(key, 1).await.unwrap(),
                }
            }
        };
        let all = |contender| {
            join_all(keys.chunks(keys.len() / tasks).map(move |keys| task(contender, keys)))
        };
        let rates = interleaved(CLIENT_ROUNDS, |contender| {
            KEYS as f64 / seconds(|| _ = runtime.block_on(all(contender)))
        });
        let [raw, ours] = rates.medians();
        show(&format!("redis-rs, {tasks} tasks"), raw, "increments/s");
        show(
            &format!("counter-client, {tasks} tasks"),
            ours,
            &format!("increments/s, {:.2} of redis-rs", rates.ratio(1, 0)),
        );
    }
    config(&redis, db).drain();
    assert_eq!(total(db) - before, 4 * CLIENT_ROUNDS as u64 * KEYS);
}
