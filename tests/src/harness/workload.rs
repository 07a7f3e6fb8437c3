//! A random mix of commands, for the tests that compare a server with its copy.

use super::{Redis, likes, render};

/// Makes every kind of change to twelve counters, and leaves some leases open.
pub fn random_workload(redis: &Redis, seed: u64, with_deletes: bool) {
    let (mut random, mut connection) = (fastrand::Rng::with_seed(seed), redis.connect());
    let mut payloads: Vec<(String, Vec<u8>)> = Vec::new();
    for _ in 0..1_500 {
        let (key, number) = (likes(random.u8(1..=12)), random.i64(-9..50));
        let line = match random.u8(..30) {
            0..12 => format!("COUNTER.INCR {key} {number}"),
            12 => format!("COUNTER.DECR {key} {number} MIN 0"),
            13 => format!("COUNTER.INCR {key} ID {number}"),
            14 | 15 => format!("COUNTER.SEED {key} {number}"),
            16 => format!("COUNTER.INVALIDATE {key}"),
            17 if random.bool() => format!(
                "COUNTER.RELEASE {key} {}",
                connection.run(&format!("COUNTER.HOLD {key} 600000"))
            ),
            17 => format!("COUNTER.HOLD {key} 600000"),
            18 if with_deletes => format!("DEL {key}"),
            19 if with_deletes => format!("RENAME {key} {}", likes(random.u8(1..=12))),
            20 => format!(
                "EVAL redis.call('COUNTER.INCR',KEYS[1])redis.call('COUNTER.INCR',KEYS[1]) 1 {key}"
            ),
            21 => {
                payloads.extend(
                    redis::from_redis_value(connection.call(&["DUMP", &key]))
                        .ok()
                        .filter(|p: &Vec<u8>| !p.is_empty())
                        .map(|p| (key, p)),
                );
                continue;
            }
            22 if !payloads.is_empty() => {
                let (origin, payload) = random.choice(&payloads).unwrap();
                assert_eq!(redis.restore(if random.bool() { origin } else { &key }, payload), "OK");
                continue;
            }
            _ => {
                connection.run(&format!("COUNTER.PEEK {key}"));
                let is_load = random.bool();
                let reply = connection.call(&[
                    if is_load { "COUNTER.LOAD" } else { "COUNTER.DRAIN" },
                    "LEASE",
                    "20",
                ]);
                let Some(lease) = reply.as_sequence().and_then(<[_]>::first).map(render) else {
                    continue;
                };
                connection.run(&if is_load {
                    format!("COUNTER.FILL {key} {lease} {number}")
                } else {
                    format!("COUNTER.ACK {lease} {key} {number}")
                });
                format!("COUNTER.NACK {lease}")
            }
        };
        connection.run(&line);
    }
    redis.run("COUNTER.DRAIN COUNT 3");
}

/// Returns what a copy of the server must have too after [`random_workload`]: the digest of the
/// keys, and the deltas, holds and value of each counter, even of one whose key is gone.
pub fn workload_state(redis: &Redis) -> Vec<String> {
    let counter = |id| {
        let counter = redis.counter(&likes(id));
        format!(
            "{id}: {} {} {} {}",
            counter["deltas"],
            counter["holds"],
            counter["value"],
            redis.run(&format!("PEXPIRETIME {}", likes(id)))
        )
    };
    (1..=12)
        .map(counter)
        .chain([
            redis.run("DEBUG DIGEST"),
            redis.info("counter_dirty"),
            redis.info("counter_tokens"),
        ])
        .collect()
}
