//! Recounting the whole table.

use std::time::Duration;

use counter_tests::harness::{Config, Database, Process, Redis};

use crate::tools::*;

pub fn run(db: &Database, _: &mut Report) {
    db.run(
        "UPDATE problems SET like_count = 2 - (id % 1000 = 0);
         CREATE TABLE likes (id INT AUTO_INCREMENT PRIMARY KEY, problem_id BIGINT);
         INSERT INTO likes (problem_id) SELECT id FROM problems UNION ALL SELECT id FROM problems;
         CREATE INDEX by_problem ON likes (problem_id)",
    );
    let redis = Redis::start();
    let models = "lease = '30s'\n[models.problems]\ncolumns = ['like_count']\n\
                  recount.like_count = { table = 'likes', by = 'problem_id' }";
    let config = Config::new(&redis.url(), &db.url(), models);
    let mut peak = 0.0;
    let time = seconds(|| {
        let mut recount =
            Process::spawn(&mut config.command("recount --repair"), &redis.path("recount.log"));
        while recount.exit().is_none() {
            peak = peak_megabytes(recount.id()).unwrap_or(peak);
            std::thread::sleep(Duration::from_millis(20));
        }
    });
    assert_eq!(db.run("SELECT DISTINCT like_count FROM problems; DROP TABLE likes"), "2");
    show("recount --repair, with one row in 1,000 drifted", time, "s");
    show("its peak memory", peak, "MiB");
}
