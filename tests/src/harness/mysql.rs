//! A test's database, and SQL sent to it.

use std::path::PathBuf;

use itertools::Itertools;
use sqlx::mysql::MySqlConnection;
use sqlx::{AssertSqlSafe, Connection, Row};

use super::mysql_server::{PROGRAM, Server, shared_port};
use super::{Process, block_on, free_port};

const ROOT: &str = "mysql://root@127.0.0.1";

/// One connection, for statements that must share a transaction.
pub struct Sql(MySqlConnection);

impl Sql {
    pub fn open(url: &str) -> sqlx::Result<Self> {
        block_on(MySqlConnection::connect(url)).map(Self)
    }

    /// The rows as text: columns parted by spaces, rows by `; `.
    pub fn attempt(&mut self, sql: &str) -> sqlx::Result<String> {
        let rows = block_on(sqlx::raw_sql(AssertSqlSafe(sql.to_owned())).fetch_all(&mut self.0))?;
        let cell = |row: &sqlx::mysql::MySqlRow, at| {
            let bytes: Option<&[u8]> = row.try_get_unchecked(at).unwrap();
            bytes.map_or("NULL".into(), |bytes| String::from_utf8_lossy(bytes).into_owned())
        };
        Ok(rows.iter().map(|row| (0..row.len()).map(|at| cell(row, at)).join(" ")).join("; "))
    }

    #[track_caller]
    pub fn run(&mut self, sql: &str) -> String {
        self.attempt(sql).unwrap_or_else(|error| panic!("{error} in: {sql:.300}"))
    }
}

/// An empty database.
pub struct Mysql {
    pub port: u16,
    /// `mysql://user:password@host`.
    server: String,
    pub database: String,
    private: Option<Server>,
}

impl Mysql {
    /// The server that the harness starts, such as `MariaDB 10.11.19`.
    pub fn program() -> &'static str {
        &PROGRAM.name
    }

    /// On the server that the tests share, or on that of `COUNTER_TEST_MYSQL_URL`.
    pub fn start() -> Self {
        let url = std::env::var("COUNTER_TEST_MYSQL_URL")
            .unwrap_or_else(|_| format!("{ROOT}:{}", shared_port()));
        let (server, port) =
            url.trim_end_matches('/').rsplit_once(':').expect("mysql://user:password@host:port");
        let database = format!("counter_test_{:08x}", fastrand::u32(..));
        Self {
            port: port.parse().expect("a port, and no database"),
            server: server.into(),
            database,
            private: None,
        }
        .created()
    }

    /// On a server of its own, for a test that kills the server or changes it as a whole.
    pub fn private(args: &[&str]) -> Self {
        Self::launch(free_port(), args)
    }

    pub fn launch(port: u16, args: &[&str]) -> Self {
        let private = Some(Server::launch(port, args));
        Self { port, server: ROOT.into(), database: "site".into(), private }.created()
    }

    fn created(self) -> Self {
        let mut sql = Sql::open(&format!("{}:{}", self.server, self.port)).unwrap();
        sql.run(&format!("CREATE DATABASE {} CHARACTER SET utf8mb4", self.database));
        self
    }

    pub fn process(&mut self) -> &mut Process {
        &mut self.private.as_mut().expect("a private server").process
    }

    pub fn process_id(&self) -> u32 {
        self.private.as_ref().expect("a private server").process.id()
    }

    /// Kills the server if it runs, and starts it on the same files.
    pub fn restart(&mut self) {
        self.private.as_mut().expect("a private server").restart();
    }

    /// A file in a private server's data folder.
    pub fn path(&self, file: &str) -> PathBuf {
        self.private.as_ref().expect("a private server").data().join(file)
    }

    pub fn is_mariadb(&self) -> bool {
        self.run("SELECT VERSION()").contains("MariaDB")
    }

    /// Ends every connection of a user.
    pub fn disconnect(&self, user: &str) {
        let ids = format!("SELECT ID FROM information_schema.PROCESSLIST WHERE USER = '{user}'");
        let mut sql = self.connect();
        for id in sql.run(&ids).split_terminator("; ") {
            // It may have ended by itself.
            let _ = sql.attempt(&format!("KILL {id}"));
        }
    }

    pub fn url(&self) -> String {
        format!("{}:{}/{}", self.server, self.port, self.database)
    }

    /// Through a proxy, and without TLS, so that the proxy can read the statements.
    pub fn url_via(&self, port: u16) -> String {
        format!("{}:{port}/{}?ssl-mode=disabled", self.server, self.database)
    }

    pub fn connect(&self) -> Sql {
        // Without TLS, whose handshake is slow in a debug build.
        Sql::open(&self.url_via(self.port)).unwrap()
    }

    #[track_caller]
    pub fn run(&self, sql: &str) -> String {
        self.connect().run(sql)
    }

    /// Inserts rows 1 to `rows`, by doubling.
    pub fn fill(&self, table: &str, rows: u64) {
        let mut sql = self.connect();
        sql.run(&format!("INSERT INTO {table} (id) VALUES (1)"));
        for have in
            std::iter::successors(Some(1), |have| Some(have * 2)).take_while(|have| *have < rows)
        {
            sql.run(&format!(
                "INSERT INTO {table} (id) SELECT id + {have} FROM {table} WHERE id <= {}",
                rows - have
            ));
        }
    }

    /// Each reject's id, column, reason and amount.
    pub fn rejects(&self) -> String {
        self.run("SELECT row_id, column_name, reason, amount FROM counter_rejects ORDER BY 1, 2, 3")
    }
}

impl Drop for Mysql {
    fn drop(&mut self) {
        if let (None, Ok(mut sql)) = (&self.private, Sql::open(&self.url())) {
            // A test that failed may have left a lock behind.
            let _ =
                sql.attempt(&format!("SET lock_wait_timeout = 2; DROP DATABASE {}", self.database));
        }
    }
}
