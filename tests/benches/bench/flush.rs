//! The cost of getting deltas into database.

use counter_tests::harness::{Config, Database, Redis, on_postgres};
use itertools::Itertools;

use crate::chart::Chart;
use crate::tools::*;

const DIRTY: usize = 200_000;
pub const BATCH: usize = 2_000;
/// A row per commit is too slow to do them all, so its rate comes from this many.
const SAMPLE: usize = 1_000;

/// Half of the deltas are 1, a quarter 2, and so on.
fn deltas(seed: u64) -> Vec<(u64, u64)> {
    let mut random = fastrand::Rng::with_seed(seed);
    let rows = shuffled(ROWS, seed).into_iter().take(DIRTY);
    rows.map(|row| (row, 1 + u64::from(random.u8(..).trailing_zeros()))).collect()
}

/// The fastest form that we know. In PostgreSQL that is a join with arrays. In MySQL it is a CASE arm
/// per distinct delta, with the commonest as ELSE.
pub fn bare_update(batch: &[(u64, u64)]) -> String {
    if on_postgres() {
        let ids = batch.iter().sorted().map(|(row, _)| FIRST_ID + row).join(",");
        let deltas = batch.iter().sorted().map(|(_, delta)| delta).join(",");
        return format!(
            "UPDATE problems SET like_count = like_count + delta FROM unnest((SELECT '{{{ids}}}'::bigint[]), \
             (SELECT '{{{deltas}}}'::bigint[])) AS batch (row_id, delta) WHERE id = row_id"
        );
    }
    let ids = |wanted: &dyn Fn(u64) -> bool| {
        batch
            .iter()
            .filter(|(_, delta)| wanted(*delta))
            .map(|(row, _)| FIRST_ID + row)
            .sorted()
            .join(",")
    };
    let rarer = batch.iter().map(|(_, delta)| *delta).filter(|delta| *delta > 1).sorted().dedup();
    let arms =
        rarer.map(|delta| format!("WHEN id IN ({}) THEN {delta}", ids(&|d| d == delta))).join(" ");
    format!(
        "UPDATE problems SET like_count = like_count + CASE WHEN false THEN 0 {arms} ELSE 1 END WHERE id IN ({})",
        ids(&|_| true)
    )
}

pub fn row_update(row: u64, delta: u64) -> String {
    format!("UPDATE problems SET like_count = like_count + {delta} WHERE id = {}", FIRST_ID + row)
}

pub fn run(db: &Database, report: &mut Report) {
    let redis = Redis::start();
    let (config, mut sql, mut seed) = (config(&redis, db), db.connect(), 0);
    config.drain();
    let mut costs = Rounds::<3>::new();
    let rates: Rounds<3> = interleaved(7, |contender| {
        seed += 1;
        let mut deltas = deltas(seed);
        let (before, used) = (total(db), database_cpu(db));
        let mut statements = |statements: Vec<String>| {
            seconds(|| statements.iter().for_each(|statement| _ = sql.run(statement)))
        };
        let time = match contender {
            0 => statements(deltas.chunks(BATCH).map(bare_update).collect()),
            1 => {
                Pipelines::new(
                    deltas.iter().map(|(row, delta)| format!("COUNTER.INCR {} {delta}", key(*row))),
                    1_000,
                    1,
                )
                .send(&redis, 1);
                seconds(|| config.drain())
            }
            _ => {
                deltas.truncate(SAMPLE);
                statements(deltas.iter().map(|(row, delta)| row_update(*row, *delta)).collect())
            }
        };
        costs.0[contender].push((database_cpu(db) - used) / deltas.len() as f64);
        assert_eq!(total(db) - before, deltas.iter().map(|(_, delta)| delta).sum::<u64>());
        deltas.len() as f64 / time
    });
    let bars = ["bare batched UPDATE", "counter-syncer drain", "a row per commit"]
        .into_iter()
        .zip(rates.medians())
        .collect_vec();
    for ((name, rate), cost) in bars.iter().zip(costs.medians()) {
        show(name, *rate, &format!("rows/s, {:.1} us of database CPU each", cost * 1e6));
    }
    report.headline("database CPU per flushed row, times the bare UPDATE's", costs.ratio(1, 0));
    report.headline("drain, share of the bare batched UPDATE's speed", rates.ratio(1, 0));
    report.headline("drain, times the speed of a row per commit", rates.ratio(1, 2));
    report.charts.push(Chart { title: "Thousand rows flushed per second", bars });
}

/// Midnight in a table with a row per day: every row is missing, and then none is.
pub fn inserts(db: &Database, report: &mut Report) {
    const NEW_ROWS: usize = 100_000;
    db.run(
        "CREATE TABLE daily (id BIGINT AUTO_INCREMENT PRIMARY KEY, post BIGINT NOT NULL, day DATE NOT NULL,
           views BIGINT NOT NULL, UNIQUE (day, post))",
    );
    let redis = Redis::start();
    let model = "lease = '30s'\n[models.daily]\ncolumns = ['views']\nid = ['post', 'day']\non_missing_row = 'insert'";
    let (config, mut rates) = (Config::new(&redis.url(), &db.url(), model), Rounds::<2>::new());
    for day in 1..=3 {
        let posts = shuffled(ROWS, day).into_iter().take(NEW_ROWS);
        let increments =
            posts.map(|post| format!("COUNTER.INCR {{daily:{post},2030-01-0{day}}}:views"));
        let increments = Pipelines::new(increments, 1_000, 1);
        for rates in &mut rates.0 {
            increments.send(&redis, 1);
            rates.push(NEW_ROWS as f64 / seconds(|| config.drain()));
        }
    }
    let rows =
        db.run("SELECT COUNT(*), MAX(id), MIN(views), MAX(views) FROM daily; DROP TABLE daily");
    assert_eq!(rows, format!("{0} {0} 2 2", 3 * NEW_ROWS));
    let [inserted, updated] = rates.medians();
    show("rows that are missing", inserted, "rows/s");
    show("the same rows once they exist", updated, "rows/s");
    report.headline("inserts, share of the speed of updates", rates.ratio(0, 1));
}
