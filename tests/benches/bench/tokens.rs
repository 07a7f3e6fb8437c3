//! What `ID` tokens cost in memory and in pauses, on the module's default settings.

use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use counter_tests::harness::{Database, Redis, render};

use crate::scale::slowest;
use crate::tools::*;

const BATCH: u64 = 25_000;
const RATE: u64 = 75_000;
/// The default `counter.token-window-ms`, and enough more for tokens to expire as fast as they come.
const SUSTAINED: Duration = Duration::from_secs(135);
/// The defaults of `counter.max-counter-tokens` and `counter.max-tokens`.
const CAPS: (u64, u64) = (10_000_000, 12_000_000);

fn batch(counters: impl Iterator<Item = u64>) -> Pipelines {
    Pipelines::new(
        counters.map(|counter| format!("COUNTER.INCR {} 1 ID {TOKEN}", key(counter))),
        100,
        1,
    )
}

/// Increments that go round so many counters.
fn round(counters: u64) -> Pipelines {
    batch((0..BATCH.next_multiple_of(counters)).map(|n| n % counters))
}

fn send(load: &mut Pipelines, redis: &Redis) {
    load.renew_tokens();
    load.send(redis, 1);
}

pub fn memory(_: &Database, report: &mut Report) {
    for (counters, most) in [(10_000, 3_000_000), (1, 3_000_000), (ROWS, ROWS)] {
        let (redis, mut load) = (Redis::start(), round(counters));
        Pipelines::new((0..counters).map(|n| format!("COUNTER.INCR {}", key(n))), 100, 1)
            .send(&redis, 1);
        Pipelines::new((0..counters).map(|n| format!("TTL {}", key(n))), 100, 1).send(&redis, 1);
        let (before, mut sizes) = (redis.number("used_memory"), Vec::new());
        // A table's fill depends on the moment, so this looks at many.
        while redis.number("counter_tokens") < most {
            send(&mut load, &redis);
            let tokens = redis.number("counter_tokens");
            let size = (redis.number("used_memory") - before) as f64 / tokens as f64;
            sizes.extend((tokens * 6 >= most).then_some(size));
        }
        let [median, highest] = [0.5, 1.0].map(|share| quantile(&sizes, share));
        show(
            &format!("{most} tokens on {counters} counters"),
            median,
            &format!("bytes each, {highest:.1} at most"),
        );
        if counters == 10_000 {
            report.headline("bytes per token", median);
        }
    }
}

/// A whole window at a steady rate, with a syncer, on one counter and on many. No reply may be an error.
pub fn window(db: &Database, report: &mut Report) {
    let before = total(db);
    let sustain = |counters: u64| {
        let (redis, mut load) = (Redis::start(), round(counters));
        let _syncer = config(&redis, db).start();
        let (start, mut sent) = (Instant::now(), 0);
        while start.elapsed() < SUSTAINED {
            send(&mut load, &redis);
            sent += BATCH.next_multiple_of(counters);
            sleep(
                Duration::from_secs_f64(sent as f64 / RATE as f64).saturating_sub(start.elapsed()),
            );
        }
        let rate = sent as f64 / start.elapsed().as_secs_f64();
        let memory = redis.number("used_memory_peak") as f64;
        redis.await_clean();
        let note = format!(
            "a second; at most {:.0} MB, {:.2} of a core",
            memory / 1e6,
            cpu(redis.process.id()) / SUSTAINED.as_secs_f64()
        );
        show(&format!("a window on {counters} counters"), rate, &note);
        (rate, sent)
    };
    let [one, many] = scope(|scope| {
        [1, 10_000].map(|n| scope.spawn(move || sustain(n))).map(|run| run.join().unwrap())
    });
    assert_eq!(total(db) - before, one.1 + many.1);
    report.headline("thousand tokens a second for a window, on one counter", one.0 / 1e3);
    report.headline("thousand tokens a second for a window, on 10,000", many.0 / 1e3);
}

/// The most CPU that Redis uses during one PING, in milliseconds. Tokens are freed by the cron, which
/// SLOWLOG does not see.
fn longest_pause(redis: &Redis, is_over: impl Fn() -> bool) -> f64 {
    let (mut connection, mut longest) = (redis.connect(), 0.0_f64);
    while !is_over() {
        for _ in 0..1_000 {
            let used = cpu_of(redis.process.id(), || _ = connection.run("PING"));
            longest = longest.max(used * 1e3);
        }
    }
    longest
}

/// Fills the node to its cap, one counter to its own among them, moves that counter, and lets all expire.
pub fn cap(_: &Database, report: &mut Report) {
    let (redis, target) =
        (Redis::with("slowlog-log-slower-than 100\nslowlog-max-len 100000"), Redis::start());
    let (mut viral, mut others) =
        (batch((0..BATCH).map(|_| 0)), batch((0..BATCH).map(|n| 1 + n % 12_500)));
    (0..CAPS.0 / BATCH).for_each(|_| send(&mut viral, &redis));
    (0..(CAPS.1 - CAPS.0) / BATCH).for_each(|_| send(&mut others, &redis));
    assert!(redis.run(&format!("COUNTER.INCR {} 1 ID more", key(1))).starts_with("LIMIT"));
    show("memory at the cap", redis.number("used_memory") as f64 / 1e6, "MB");
    let (filling, _) = slowest(&redis);

    let migrate = ["MIGRATE", "127.0.0.1", &target.port.to_string(), &key(0), "0", "60000", "COPY"];
    let time = seconds(|| assert_eq!(render(&redis.connect().call(&migrate)), "OK"));
    assert_eq!(target.number("counter_tokens"), CAPS.0);
    show("MIGRATE of the largest counter", time, "s");
    show("  the source's peak", peak_megabytes(redis.process.id()).unwrap(), "MiB resident");
    drop(target);

    let expiring = longest_pause(&redis, || {
        redis.number("counter_tokens") == 0 && redis.number("used_memory") < 20_000_000
    });
    report.headline("longest command while tokens fill the cap, ms", filling);
    report.headline("longest pause while they expire, ms of Redis CPU", expiring);
}
