//! The home-made alternative: a Lua script counts and notes the delta in a hash, and a job pops
//! that hash into batched UPDATEs. What the job has popped and not yet committed dies with it.

use std::time::{Duration, Instant};

use counter_tests::harness::{Redis, Sql, render};

use crate::flush::{BATCH, bare_update};
use crate::tools::{FIRST_ID, Pipelines, key};

/// The argument that makes the benchmark's program the job.
pub const JOB: &str = "lua-job";
pub const HASH: &str = "pending";

const COUNT: &str = "redis.call('HINCRBY', KEYS[2], KEYS[1], 1)
    return redis.call('INCR', KEYS[1])";
const POP: &str = "local page = redis.call('HSCAN', KEYS[1], ARGV[1], 'COUNT', ARGV[2])
    local fields = {}
    for at = 1, #page[2], 2 do fields[#fields + 1] = page[2][at] end
    if #fields > 0 then redis.call('HDEL', KEYS[1], unpack(fields)) end
    return page";

pub fn increments(redis: &Redis, rows: impl Iterator<Item = u64>) -> Pipelines {
    let script = render(&redis.connect().call(&["SCRIPT", "LOAD", COUNT]));
    Pipelines::new(rows.map(|row| format!("EVALSHA {script} 2 {} {HASH}", key(row))), 100, 1)
}

/// Goes once through the hash, and hands over each batch of rows and deltas.
pub fn pop(connection: &mut redis::Connection, mut write: impl FnMut(&[(u64, u64)])) {
    let mut cursor = 0;
    loop {
        let (next, page): (u64, Vec<(String, u64)>) =
            redis::cmd("EVAL").arg((POP, 1, HASH, cursor, BATCH)).query(connection).unwrap();
        let row =
            |key: &str| key.split([':', '}']).nth(1).unwrap().parse::<u64>().unwrap() - FIRST_ID;
        let batch: Vec<(u64, u64)> = page.iter().map(|(key, delta)| (row(key), *delta)).collect();
        if !batch.is_empty() {
            write(&batch);
        }
        cursor = next;
        if cursor == 0 {
            return;
        }
    }
}

/// Flushes once a second, until it is killed.
pub fn job(redis: &str, database: &str) {
    let mut redis = redis::Client::open(redis).unwrap().get_connection().unwrap();
    let mut sql = Sql::open(database).unwrap();
    loop {
        let next = Instant::now() + Duration::from_secs(1);
        pop(&mut redis, |batch| _ = sql.run(&bare_update(batch)));
        std::thread::sleep(next.saturating_duration_since(Instant::now()));
    }
}
