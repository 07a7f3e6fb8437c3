//! Which tests run on which servers.
//!
//! Each file of `tests/tests/it/` says so itself, with a line such as
//! `//! Runs on: Redis, MySQL, PostgreSQL.` in its header. A file without that line fails the run.
//!
//! | Word | Runs the file on |
//! |---|---|
//! | `Redis` | Every version of Redis and Valkey |
//! | `MySQL` | Every version of MySQL and MariaDB |
//! | `PostgreSQL` | Every version of PostgreSQL |
//! | `atomic migration` | The versions of Redis and Valkey that migrate slots atomically |
//! | `the system's servers` | The system's Redis and MariaDB alone, as no version bears on it |

use crate::harness::workspace;

const HEADER: &str = "//! Runs on: ";

/// A kind of server that a test file must run on: one word of its `Runs on` line.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Need {
    Redis,
    Mysql,
    Postgres,
    AtomicMigration,
    System,
}

/// A set of servers that the tests are run on together.
pub struct Servers {
    pub name: &'static str,
    /// The harness's variables, each with a program in `target/servers/bin`, or an empty name for
    /// the system's.
    pub programs: &'static [(&'static str, &'static str)],
    /// A file runs here if it has one of these needs.
    pub meets: &'static [Need],
}

const REDIS: &str = "COUNTER_TEST_REDIS";
const MYSQL: &str = "COUNTER_TEST_MYSQL";
const POSTGRES: &str = "COUNTER_TEST_POSTGRES";
const NEWEST: &[Need] = &[Need::Redis, Need::Mysql, Need::AtomicMigration];

/// Every set that `make test-all` knows.
pub const SERVERS: [Servers; 7] = [
    Servers { name: "system", programs: &[], meets: &[Need::Redis, Need::Mysql, Need::System] },
    Servers {
        name: "valkey-9",
        programs: &[(REDIS, "valkey-9"), (MYSQL, "mysqld")],
        meets: NEWEST,
    },
    Servers {
        name: "redis-8.6",
        programs: &[(REDIS, "redis-8.6"), (MYSQL, "mariadbd")],
        meets: NEWEST,
    },
    Servers { name: "postgres", programs: &[(POSTGRES, "")], meets: &[Need::Postgres] },
    Servers {
        name: "postgres-18",
        programs: &[(POSTGRES, "postgres-18")],
        meets: &[Need::Postgres],
    },
    Servers { name: "redis-8.0", programs: &[(REDIS, "redis-8.0")], meets: &[Need::Redis] },
    Servers { name: "valkey-8.1", programs: &[(REDIS, "valkey-8.1")], meets: &[Need::Redis] },
];

/// Reads the `Runs on` line of a test file's source.
pub fn needs_in(source: &str) -> Result<Vec<Need>, String> {
    let line = source.lines().find_map(|line| line.strip_prefix(HEADER));
    let line = line.ok_or(format!("it lacks a line `{HEADER}...`: see tests/src/matrix.rs"))?;
    let need = |word: &str| match word {
        "Redis" => Ok(Need::Redis),
        "MySQL" => Ok(Need::Mysql),
        "PostgreSQL" => Ok(Need::Postgres),
        "atomic migration" => Ok(Need::AtomicMigration),
        "the system's servers" => Ok(Need::System),
        other => Err(format!("its `Runs on` line has the unknown word {other:?}")),
    };
    line.trim_end_matches('.').split(", ").map(need).collect()
}

impl Servers {
    /// Returns whether a test, named as `file::function`, runs on these servers.
    pub fn run(&self, test: &str) -> Result<bool, String> {
        let file = format!("tests/tests/it/{}.rs", test.split("::").next().unwrap_or(test));
        let source = std::fs::read_to_string(workspace().join(&file)).map_err(|e| e.to_string());
        let needs = source.and_then(|source| needs_in(&source));
        let needs = needs.map_err(|problem| format!("{file}: {problem}"))?;
        Ok(needs.iter().any(|need| self.meets.contains(need)))
    }

    /// Returns the variables that make the harness start these servers.
    pub fn variables(&self) -> impl Iterator<Item = (&'static str, String)> {
        self.programs.iter().map(|(variable, program)| match *program {
            "" => (*variable, "postgres".to_owned()),
            name => (*variable, format!("{}/target/servers/bin/{name}", workspace().display())),
        })
    }
}
