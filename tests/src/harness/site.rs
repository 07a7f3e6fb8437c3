//! A Redis and a database together, and the tables `problems` and `posts` that most tests count in.

use std::ops::RangeInclusive;

use super::{Config, Database, Proxy, Redis, Syncer, eventually, render};

/// The syncer's config of the model `problems`.
pub const PROBLEMS: &str = "[models.problems]\ncolumns = ['like_count', 'view_count']\n";
/// The syncer's config of the model `posts`, which the manual uses.
pub const POSTS: &str = "[models.posts]\ncolumns = ['likes', 'views']\n";

/// The key of the likes of row 1 of `problems`.
pub const KEY: &str = "{problems:1}:like_count";

/// The most connections with which a syncer waits for the loads of one node. It repeats the
/// syncer's `LINKS_PER_NODE`, which the manual promises.
pub const LOAD_CONNECTIONS: u64 = 8;

/// Returns the key of the likes of a row of `problems`.
pub fn likes(id: impl std::fmt::Display) -> String {
    format!("{{problems:{id}}}:like_count")
}

/// The usual servers of a test: one Redis and one database.
pub struct Site {
    pub redis: Redis,
    pub db: Database,
}

impl Database {
    /// Creates the table `problems`, with the ids 1 to `rows`.
    pub fn with_problems(self, rows: u64) -> Self {
        self.run(
            "CREATE TABLE problems (id BIGINT PRIMARY KEY, \
             like_count BIGINT NOT NULL DEFAULT 0, view_count BIGINT NOT NULL DEFAULT 0)",
        );
        self.fill("problems", rows);
        self
    }

    /// Creates the manual's table `posts`, in which post 1 has 41 likes.
    pub fn with_posts(self) -> Self {
        self.run(&super::read("docs/examples/sample.sql"));
        self
    }

    /// Returns the column `like_count` of a row of `problems`.
    pub fn likes(&self, id: u64) -> String {
        self.run(&format!("SELECT like_count FROM problems WHERE id = {id}"))
    }

    /// Returns the sum of the likes of all rows of `problems`.
    pub fn total_likes(&self) -> String {
        self.run("SELECT SUM(like_count) FROM problems")
    }
}

impl Site {
    /// Starts a site whose table `problems` has the rows 1 to 100.
    pub fn start() -> Self {
        Self::with("")
    }

    /// Does what [`Self::start`] does, with further lines of redis.conf.
    pub fn with(redis_config: &str) -> Self {
        Self { redis: Redis::with(redis_config), db: Database::start().with_problems(100) }
    }

    /// Starts a Redis beside this database, and creates no table.
    pub fn on(db: Database) -> Self {
        Self { redis: Redis::start(), db }
    }

    /// Does what [`Self::start`] does, on a database server of its own.
    pub fn private() -> Self {
        Self::on(Database::private(&[]).with_problems(100))
    }

    /// Starts a site with the manual's table `posts` in place of `problems`. Post 1 has 41 likes.
    pub fn sample() -> Self {
        Self::on(Database::start().with_posts())
    }

    /// Puts a proxy before the database. The config serves `problems` through that proxy.
    pub fn proxied(self) -> (Self, Proxy, Config) {
        let proxy = Proxy::to(self.db.port);
        let config = Config::new(&self.redis.url(), &self.db.url_via(proxy.port), PROBLEMS);
        (self, proxy, config)
    }

    /// Writes a syncer's config for this site. `rest` has the settings and the models.
    pub fn config(&self, rest: &str) -> Config {
        Config::new(&self.redis.admin_url, &self.db.url(), rest)
    }

    /// Starts a syncer, and waits until it answers loads.
    pub fn serve(&self, rest: &str) -> Syncer {
        let before = self.redis.number("blocked_clients");
        // A busy test machine must not turn a cold read into nil.
        self.redis.ok("CONFIG SET counter.load-timeout-ms 10000");
        let syncer = self.config(rest).start();
        let models = rest
            .lines()
            .filter(|line| line.starts_with("[models.") && line.matches('.').count() == 1)
            .count();
        eventually(before + LOAD_CONNECTIONS.min(models as u64), || {
            self.redis.number("blocked_clients")
        });
        syncer
    }

    /// Flushes `problems` with `counter-syncer drain`, which must succeed.
    #[track_caller]
    pub fn drain(&self) {
        self.config(PROBLEMS).drain();
    }

    /// Adds to the likes of a row, and returns the reply.
    #[track_caller]
    pub fn like(&self, id: u64, delta: i64) -> String {
        self.redis.incr(&likes(id), delta)
    }

    /// Returns the reply of `COUNTER.GET` for the likes of a row.
    pub fn read(&self, id: u64) -> String {
        self.redis.run(&format!("COUNTER.GET {}", likes(id)))
    }
}

impl Redis {
    /// Adds to a counter, and fails unless Redis counts the increment. Returns the reply.
    #[track_caller]
    pub fn incr(&self, key: &str, delta: i64) -> String {
        let reply = self.run(&format!("COUNTER.INCR {key} {delta}"));
        assert!(reply == "nil" || reply.parse::<i64>().is_ok(), "{reply}");
        reply
    }

    /// Adds `delta` to one counter for each id, which takes the place of the `#` in `key`. One
    /// script does it all, so no syncer can drain only a part.
    #[track_caller]
    pub fn incr_each(&self, key: &str, ids: RangeInclusive<u64>, delta: i64) {
        let (before, after) = key.split_once('#').expect("a # for the id");
        let script = format!(
            "for id = {}, {} do redis.call('COUNTER.INCR', ARGV[1] .. id .. ARGV[2], {delta}) end",
            ids.start(),
            ids.end()
        );
        assert_eq!(render(&self.connect().call(&["EVAL", &script, "0", before, after])), "nil");
    }
}
