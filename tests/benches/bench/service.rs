//! A running syncer, under a realistic load and under none.

use std::thread::sleep;
use std::time::{Duration, Instant};

use counter_tests::harness::{Database, Redis, eventually};

use crate::tools::*;

const SECONDS: u32 = 20;
const TICKS_PER_SECOND: u32 = 20;
const PER_SECOND: u32 = 100_000;

pub fn zipf(db: &Database, _: &mut Report) {
    let redis = Redis::start();
    let mut increments = zipf_rows().map(|row| format!("COUNTER.INCR {}", key(row)));
    let per_tick = (PER_SECOND / TICKS_PER_SECOND) as usize;
    let tick = |_| Pipelines::new(increments.by_ref().take(per_tick), 100, 1);
    let ticks: Vec<Pipelines> = (0..SECONDS * TICKS_PER_SECOND).map(tick).collect();

    let (before, syncer) = (total(db), config(&redis, db).start());
    let processes = [redis.process.id(), syncer.process.id(), db.process_id()];
    let (used, start, mut lags) = (processes.map(cpu), Instant::now(), Vec::new());
    for (tick, number) in ticks.iter().zip(1..) {
        tick.send(&redis, 1);
        lags.push(redis.number("counter_oldest_dirty_ms") as f64);
        sleep(
            (start + Duration::from_secs(1) * number / TICKS_PER_SECOND)
                .saturating_duration_since(Instant::now()),
        );
    }
    let (time, increments) = (start.elapsed().as_secs_f64(), f64::from(SECONDS * PER_SECOND));
    redis.await_clean();
    assert_eq!((total(db) - before) as f64, increments);
    show("load", increments / time, "increments/s");
    show("rows written per increment", syncer.metric("flush_rows_sum") / increments, "");
    show("age of the oldest delta, median", quantile(&lags, 0.5), "ms");
    show("age of the oldest delta, maximum", quantile(&lags, 1.0), "ms");
    for ((name, process), used) in ["Redis", "syncer", "MariaDB"].iter().zip(processes).zip(used) {
        show(name, (cpu(process) - used) / time, "cores");
    }
}

pub fn idle(db: &Database, _: &mut Report) {
    let redis = Redis::start();
    let syncer = config(&redis, db).start();
    eventually("1", || redis.info("blocked_clients"));
    let mut sql = db.connect();
    let mut counts = || {
        let queries: f64 = sql
            .run("SHOW GLOBAL STATUS LIKE 'Questions'")
            .rsplit(' ')
            .next()
            .unwrap()
            .parse()
            .unwrap();
        [queries, redis.number("total_commands_processed") as f64]
    };
    let before = counts();
    let used = cpu_of(syncer.process.id(), || sleep(Duration::from_secs(SECONDS.into())));
    show("syncer", used / f64::from(SECONDS) * 100.0, "% of a core");
    for ((name, after), before) in
        ["database queries", "Redis commands"].iter().zip(counts()).zip(before)
    {
        // Less the one that did the counting.
        show(name, (after - before - 1.0) / f64::from(SECONDS), "per second");
    }
}
