//! A test's database, and SQL sent to it.

use std::path::PathBuf;
use std::sync::{LazyLock, Mutex};

use itertools::Itertools;
use sqlx::mysql::MySqlConnection;
use sqlx::postgres::{PgConnectOptions, PgConnection};
use sqlx::{AssertSqlSafe, Column, Connection, Row, TypeInfo};

use super::dialect::{either, for_postgres, on_postgres};
use super::{Process, block_on, eventually, free_port, mysql_server, postgres_server};

/// Returns the start of a URL, up to the port, for the administrator of a server that the harness
/// has started.
fn root() -> String {
    format!("{}://root@127.0.0.1", either("mysql", "postgres"))
}

/// One connection to a database, for statements that must share a transaction.
pub enum Sql {
    Mysql(MySqlConnection),
    Postgres(PgConnection),
}

impl Sql {
    pub fn open(url: &str) -> sqlx::Result<Self> {
        if url.starts_with("postgres") {
            // PgBouncer refuses the parameter `extra_float_digits`.
            let options = url.parse::<PgConnectOptions>()?.extra_float_digits(None);
            return block_on(PgConnection::connect_with(&options)).map(Self::Postgres);
        }
        block_on(MySqlConnection::connect(url)).map(Self::Mysql)
    }

    /// Runs statements, and returns their rows as text. Spaces part the columns, and `; ` parts the
    /// rows. A true boolean is 1.
    pub fn attempt(&mut self, sql: &str) -> sqlx::Result<String> {
        let shown = |bytes: Option<Vec<u8>>| {
            bytes.map_or("NULL".into(), |b| String::from_utf8_lossy(&b).into_owned())
        };
        let raw = |sql: String| sqlx::raw_sql(AssertSqlSafe(sql));
        Ok(match self {
            Self::Mysql(connection) => {
                let rows = block_on(raw(sql.into()).fetch_all(connection))?;
                let cells = rows
                    .iter()
                    .map(|row| (0..row.len()).map(|at| shown(row.get_unchecked(at))).join(" "));
                cells.format("; ").to_string()
            }
            Self::Postgres(connection) => {
                let cell = |row: &sqlx::postgres::PgRow, at: usize| match row
                    .column(at)
                    .type_info()
                    .name()
                {
                    "BYTEA" => shown(row.get(at)),
                    "BOOL" => shown(
                        row.get::<Option<bool>, _>(at).map(|flag| vec![b'0' + u8::from(flag)]),
                    ),
                    _ => shown(row.get_unchecked::<Option<String>, _>(at).map(Vec::from)),
                };
                let rows = block_on(raw(for_postgres(sql)).fetch_all(connection))?;
                rows.iter().map(|row| (0..row.len()).map(|at| cell(row, at)).join(" ")).join("; ")
            }
        })
    }

    /// Does what [`Self::attempt`] does, and panics on an error.
    #[track_caller]
    pub fn run(&mut self, sql: &str) -> String {
        self.attempt(sql).unwrap_or_else(|error| panic!("{error} in: {sql:.300}"))
    }
}

/// A database server that the harness has started.
enum Server {
    Mysql(mysql_server::Server),
    Postgres(postgres_server::Server),
}

impl Server {
    fn launch(port: u16, args: &[&str]) -> Self {
        match on_postgres() {
            true => Self::Postgres(postgres_server::Server::launch(port, args)),
            false => Self::Mysql(mysql_server::Server::launch(port, args)),
        }
    }
}

/// Returns the port of the one server that this program's tests share. The server starts at the
/// first call, and stops when the program exits.
fn shared_port() -> u16 {
    static SERVER: Mutex<Option<Server>> = Mutex::new(None);
    extern "C" fn stop() {
        drop(SERVER.lock().map(|mut server| server.take()));
    }
    static PORT: LazyLock<u16> = LazyLock::new(|| {
        let (started, wait) = std::sync::mpsc::channel();
        // A process dies with the thread that started it, so this thread never ends.
        std::thread::spawn(move || {
            let (port, memory) =
                (free_port(), either("--innodb-buffer-pool-size=256M", "shared_buffers = 256MB"));
            *SERVER.lock().unwrap() = Some(Server::launch(port, &[memory]));
            // SAFETY: `stop` takes nothing, and does not unwind.
            unsafe { libc::atexit(stop) };
            started.send(port).unwrap();
            loop {
                std::thread::park();
            }
        });
        wait.recv().expect("the shared database server did not start")
    });
    *PORT
}

/// A database that one test has to itself. It starts empty, and is deleted when it is dropped.
pub struct Database {
    pub port: u16,
    /// The start of the URL: `mysql://user:password@host`.
    server: String,
    /// The name of the database.
    pub database: String,
    /// The server, if no other test uses it.
    private: Option<Server>,
}

impl Database {
    /// Returns the name of the server that the harness starts, such as `MariaDB 10.11.19`.
    pub fn program() -> String {
        if on_postgres() { postgres_server::name() } else { mysql_server::PROGRAM.name.clone() }
    }

    /// Creates a database on the server that the tests share, or on that of
    /// `COUNTER_TEST_MYSQL_URL`.
    pub fn start() -> Self {
        let url = std::env::var("COUNTER_TEST_MYSQL_URL")
            .unwrap_or_else(|_| format!("{}:{}", root(), shared_port()));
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

    /// Creates a database on a server of its own, for a test that kills the server or changes it as
    /// a whole. `args` are MySQL's flags, or lines of `postgresql.conf`.
    pub fn private(args: &[&str]) -> Self {
        Self::launch(free_port(), args)
    }

    /// Does what [`Self::private`] does, on a given port.
    pub fn launch(port: u16, args: &[&str]) -> Self {
        let private = Some(Server::launch(port, args));
        Self { port, server: root(), database: "site".into(), private }.created()
    }

    fn created(self) -> Self {
        self.outside().unwrap().run(&format!(
            "CREATE DATABASE {}{}",
            self.database,
            either(" CHARACTER SET utf8mb4", "")
        ));
        self
    }

    /// Connects to the server, but not to this database.
    fn outside(&self) -> sqlx::Result<Sql> {
        Sql::open(&format!("{}:{}{}", self.server, self.port, either("", "/postgres")))
    }

    /// Starts a streaming replica of a private PostgreSQL.
    pub fn standby(&self) -> Self {
        let Some(Server::Postgres(primary)) = &self.private else {
            panic!("not a private PostgreSQL")
        };
        let port = free_port();
        let private = Some(Server::Postgres(primary.standby(port)));
        Self { port, server: root(), database: self.database.clone(), private }
    }

    pub fn process(&mut self) -> &mut Process {
        match self.private.as_mut().expect("a private server") {
            Server::Mysql(server) => &mut server.process,
            Server::Postgres(server) => &mut server.process,
        }
    }

    pub fn process_id(&self) -> u32 {
        match self.private.as_ref().expect("a private server") {
            Server::Mysql(server) => server.process.id(),
            Server::Postgres(server) => server.process.id(),
        }
    }

    /// Kills the server if it runs, and starts it on the same files.
    pub fn restart(&mut self) {
        match self.private.as_mut().expect("a private server") {
            Server::Mysql(server) => server.restart(),
            Server::Postgres(server) => server.restart(),
        }
    }

    /// Returns the path of a file in a private server's data folder.
    pub fn path(&self, file: &str) -> PathBuf {
        match self.private.as_ref().expect("a private server") {
            Server::Mysql(server) => server.data().join(file),
            Server::Postgres(server) => server.data().join(file),
        }
    }

    pub fn is_mariadb(&self) -> bool {
        self.run("SELECT VERSION()").contains("MariaDB")
    }

    /// Waits until one statement queues for a lock. MySQL shows such a wait only with a delay, so
    /// there the statement is found by its text, which must match the LIKE pattern.
    #[track_caller]
    pub fn await_lock_waiter(&self, pattern: &str) {
        let mysql = format!(
            "SELECT COUNT(*) FROM information_schema.PROCESSLIST
             WHERE DB = DATABASE() AND INFO LIKE '{pattern}'"
        );
        let postgres = "SELECT COUNT(*) FROM pg_stat_activity
             WHERE datname = current_database() AND wait_event_type = 'Lock'";
        eventually("1", || self.run(either(&mysql, postgres)));
    }

    /// Ends every connection of a user.
    pub fn disconnect(&self, user: &str) {
        if on_postgres() {
            self.run(&format!("SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE usename = '{user}'"));
            return;
        }
        let ids = format!("SELECT ID FROM information_schema.PROCESSLIST WHERE USER = '{user}'");
        let mut sql = self.connect();
        for id in sql.run(&ids).split_terminator("; ") {
            // The connection may have ended by itself.
            let _ = sql.attempt(&format!("KILL {id}"));
        }
    }

    pub fn url(&self) -> String {
        format!("{}:{}/{}", self.server, self.port, self.database)
    }

    /// Returns the URL for a proxy on this port. The URL turns TLS off, so that the proxy can read
    /// the statements.
    pub fn url_via(&self, port: u16) -> String {
        format!(
            "{}:{port}/{}?{}",
            self.server,
            self.database,
            either("ssl-mode=disabled", "sslmode=disable")
        )
    }

    pub fn connect(&self) -> Sql {
        // This URL turns off TLS, whose handshake is slow in a debug build.
        Sql::open(&self.url_via(self.port)).unwrap()
    }

    /// Runs statements on a new connection, and returns their rows as [`Sql::attempt`] does.
    #[track_caller]
    pub fn run(&self, sql: &str) -> String {
        self.connect().run(sql)
    }

    /// Inserts the rows with the ids 1 to `rows`. Each statement doubles the table.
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

    /// Returns each reject's id, column, reason and amount.
    pub fn rejects(&self) -> String {
        self.run("SELECT row_id, column_name, reason, amount FROM counter_rejects ORDER BY 1, 2, 3")
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        if let Some(Ok(mut sql)) = self.private.is_none().then(|| self.outside()) {
            // A test that failed may have left a lock behind.
            let drop =
                either("SET lock_wait_timeout = 2; DROP DATABASE @", "DROP DATABASE @ (FORCE)");
            let _ = sql.attempt(&drop.replace('@', &self.database));
        }
    }
}
