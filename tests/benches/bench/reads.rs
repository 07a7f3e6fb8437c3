//! The cost of a read.

use counter_tests::harness::{Database, Redis, eventually};
use itertools::Itertools;
use sqlx::{Connection, MySqlConnection};

use crate::tools::*;

pub fn cold(db: &Database, report: &mut Report) {
    let redis = Redis::start();
    let _syncer = config(&redis, db).start();
    eventually("1", || redis.info("blocked_clients"));
    // One thread and a prepared statement: the quickest that an application gets a row.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let mut sql = runtime.block_on(MySqlConnection::connect(&db.url())).unwrap();
    let (mut connection, mut rows) = (redis.connect(), shuffled(ROWS, 1).into_iter());
    let latencies = interleaved(21, |contender| {
        let one = |row: u64| {
            let query = sqlx::query_scalar("SELECT like_count FROM problems WHERE id = ?")
                .bind(FIRST_ID + row);
            let get = redis::cmd("COUNTER.GET").arg(key(row)).clone();
            seconds(|| {
                let _: i64 = match contender {
                    0 => runtime.block_on(query.fetch_one(&mut sql)).unwrap(),
                    _ => get.query(&mut connection.0).unwrap(),
                };
            })
        };
        quantile(&rows.by_ref().take(500).map(one).collect_vec(), 0.5)
    });
    let [select, get] = latencies.medians();
    show("direct SELECT", select * 1e6, "us");
    show("cold COUNTER.GET", get * 1e6, "us");
    report.target("cold GET, times a direct SELECT's latency", latencies.ratio(1, 0), 4.0, 2.0);
}

pub fn warm(_: &Database, _: &mut Report) {
    let redis = Redis::start();
    let keys = shuffled(10_000, 1).into_iter().map(key).collect_vec();
    let plain = keys.iter().map(|key| key.replacen('p', "n", 1)).collect_vec();
    let set = keys
        .iter()
        .zip(&plain)
        .map(|(key, plain)| format!("COUNTER.SEED {key} 41\nCOUNTER.INCR {key}\nSET {plain} 42"));
    Pipelines::new(set, 100, 3).send(&redis, 1);
    let pages = |name: &str, keys: &[String], lines| {
        Pipelines::new(keys.chunks(100).map(|page| format!("{name} {}", page.join(" "))), 1, lines)
    };
    let contenders = [pages("MGET", &plain, 201), pages("COUNTER.MGET", &keys, 101)];
    let costs = interleaved(15, |at| {
        cpu_of(redis.process.id(), || contenders[at].send(&redis, 20)) / 2_000.0
    });
    let [native, ours] = costs.medians();
    show("native MGET of 100", native * 1e6, "us of server CPU");
    show(
        "COUNTER.MGET of 100",
        ours * 1e6,
        &format!("us of server CPU, {:.2} of native's speed", costs.ratio(0, 1)),
    );
}
