//! `make chaos`: random faults on a cluster under load, then an account of every increment.

mod faults;
mod load;

use std::collections::BTreeMap;
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use counter_tests::harness::{Cluster, Config, Database, PROBLEMS, Proxy};
use counter_tests::setting;
use faults::Target;
use load::{ROWS_PER_FAULT, WRITERS};

/// Stops the writers even if a fault panics.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

fn main() -> ExitCode {
    let (seed, faults) = (setting("SEED", fastrand::u64(..1 << 32)), setting("FAULTS", 120));
    // Only this run may start a failover: one that a busy machine caused could not be accounted
    // for.
    let cluster = Cluster::start(
        3,
        true,
        "appendonly yes\ncluster-replica-no-failover yes\ncluster-allow-replica-migration no",
    );
    let (redis, database) = (cluster.nodes[0].name(), Database::program());
    println!(
        "Seed {seed}: {faults} faults on 3 primaries and 3 replicas of {redis}, 2 syncers and {database}."
    );
    let rows = ROWS_PER_FAULT * faults;
    let db = Database::private(&[]).with_problems(rows);
    let (proxy, url) = (Proxy::to(db.port), cluster.url());
    let seeds: Vec<String> =
        cluster.nodes.iter().map(|node| format!("127.0.0.1:{}", node.port)).collect();
    let config = Config::new(
        &format!("redis://{}", seeds.join(",")),
        &db.url_via(proxy.port),
        &format!("interval = '20ms'\nlease = '1s'\n{PROBLEMS}"),
    );
    let syncers = [config.start(), config.start()];
    let mut target = Target {
        cluster,
        db,
        proxy,
        config,
        syncers,
        random: fastrand::Rng::with_seed(seed),
        losses: Vec::new(),
    };

    let (done, mut injected) = (AtomicBool::new(false), BTreeMap::<&str, u32>::new());
    let client = counter_tests::harness::block_on(counter_client::Client::connect(&url)).unwrap();
    let writes: Vec<load::Write> = std::thread::scope(|scope| {
        let (client, done) = (&client, &done);
        let writers: Vec<_> = (0..WRITERS)
            .map(|writer| scope.spawn(move || load::write(client, writer, rows, done)))
            .collect();
        let stop = Stop(done);
        let mut deck = Vec::new();
        for _ in 0..faults {
            // Dealt from a shuffled deck, so that even a short run meets every fault.
            if deck.is_empty() {
                deck = target.faults();
                target.random.shuffle(&mut deck);
            }
            let (name, inject) = deck.pop().unwrap();
            std::thread::sleep(Duration::from_millis(target.random.u64(50..400)));
            inject(&mut target);
            *injected.entry(name).or_default() += 1;
        }
        drop(stop);
        writers.into_iter().flat_map(|writer| writer.join().unwrap()).collect()
    });
    target.syncers.iter_mut().for_each(|syncer| syncer.process.thaw());
    target.cluster.await_clean();

    injected.iter().for_each(|(name, times)| println!("  {times:4} {name}"));
    let account = load::account(&writes, &target.db, &target.losses);
    println!("faults injected  {faults}\n{account}");
    if account.is_sound() && target.db.rejects().is_empty() {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    }
}
