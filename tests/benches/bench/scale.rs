//! Memory, and behaviour with a large backlog.

use std::time::Duration;

use counter_tests::harness::{Database, Process, Redis, render};
use itertools::Itertools;

use crate::tools::*;

fn fill(redis: &Redis, counters: &[u64], line: impl Fn(String) -> String) {
    for counters in counters.chunks(100_000) {
        Pipelines::new(counters.iter().map(|counter| line(key(*counter))), 100, 1).send(redis, 1);
    }
}

pub fn memory(_: &Database, report: &mut Report) {
    let counters = shuffled(ROWS, 1);
    let [plain, clean, dirty] =
        ["SET K 1000000 EX 3600", "COUNTER.SEED K 1000000", "COUNTER.INCR K"].map(|line| {
            let redis = Redis::start();
            let before = redis.number("used_memory");
            fill(&redis, &counters, |key| line.replace(" K", &format!(" {key}")));
            // Reads finish Redis's own rehashing, during which it keeps two tables.
            fill(&redis, &counters, |key| format!("TTL {key}"));
            (redis.number("used_memory") - before) as f64 / ROWS as f64
        });
    show("plain integer key with a TTL", plain, "bytes");
    report.headline("bytes per clean counter, with its TTL", clean);
    report.headline("bytes per dirty counter", dirty);
}

/// The slowest module command since the last call, in milliseconds of wall time, and its name.
pub fn slowest(redis: &Redis) -> (f64, String) {
    let log = redis.connect().call(&["SLOWLOG", "GET", "-1"]);
    redis.ok("SLOWLOG RESET");
    let entries = log.as_sequence().unwrap().iter().map(|entry| entry.as_sequence().unwrap());
    let timed = entries.map(|entry| {
        (render(&entry[2]).parse::<u64>().unwrap(), render(&entry[3].as_sequence().unwrap()[0]))
    });
    let (micros, name) =
        timed.filter(|(_, name)| name.starts_with("COUNTER.")).max().unwrap_or_default();
    (micros as f64 / 1000.0, name)
}

/// Latencies of a lone client that sends a command every millisecond, for as long as `go_on` says.
fn probe(redis: &Redis, mut go_on: impl FnMut() -> bool) -> Vec<f64> {
    let (mut connection, mut latencies) = (redis.connect(), Vec::new());
    let commands = [format!("COUNTER.INCR {} 0", key(0)), format!("COUNTER.PEEK {}", key(0))];
    for command in commands.iter().cycle().take(1_000_000).take_while(|_| go_on()) {
        latencies.push(seconds(|| _ = connection.run(command)));
        std::thread::sleep(Duration::from_millis(1));
    }
    latencies
}

/// Does the syncer's part, in its batch sizes, with no database to compete for the CPU. Returns the
/// slowest command.
fn drain_by_hand(redis: &Redis) -> (f64, String) {
    redis.ok("CONFIG RESETSTAT");
    let mut connection = redis.connect();
    let drain = ["COUNTER.DRAIN", "COUNT", "2000", "REPLY", "PACKED"];
    let answer = |position: u32| [&position.to_le_bytes()[..], b"V", &1_i64.to_le_bytes()].concat();
    let size = counter_syncer::logic::ack_size(redis.number("counter_dirty"));
    let acks = (0..2_000).map(answer).collect_vec().chunks(size).map(<[_]>::concat).collect_vec();
    while let [token, _] = connection.call(&drain).as_sequence().unwrap() {
        for answers in &acks {
            let ack = [b"COUNTER.ACK", render(token).as_bytes(), b"PACKED", answers].map(Vec::from);
            connection.call(&ack);
        }
    }
    assert_eq!(redis.number("counter_dirty"), 0);
    slowest(redis)
}

pub fn backlogs(db: &Database, report: &mut Report) {
    for size in [100_000, 1_000_000, 5_000_000] {
        let redis = Redis::with("slowlog-log-slower-than 300\nslowlog-max-len 100000");
        let (counters, before) = (shuffled(size.max(ROWS), 1)[..size as usize].to_vec(), total(db));
        let count = || fill(&redis, &counters, |key| format!("COUNTER.INCR {key}"));
        let per_counter = |cpu: f64| cpu * 1e6 / size as f64;
        println!("  {size} dirty counters");
        show(
            "  first increment",
            per_counter(cpu_of(redis.process.id(), count)),
            "us of Redis CPU each",
        );
        let filling = slowest(&redis);
        let mut turns = 0..1_000;
        let calm = probe(&redis, || turns.next().is_some());

        let (config, log, mut peak) =
            (config(&redis, db), tempfile::NamedTempFile::new().unwrap(), 0.0);
        let (mut latencies, mut time) = (Vec::new(), 0.0);
        let settling = cpu_of(redis.process.id(), || {
            let mut drain = Process::spawn(&mut config.command("drain"), log.path());
            time = seconds(|| {
                latencies = probe(&redis, || {
                    peak = peak_megabytes(drain.id()).unwrap_or(peak);
                    drain.exit().is_none()
                });
            });
            assert!(drain.wait().success());
        });
        assert_eq!(total(db) - before, size);
        show("  DRAIN and ACK", per_counter(settling), "us of Redis CPU each");
        show("  drain", size as f64 / time, "counters/s");
        show("  syncer's peak memory", peak, "MiB");
        show("  application's p99 before the drain", quantile(&calm, 0.99) * 1e3, "ms");
        show("  application's p99 during the drain", quantile(&latencies, 0.99) * 1e3, "ms");
        let (ms, name) = slowest(&redis);
        show("  slowest command, sharing the CPUs with MariaDB", ms, &format!("ms ({name})"));

        count();
        let settling = drain_by_hand(&redis);
        let (ms, name) = if filling.0 > settling.0 { filling } else { settling };
        show("  slowest command, with a CPU to itself", ms, &format!("ms ({name})"));
        let percentiles = redis.run("INFO latencystats");
        for (_, line) in percentiles.lines().filter_map(|line| line.split_once("usec_counter.")) {
            println!("    in us, {line}");
        }
        if size == 5_000_000 {
            report.headline("longest command with 5 million dirty counters, ms", ms);
        }
    }
}
