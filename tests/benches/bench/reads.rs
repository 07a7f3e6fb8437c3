//! The cost of a read.

use counter_tests::harness::{Database, Redis, either, eventually, on_postgres};
use itertools::{Either, Itertools};
use sqlx::{Connection, MySqlConnection, PgConnection};

use crate::tools::*;

/// One thread and a prepared statement: the quickest that an application gets its rows.
struct Direct {
    runtime: tokio::runtime::Runtime,
    connection: Either<MySqlConnection, PgConnection>,
    query: String,
}

impl Direct {
    fn new(db: &Database, rows: usize) -> Self {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let connection = match on_postgres() {
            true => Either::Right(runtime.block_on(PgConnection::connect(&db.url())).unwrap()),
            false => Either::Left(runtime.block_on(MySqlConnection::connect(&db.url())).unwrap()),
        };
        let parameters = (1..=rows).map(|at| either("?".into(), format!("${at}"))).join(",");
        let query = format!("SELECT id, like_count FROM problems WHERE id IN ({parameters})");
        Self { runtime, connection, query }
    }

    fn read(&mut self, rows: &[u64]) -> usize {
        macro_rules! fetch {
            ($connection:expr) => {{
                let query =
                    sqlx::query_as::<_, (i64, i64)>(sqlx::AssertSqlSafe(self.query.as_str()));
                let query =
                    rows.iter().fold(query, |query, row| query.bind((FIRST_ID + row) as i64));
                self.runtime.block_on(query.fetch_all($connection)).unwrap().len()
            }};
        }
        match &mut self.connection {
            Either::Left(mysql) => fetch!(mysql),
            Either::Right(postgres) => fetch!(postgres),
        }
    }
}

/// The median latencies of one SELECT, and of one read of as many cold counters.
fn cold_reads(db: &Database, command: &str, size: usize, per_round: usize) -> Rounds<2> {
    let redis = Redis::start();
    let _syncer = config(&redis, db).start();
    eventually("1", || redis.info("blocked_clients"));
    let (mut direct, mut connection) = (Direct::new(db, size), redis.connect());
    let rows = shuffled(ROWS, 1);
    let mut pages = rows.chunks(size);
    let latencies = interleaved(21, |contender| {
        let one = |rows: &[u64]| {
            let get = redis::cmd(command).arg(rows.iter().copied().map(key).collect_vec()).clone();
            seconds(|| {
                let found = match contender {
                    0 => direct.read(rows),
                    _ if size == 1 => {
                        get.query::<Option<i64>>(&mut connection.0).unwrap().iter().len()
                    }
                    _ => get.query::<Vec<i64>>(&mut connection.0).unwrap().len(),
                };
                assert_eq!(found, size);
            })
        };
        quantile(&pages.by_ref().take(per_round).map(one).collect_vec(), 0.5)
    });
    let [select, get] = latencies.medians();
    show(&format!("direct SELECT of {size}"), select * 1e6, "us");
    show(&format!("cold {command} of {size}"), get * 1e6, "us");
    latencies
}

pub fn cold(db: &Database, report: &mut Report) {
    let latencies = cold_reads(db, "COUNTER.GET", 1, 500);
    report.headline("cold GET, times a direct SELECT's latency", latencies.ratio(1, 0));
}

pub fn page(db: &Database, report: &mut Report) {
    let latencies = cold_reads(db, "COUNTER.MGET", 50, 200);
    report.headline("cold page of 50, times one SELECT's latency", latencies.ratio(1, 0));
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
