//! How fast increments reach the table under a Zipf load, and what is lost if the job is killed.

use std::process::Command;
use std::thread::{scope, sleep};
use std::time::Duration;

use counter_tests::harness::{Database, Process, Redis};

use crate::flush::row_update;
use crate::lua_buffer;
use crate::tools::*;

const INCREMENTS: usize = 3_000_000;
/// Direct UPDATEs are too slow to do them all, so their rate comes from this many.
const SAMPLE: usize = 20_000;
const CONNECTIONS: usize = 8;
const KILLS: u32 = 5;

/// How increments are sent.
#[derive(Clone, Copy, PartialEq)]
enum Way {
    WithTokens,
    Plain,
    Lua,
}

/// A way to count in Redis, with the job that copies the counts to the table.
struct Buffer<'a> {
    db: &'a Database,
    way: Way,
}

impl<'a> Buffer<'a> {
    fn load(&self, redis: &Redis) -> Pipelines {
        let rows = zipf_rows().take(INCREMENTS);
        let rest = match self.way {
            Way::WithTokens => format!(" 1 ID {TOKEN}"),
            Way::Plain => String::new(),
            Way::Lua => return lua_buffer::increments(redis, rows),
        };
        let mut load =
            Pipelines::new(rows.map(|row| format!("COUNTER.INCR {}{rest}", key(row))), 100, 1);
        load.renew_tokens();
        load
    }

    /// Returns the seconds until Redis has nothing pending, and how many increments were lost.
    fn run(&self, kills: u32) -> (f64, u64) {
        let (redis, db, is_ours) = (&Redis::start(), self.db, self.way != Way::Lua);
        let load = self.load(redis);
        let (config, before) = (config(redis, db), total(db));
        let start = || {
            let mut lua = Command::new(std::env::current_exe().unwrap());
            lua.args([lua_buffer::JOB, &redis.url(), &db.url_via(db.port)]);
            let mut command = if is_ours { config.command("run") } else { lua };
            Process::spawn(&mut command, &redis.path("job.log"))
        };
        let is_pending = || match is_ours {
            true => redis.number("counter_dirty") > 0,
            false => redis.run(&format!("EXISTS {}", lua_buffer::HASH)) == "1",
        };
        let mut job = start();
        let time = seconds(|| {
            scope(|scope| {
                scope.spawn(|| load.send(redis, 1));
                for _ in 0..kills {
                    sleep(Duration::from_millis(1_150));
                    job.kill();
                    job = start();
                }
            });
            while is_pending() {
                sleep(Duration::from_millis(5));
            }
        });
        // The Lua job may still be writing its last batch.
        sleep(Duration::from_secs(1));
        (time, INCREMENTS as u64 - (total(db) - before))
    }
}

fn direct_updates(db: &Database, rows: &[u64]) -> f64 {
    let before = total(db);
    let time = seconds(|| {
        scope(|scope| {
            for rows in rows.chunks(rows.len() / CONNECTIONS) {
                let mut sql = db.connect();
                scope.spawn(move || rows.iter().for_each(|row| _ = sql.run(&row_update(*row, 1))));
            }
        });
    });
    assert_eq!(total(db) - before, rows.len() as u64);
    rows.len() as f64 / time
}

pub fn run(db: &Database, report: &mut Report) {
    let buffers = [Way::WithTokens, Way::Plain, Way::Lua].map(|way| Buffer { db, way });
    let sample: Vec<u64> = zipf_rows().take(SAMPLE).collect();
    let rates: Rounds<4> = interleaved(3, |at| match buffers.get(at).map(|buffer| buffer.run(0)) {
        Some((time, lost)) => {
            assert_eq!(lost, 0);
            INCREMENTS as f64 / time
        }
        None => direct_updates(db, &sample),
    });
    let names =
        ["counter-syncer, with tokens", "counter-syncer", "Lua buffer and a job", "direct UPDATEs"];
    for (name, rate) in names.into_iter().zip(rates.medians()) {
        show(name, rate, "increments/s into the table");
    }
    for (name, buffer) in names.iter().zip(&buffers) {
        let (_, lost) = buffer.run(KILLS);
        assert!(lost == 0 || buffer.way == Way::Lua);
        show(&format!("{name}, killed {KILLS} times"), lost as f64, "increments lost");
    }
    report.headline("end to end with tokens, times the Lua buffer's speed", rates.ratio(0, 2));
    report.headline("end to end with tokens, times the speed of direct UPDATEs", rates.ratio(0, 3));
}
