use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use itertools::Itertools;
use sqlx::mysql::MySqlConnection;
use sqlx::{AssertSqlSafe, Connection, Row};
use tempfile::TempDir;

use super::{Process, artifact, block_on, free_port};

const SMALL: [&str; 4] = [
    "--innodb-log-file-size=8M",
    "--innodb-buffer-pool-size=32M",
    "--skip-name-resolve",
    "--character-set-server=utf8mb4",
];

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

/// An empty database, on a private MariaDB or on the server of `COUNTER_TEST_MYSQL_URL`.
pub struct Mysql {
    pub port: u16,
    /// `mysql://user:password@host`.
    server: String,
    pub database: String,
    private: Option<Private>,
}

struct Private {
    process: Process,
    folder: TempDir,
    args: Vec<String>,
}

/// MariaDB's server is in sbin, which a user's PATH often lacks.
fn mariadb(program: &str, data: &Path) -> Command {
    let mut command = Command::new(program);
    command.env("PATH", format!("{}:/usr/sbin", std::env::var("PATH").unwrap_or_default()));
    command.arg("--no-defaults").arg(format!("--datadir={}", data.display())).args(SMALL);
    // SAFETY: it has no preconditions.
    command.args((unsafe { libc::geteuid() } == 0).then_some("--user=root"));
    command
}

/// A fresh data folder, made once and then copied.
static TEMPLATE: LazyLock<PathBuf> = LazyLock::new(|| {
    let version = mariadb("mariadbd", Path::new("."))
        .arg("--version")
        .output()
        .expect("mariadbd is missing: run `make deps`");
    let version = String::from_utf8_lossy(&version.stdout)
        .split_whitespace()
        .nth(2)
        .unwrap_or_default()
        .to_owned();
    let template = artifact(&format!("mariadb-{version}"));
    if !template.exists() {
        let draft = tempfile::tempdir_in(template.parent().unwrap()).unwrap();
        let mut install = mariadb("mariadb-install-db", draft.path());
        let output = install
            .args(["--auth-root-authentication-method=normal", "--skip-test-db"])
            .output()
            .unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        // It fails only if another process was faster.
        let _ = std::fs::rename(draft.path(), &template);
    }
    template
});

impl Mysql {
    pub fn start() -> Self {
        let Ok(url) = std::env::var("COUNTER_TEST_MYSQL_URL") else { return Self::private(&[]) };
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

    /// For a test that kills the server, puts a proxy before it, or changes it as a whole.
    pub fn private(args: &[&str]) -> Self {
        Self::launch(free_port(), args)
    }

    pub fn launch(port: u16, args: &[&str]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        assert!(
            Command::new("cp")
                .arg("-r")
                .arg(&*TEMPLATE)
                .arg(folder.path().join("data"))
                .status()
                .unwrap()
                .success()
        );
        let args: Vec<String> = args.iter().map(|arg| arg.to_string()).collect();
        let private = Private { process: Self::spawn(folder.path(), port, &args), folder, args };
        Self {
            port,
            server: "mysql://root@127.0.0.1".into(),
            database: "site".into(),
            private: Some(private),
        }
        .created()
    }

    fn spawn(folder: &Path, port: u16, args: &[String]) -> Process {
        let mut command = mariadb("mariadbd", &folder.join("data"));
        command.args([
            "--bind-address=127.0.0.1",
            &format!("--port={port}"),
            "--socket=mysql.sock",
        ]);
        // A server that starts deletes the temporary tables that it finds, even another's.
        command.arg(format!("--tmpdir={}", folder.display())).args(args);
        let mut process = Process::spawn(&mut command, &folder.join("mariadb.log"));
        process.await_ready(|_| {
            Sql::open(&format!("mysql://root@127.0.0.1:{port}?ssl-mode=disabled")).is_ok()
        });
        process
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
        self.process().kill();
        let private = self.private.as_mut().unwrap();
        private.process = Self::spawn(private.folder.path(), self.port, &private.args);
    }

    pub fn url(&self) -> String {
        self.url_via(self.port)
    }

    pub fn url_via(&self, port: u16) -> String {
        format!("{}:{port}/{}", self.server, self.database)
    }

    pub fn connect(&self) -> Sql {
        Sql::open(&self.url()).unwrap()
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
            let _ = sql.attempt(&format!("DROP DATABASE {}", self.database));
        }
    }
}
