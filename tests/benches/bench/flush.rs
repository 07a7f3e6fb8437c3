//! The cost of getting deltas into MySQL.

use counter_tests::harness::{Database, Redis};
use itertools::Itertools;

use crate::chart::Chart;
use crate::tools::*;

const DIRTY: usize = 200_000;
const BATCH: usize = 2_000;
/// A row per commit is too slow to do them all, so its rate comes from this many.
const SAMPLE: usize = 5_000;

/// Half of the deltas are 1, a quarter 2, and so on.
fn deltas(seed: u64) -> Vec<(u64, u64)> {
    let mut random = fastrand::Rng::with_seed(seed);
    let rows = shuffled(ROWS, seed).into_iter().take(DIRTY);
    rows.map(|row| (row, 1 + u64::from(random.u8(..).trailing_zeros()))).collect()
}

/// The fastest form that we know: a CASE arm per distinct delta, the commonest as ELSE.
fn bare_update(batch: &[(u64, u64)]) -> String {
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
        "UPDATE problems SET like_count = like_count + CASE {arms} ELSE 1 END WHERE id IN ({})",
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
    let rates: Rounds<3> = interleaved(9, |contender| {
        seed += 1;
        let mut deltas = deltas(seed);
        let before = total(db);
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
        assert_eq!(total(db) - before, deltas.iter().map(|(_, delta)| delta).sum::<u64>());
        deltas.len() as f64 / time
    });
    let bars = ["bare batched UPDATE", "counter-syncer drain", "a row per commit"]
        .into_iter()
        .zip(rates.medians())
        .collect_vec();
    bars.iter().for_each(|(name, rate)| show(name, *rate, "rows/s"));
    report.target("drain, share of the bare batched UPDATE's speed", rates.ratio(1, 0), 0.6, 1.0);
    report.target("drain, times the speed of a row per commit", rates.ratio(1, 2), 30.0, 60.0);
    report.charts.push(Chart { title: "Thousand rows flushed per second", bars });
}
