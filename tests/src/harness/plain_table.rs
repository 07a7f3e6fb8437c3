//! The table `t` with the counter column `n`, whose types and triggers each test chooses.

use super::{Database, Redis, Site, either, eventually, on_postgres, render};

/// The syncer's config of the model `t`.
pub const T: &str = "[models.t]\ncolumns = ['n']\n";

impl Site {
    /// Starts a site whose database has only what the statements create, usually the table `t`.
    pub fn with_schema(statements: &str) -> Self {
        let site = Self::on(Database::start());
        site.db.run(statements);
        site
    }

    /// Adds to `n` of a row, and fails unless Redis counts the increment.
    #[track_caller]
    pub fn add(&self, id: &str, delta: i64) {
        let reply = self.redis.on("INCR", id, &delta.to_string());
        assert!(reply == "nil" || reply.parse::<i64>().is_ok(), "{reply}");
    }

    /// Returns `n` of every row, in the order of the ids.
    pub fn column(&self) -> String {
        self.db.run("SELECT n FROM t ORDER BY id")
    }
}

impl Redis {
    /// Runs `COUNTER.<command>` on `n` of a row. The id may contain any character, even a space.
    pub fn on(&self, command: &str, id: &str, rest: &str) -> String {
        let (command, key) = (format!("COUNTER.{command}"), format!("{{t:{id}}}:n"));
        let args = [command.as_str(), &key].into_iter().chain(rest.split_whitespace());
        render(&self.connect().call(&args.collect::<Vec<_>>()))
    }
}

impl Database {
    /// Waits until a flush queues for the lock on a row of `t`.
    #[track_caller]
    pub fn await_waiting_flush(&self) {
        self.await_lock_waiter("SELECT `n`%FOR UPDATE");
    }

    /// Returns how many rows a private server has read by scanning. PostgreSQL counts only `t`.
    pub fn rows_scanned(&self) -> u64 {
        if on_postgres() {
            // PostgreSQL counts the reads of a connection when that connection ends.
            let others = "SELECT COUNT(*) FROM pg_stat_activity WHERE datname = 'site' AND pid <> pg_backend_pid()";
            eventually("0", || self.run(others));
        }
        let counters = self.run(either(
        "SHOW GLOBAL STATUS WHERE Variable_name IN ('Handler_read_next', 'Handler_read_rnd_next')",
        "SELECT SUM(seq_tup_read), (SELECT SUM(idx_tup_read) FROM pg_stat_user_indexes WHERE relname = 't') \
         FROM pg_stat_user_tables WHERE relname = 't'",
    ));
        counters.split([' ', ';']).filter_map(|word| word.parse::<u64>().ok()).sum()
    }
}
