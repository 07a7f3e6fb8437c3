use super::{Config, Database, Redis, Syncer, eventually, render};

pub const PROBLEMS: &str = "[models.problems]\ncolumns = ['like_count', 'view_count']\n";
pub const POSTS: &str = "[models.posts]\ncolumns = ['likes', 'views']\n";

/// The most connections with which a syncer waits for the loads of one node.
const LOAD_CONNECTIONS: usize = 8;

pub fn likes(id: impl std::fmt::Display) -> String {
    format!("{{problems:{id}}}:like_count")
}

/// The usual setting of a test: one Redis, and a `problems` table with rows 1 to 100.
pub struct Site {
    pub redis: Redis,
    pub db: Database,
}

impl Database {
    pub fn with_problems(self, rows: u64) -> Self {
        self.run(
            "CREATE TABLE problems (id BIGINT PRIMARY KEY, \
             like_count BIGINT NOT NULL DEFAULT 0, view_count BIGINT NOT NULL DEFAULT 0)",
        );
        self.fill("problems", rows);
        self
    }

    pub fn with_posts(self) -> Self {
        self.run(&super::read("docs/examples/sample.sql"));
        self
    }

    pub fn likes(&self, id: u64) -> String {
        self.run(&format!("SELECT like_count FROM problems WHERE id = {id}"))
    }
}

impl Site {
    pub fn start() -> Self {
        Self::with("")
    }

    pub fn with(redis_config: &str) -> Self {
        Self { redis: Redis::with(redis_config), db: Database::start().with_problems(100) }
    }

    /// With a database server of its own.
    pub fn private() -> Self {
        Self { redis: Redis::start(), db: Database::private(&[]).with_problems(100) }
    }

    /// With the manual's table `posts` in place of `problems`. Post 1 has 41 likes.
    pub fn sample() -> Self {
        Self { redis: Redis::start(), db: Database::start().with_posts() }
    }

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
        eventually(before + models.min(LOAD_CONNECTIONS) as u64, || {
            self.redis.number("blocked_clients")
        });
        syncer
    }

    #[track_caller]
    pub fn drain(&self) {
        self.config(PROBLEMS).drain();
    }

    /// Adds to the likes of a row, and returns the reply.
    #[track_caller]
    pub fn like(&self, id: u64, delta: i64) -> String {
        self.redis.incr(&likes(id), delta)
    }

    pub fn read(&self, id: u64) -> String {
        self.redis.run(&format!("COUNTER.GET {}", likes(id)))
    }
}

impl Redis {
    /// An increment that must be counted.
    #[track_caller]
    pub fn incr(&self, key: &str, delta: i64) -> String {
        let reply = self.run(&format!("COUNTER.INCR {key} {delta}"));
        assert!(reply == "nil" || reply.parse::<i64>().is_ok(), "{reply}");
        reply
    }
}

impl Redis {
    /// A command on the counter `n` of the model `t`, for an id that may hold any character.
    pub fn on(&self, command: &str, id: &str, rest: &str) -> String {
        let (command, key) = (format!("COUNTER.{command}"), format!("{{t:{id}}}:n"));
        let args = [command.as_str(), &key].into_iter().chain(rest.split_whitespace());
        render(&self.connect().call(&args.collect::<Vec<_>>()))
    }
}
