//! Resetting a column of the whole table, while its counters are being incremented.

use std::time::Duration;

use counter_tests::harness::{Database, Process, Redis, while_repeating};

use crate::tools::*;

pub fn run(db: &Database, _: &mut Report) {
    const OLD: u64 = 1_000_000;
    db.run(&format!("UPDATE problems SET like_count = {OLD}"));
    let redis = Redis::start();
    let config = config(&redis, db);
    let _syncer = config.start();
    let (mut application, mut sent, mut peak) = (redis.connect(), 0, 0.0);
    let like = || {
        application
            .run_all((0..100).map(|_| format!("COUNTER.INCR {}", key(fastrand::u64(..ROWS)))));
        sent += 100;
        std::thread::sleep(Duration::from_millis(10));
    };
    let time = while_repeating([like], || {
        seconds(|| {
            let mut command = config.command("reset problems.like_count");
            let mut reset = Process::spawn(&mut command, &redis.path("reset.log"));
            while reset.exit().is_none() {
                peak = peak_megabytes(reset.id()).unwrap_or(peak);
                std::thread::sleep(Duration::from_millis(20));
            }
            assert!(reset.wait().success(), "{}", reset.log());
        })
    });
    redis.await_clean();
    assert_eq!(db.run(&format!("SELECT COUNT(*) FROM problems WHERE like_count >= {OLD}")), "0");
    show("reset of every row", time, "s");
    show("increments meanwhile", f64::from(sent) / time, "/s");
    show("its peak memory", peak, "MiB");
}
