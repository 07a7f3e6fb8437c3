//! A private MariaDB or Oracle MySQL process.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use tempfile::TempDir;

use super::{Finished, Process, Sql, artifact};

/// The flags for MariaDB alone.
const MARIADB: [&str; 1] = ["--innodb-log-file-size=8M"];
/// The flags for Oracle MySQL alone. Its binlog and its performance schema are on by default, and
/// would make each start slow.
const ORACLE: [&str; 6] = [
    "--innodb-redo-log-capacity=16M",
    "--secure-file-priv=NULL",
    "--mysqlx=0",
    "--skip-log-bin",
    "--performance-schema=0",
    "--innodb-doublewrite=0",
];
/// The flags for both servers.
const BOTH: [&str; 4] = [
    "--innodb-buffer-pool-size=32M",
    "--skip-name-resolve",
    "--character-set-server=utf8mb4",
    "--max-connections=500",
];

/// The executable of a MariaDB or MySQL server.
pub struct Program {
    path: PathBuf,
    /// The product and its version, such as `MariaDB 10.11.19` or `MySQL 9.7.4`.
    pub name: String,
}

/// The server that `COUNTER_TEST_MYSQL` names, or the system's MariaDB.
pub static PROGRAM: LazyLock<Program> = LazyLock::new(|| {
    let path = std::env::var_os("COUNTER_TEST_MYSQL").map_or("mariadbd".into(), PathBuf::from);
    let banner = Finished::of(with_sbin(&path).arg("--version")).exits(0);
    let version = banner.split(" Ver ").nth(1).and_then(|rest| rest.split(['-', ' ']).next());
    let maker = if banner.contains("MariaDB") { "MariaDB" } else { "MySQL" };
    Program { path, name: format!("{maker} {}", version.expect("a version")) }
});

/// Returns a command that also looks in `/usr/sbin`. Servers are there, and a user's PATH often
/// lacks that folder.
pub fn with_sbin(program: &Path) -> Command {
    let mut command = Command::new(program);
    command.env("PATH", format!("{}:/usr/sbin", std::env::var("PATH").unwrap_or_default()));
    command
}

impl Program {
    pub fn is_mariadb(&self) -> bool {
        self.name.starts_with("MariaDB")
    }

    fn command(&self, program: &Path, data: &Path) -> Command {
        let mut command = with_sbin(program);
        command.arg("--no-defaults").arg(format!("--datadir={}", data.display())).args(BOTH);
        command.args(if self.is_mariadb() { &MARIADB[..] } else { &ORACLE });
        // SAFETY: `geteuid` has no preconditions.
        command.args((unsafe { libc::geteuid() } == 0).then_some("--user=root"));
        command
    }

    /// Creates a data folder in which root needs no password.
    fn install(&self, data: &Path) {
        if self.is_mariadb() {
            let mut install = self.command(&self.path.with_file_name("mariadb-install-db"), data);
            install.args(["--auth-root-authentication-method=normal", "--skip-test-db"]);
            Finished::of(&mut install).exits(0);
        } else {
            let script = data.with_file_name("root.sql");
            let root = "CREATE USER root@'127.0.0.1';\n\
                        GRANT ALL ON *.* TO root@'127.0.0.1' WITH GRANT OPTION;\n";
            std::fs::write(&script, root).unwrap();
            let mut install = self.command(&self.path, data);
            install.arg("--initialize-insecure").arg(format!("--init-file={}", script.display()));
            Finished::of(&mut install).exits(0);
        }
    }
}

/// A fresh data folder. The harness makes it once, and copies it for each server.
static TEMPLATE: LazyLock<PathBuf> = LazyLock::new(|| {
    let template = artifact(&PROGRAM.name.replace(' ', "-"));
    if !template.exists() {
        let draft = tempfile::tempdir_in(template.parent().unwrap()).unwrap();
        PROGRAM.install(&draft.path().join("data"));
        // The rename fails only if another process has made the template first.
        let _ = std::fs::rename(draft.path().join("data"), &template);
    }
    template
});

/// A running MariaDB or MySQL, with its temporary folder.
pub struct Server {
    pub process: Process,
    port: u16,
    folder: TempDir,
    args: Vec<String>,
}

impl Server {
    pub fn launch(port: u16, args: &[&str]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        Finished::of(Command::new("cp").arg("-r").arg(&*TEMPLATE).arg(folder.path().join("data")))
            .exits(0);
        let args: Vec<String> = args.iter().map(|arg| arg.to_string()).collect();
        Self { process: spawn(folder.path(), port, &args), port, folder, args }
    }

    /// Kills the server if it runs, and starts it on the same files.
    pub fn restart(&mut self) {
        self.process.kill();
        self.process = spawn(self.folder.path(), self.port, &self.args);
    }

    pub fn data(&self) -> PathBuf {
        self.folder.path().join("data")
    }
}

fn spawn(folder: &Path, port: u16, args: &[String]) -> Process {
    let mut command = PROGRAM.command(&PROGRAM.path, &folder.join("data"));
    command.args(["--bind-address=127.0.0.1", &format!("--port={port}"), "--socket=mysql.sock"]);
    // Each server needs its own tmpdir: at its start it deletes all temporary tables that are there.
    command.arg(format!("--tmpdir={}", folder.display())).args(args);
    let mut process = Process::spawn(&mut command, &folder.join("mysql.log"));
    process.await_ready(|_| {
        Sql::open(&format!("mysql://root@127.0.0.1:{port}?ssl-mode=disabled")).is_ok()
    });
    process
}
