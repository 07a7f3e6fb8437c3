//! `make demo`: counts under load, kills the syncer midway, and compares the sums.

use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering};

use counter_client::{Client, Key};
use counter_tests::harness::{Database, Redis, block_on, until};
use counter_tests::sample::{self, COLUMNS, ROWS, TABLES};
use futures_util::future::join_all;

const USERS: u64 = 50;
const CLICKS_EACH: u64 = 4_000;

fn main() -> ExitCode {
    let (redis, db) = (Redis::with("appendonly yes"), Database::private(&[]));
    let config = sample::set_up(&redis, &db, "");
    let mut syncer = config.start();
    println!("Started {} with the module, {} and the syncer.", redis.name(), Database::program());
    println!("{USERS} users are liking and viewing, {CLICKS_EACH} times each...");

    let client = block_on(Client::connect(&redis.url())).unwrap();
    let sent: [[AtomicU64; COLUMNS.len()]; TABLES.len()] = Default::default();
    let user = async |_| {
        for _ in 0..CLICKS_EACH {
            let (table, column) =
                (fastrand::usize(..TABLES.len()), usize::from(fastrand::u8(..5) > 0));
            let key = Key::new(TABLES[table], fastrand::u64(1..=ROWS), COLUMNS[column]).unwrap();
            client.count(&key, 1).await.unwrap();
            sent[table][column].fetch_add(1, Ordering::Relaxed);
        }
    };
    let total = || sent.iter().flatten().map(|count| count.load(Ordering::Relaxed)).sum::<u64>();
    std::thread::scope(|scope| {
        scope.spawn(|| block_on(join_all((0..USERS).map(user))));
        let all = USERS * CLICKS_EACH;
        until(|| total() >= all / 2 && redis.number("counter_leased") > 0 || total() == all);
        syncer.process.kill();
        println!(
            "SIGKILL to the syncer after {} increments, with {} counters in flight. \
             Starting another.",
            total(),
            redis.number("counter_leased")
        );
        syncer = config.start();
    });
    redis.await_clean();

    println!("\n{:22} {:>8} {:>9}", "column", "sent", "stored");
    let mut equal = true;
    for (table, sent) in TABLES.iter().zip(&sent) {
        for (column, sent) in COLUMNS.iter().zip(sent) {
            let (sent, stored) = (
                sent.load(Ordering::Relaxed),
                db.run(&format!("SELECT SUM({column}) FROM {table}")),
            );
            println!("{:22} {sent:>8} {stored:>9}", format!("{table}.{column}"));
            equal &= sent.to_string() == stored;
        }
    }
    println!(
        "\n{}",
        if equal { "Every increment arrived exactly once." } else { "THE SUMS DIFFER." }
    );
    if equal { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
