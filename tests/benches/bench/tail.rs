//! The long tail: counters that get one increment between two flushes.

use counter_tests::harness::{Database, Redis};

use crate::chart::Chart;
use crate::lua_buffer;
use crate::tools::*;

const KEYS: usize = 100_000;
const ROUNDS: usize = 15;

pub fn run(db: &Database, report: &mut Report) {
    let servers = [(); 3].map(|()| Redis::start());
    let rows = || shuffled(ROWS, 1).into_iter().take(KEYS);
    let each =
        |command: &str| Pipelines::new(rows().map(|row| command.replace('@', &key(row))), 100, 1);
    let increments =
        [each("INCR @"), each("COUNTER.INCR @"), lua_buffer::increments(&servers[2], rows())];
    for (redis, existing) in servers.iter().zip(["SET @ 0", "COUNTER.SEED @ 0", "SET @ 0"]) {
        each(existing).send(redis, 1);
    }
    let (config, before, mut popped) = (config(&servers[1], db), total(db), 0);
    let (mut flushes, mut both) = (Rounds::<3>::new(), Rounds::<3>::new());
    let counting: Rounds<3> = interleaved(ROUNDS, |at| {
        let redis = &servers[at];
        let cost = |work: &mut dyn FnMut()| cpu_of(redis.process.id(), work) / KEYS as f64;
        let counted = cost(&mut || increments[at].send(redis, 1));
        let flushed = cost(&mut || match at {
            0 => {}
            1 => config.drain(),
            _ => lua_buffer::pop(&mut redis.connect().0, |batch| popped += batch.len()),
        });
        flushes.0[at].push(flushed);
        both.0[at].push(counted + flushed);
        counted
    });
    assert_eq!((total(db) - before, popped), ((ROUNDS * KEYS) as u64, ROUNDS * KEYS));

    let names =
        ["native INCR, never flushed", "COUNTER.INCR and its flush", "Lua buffer and its pop"];
    for ((name, counted), flushed) in names.iter().zip(counting.medians()).zip(flushes.medians()) {
        show(name, counted * 1e9, &format!("+ {:.0} ns of Redis CPU", flushed * 1e9));
    }
    report.headline("first increment, share of native INCR's speed", counting.ratio(0, 1));
    report.headline("first increment and flush, times the Lua buffer's speed", both.ratio(2, 1));
    report.charts.push(Chart {
        title: "Thousand once-counted counters per second of Redis CPU",
        bars: names.into_iter().zip(both.medians().map(f64::recip)).collect(),
    });
}
