//! The chaos run under Sentinel, with clients that are slow to follow a planned failover.

use std::thread::sleep;
use std::time::{Duration, Instant};

use counter_client::{Error, Key};
use counter_tests::harness::{Connection, Database, Redis, Sentinels, eventually, render, until};
use redis::Value;

use crate::backend::Backend;
use crate::load::{self, Account, Fault, Loss, ROWS_PER_FAULT};

/// The servers that the faults happen to, and the losses that those faults may have caused.
struct Target<'a> {
    /// The primary, then its replica.
    nodes: [Redis; 2],
    sentinels: &'a Sentinels,
    backend: Backend,
    random: fastrand::Rng,
    losses: Vec<Loss>,
}

/// A client that asks a sentinel for the primary only when it has no connection, as most libraries
/// do by default.
struct SlowClient<'a> {
    sentinels: &'a Sentinels,
    connection: Option<Connection>,
    /// Whether the client drops its connection on READONLY. redis-py does, and ioredis does not.
    heeds_readonly: bool,
}

impl SlowClient<'_> {
    fn count(&mut self, key: &Key, delta: i64) -> Result<(), Error> {
        let connect =
            || Connection::open(&format!("redis://127.0.0.1:{}", self.sentinels.primary()));
        let connection = self.connection.take().map_or_else(connect, Ok);
        let mut connection = connection.map_err(|error| Error::Unavailable(error.to_string()))?;
        let reply = connection.call(&[
            "COUNTER.INCR",
            &key.to_string(),
            &delta.to_string(),
            "ID",
            &format!("{:032x}", fastrand::u128(..)),
        ]);
        match reply {
            Value::Int(_) | Value::Nil => {
                self.connection = Some(connection);
                Ok(())
            }
            Value::ServerError(_) => {
                self.connection = (!self.heeds_readonly).then_some(connection);
                Err(Error::Unavailable(render(&reply)))
            }
            _ => Err(Error::OutcomeUnknown(render(&reply))),
        }
    }
}

/// Counts under Sentinel during this many faults, and accounts for every increment.
pub fn run(seed: u64, faults: u64) -> Account {
    let primary = Redis::with("appendonly yes");
    let replica = primary.replica();
    // Only this run may start a failover: one that a busy machine caused could not be accounted for.
    let sentinels = &Sentinels::watch(&primary, "sentinel down-after-milliseconds main 60000");
    let (redis, database) = (primary.name(), Database::program());
    println!("Seed {seed}: {faults} faults on {redis} under Sentinel, 2 syncers and {database}.");
    // A failover takes much longer than the other faults.
    let rows = 2 * ROWS_PER_FAULT * faults;
    let backend = Backend::start(&format!("redis+sentinel://{}", sentinels.location()), rows);
    let random = fastrand::Rng::with_seed(seed);
    let mut target =
        Target { nodes: [primary, replica], sentinels, backend, random, losses: Vec::new() };

    let deck: [Fault<Target>; 6] = [
        ("SIGKILL of a syncer", |target| target.backend.kill_syncer(&mut target.random)),
        ("SIGKILL of the database", |target| target.backend.db.restart()),
        ("FLUSHALL", |target| target.nodes[0].ok("FLUSHALL ASYNC")),
        ("planned failover", |target| target.fail_over(|_| {})),
        ("planned failover, and SIGKILL of both syncers", |target| {
            target.fail_over(|target| target.backend.restart_syncers());
        }),
        ("planned failover, and database connections cut", |target| {
            target.fail_over(|target| target.backend.proxy.cut());
        }),
    ];
    let writer = |number: u64| {
        let mut client =
            SlowClient { sentinels, connection: None, heeds_readonly: number.is_multiple_of(2) };
        move |key: &Key, delta| client.count(key, delta)
    };
    let writes = load::during(rows, writer, || load::inject(&mut target, &deck, faults, seed));
    target.nodes[0].await_clean();
    load::account(&writes, &target.backend.db, &target.losses)
}

impl Target<'_> {
    /// Makes a planned failover, and runs `meanwhile` while both nodes are primaries.
    fn fail_over(&mut self, meanwhile: fn(&mut Self)) {
        let [old, new] = &self.nodes;
        // `replicated` is the last moment at which the replica is known to have had everything.
        let mut replicated = Instant::now();
        new.catch_up_with(old);
        self.sentinels.request_failover();
        until(|| {
            let (time, offset) = (Instant::now(), old.number("master_repl_offset"));
            sleep(Duration::from_millis(5));
            match new.info("slave_repl_offset").parse::<u64>() {
                Ok(reached) if reached >= offset => replicated = time,
                _ => {}
            }
            old.number("connected_slaves") == 0
        });
        self.losses.push(Loss { time: replicated..=Instant::now(), slots: vec![0..=u16::MAX] });
        sleep(Duration::from_millis(self.random.u64(..1_500)));
        meanwhile(self);

        self.nodes.swap(0, 1);
        let [new, old] = &self.nodes;
        eventually("slave", || old.info("role"));
        old.catch_up_with(new);
    }
}
