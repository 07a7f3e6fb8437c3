//! The database and the syncers of a chaos run, and their faults. Every form of the run has these.

use std::thread::sleep;
use std::time::Duration;

use counter_tests::harness::{Config, Database, PROBLEMS, Proxy, Syncer};

/// Two syncers, and the database that they reach through a proxy.
pub struct Backend {
    pub db: Database,
    pub proxy: Proxy,
    pub syncers: [Syncer; 2],
    config: Config,
}

impl Backend {
    pub fn start(redis: &str, rows: u64) -> Self {
        let db = Database::private(&[]).with_problems(rows);
        let proxy = Proxy::to(db.port);
        let settings = format!("interval = '20ms'\nlease = '1s'\n{PROBLEMS}");
        let config = Config::new(redis, &db.url_via(proxy.port), &settings);
        Self { db, proxy, syncers: [config.start(), config.start()], config }
    }

    /// Kills one of the syncers, and starts another in its place.
    pub fn kill_syncer(&mut self, random: &mut fastrand::Rng) {
        self.syncers[random.usize(..2)] = self.config.spawn("run");
    }

    pub fn restart_syncers(&mut self) {
        self.syncers = [self.config.spawn("run"), self.config.spawn("run")];
    }

    /// Stops one of the syncers for longer than its lease lasts.
    pub fn freeze_syncer(&mut self, random: &mut fastrand::Rng) {
        let process = &mut self.syncers[random.usize(..2)].process;
        process.freeze();
        sleep(Duration::from_millis(random.u64(1_100..2_000)));
        process.thaw();
    }
}
