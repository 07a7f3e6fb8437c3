//! A private PostgreSQL process, and a PgBouncer before it.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use tempfile::TempDir;

use super::mysql_server::with_sbin;
use super::{Finished, Process, Sql, free_port, until};

/// The user that runs the servers if the tests run as root, which PostgreSQL refuses.
const NOBODY: u32 = 65_534;
/// The contents of `pg_hba.conf`. Only the user `secure` needs a password.
const ACCESS: &str = "host all secure 127.0.0.1/32 scram-sha-256\nhost all all 127.0.0.1/32 trust\n\
                      host replication all 127.0.0.1/32 trust\nlocal all all trust\n";
/// The start of `postgresql.conf`. With `mmap`, a killed server leaves nothing outside its folder.
const SETTINGS: &str = "listen_addresses = '127.0.0.1'\nmax_connections = 200\nshared_buffers = 32MB\n\
                        dynamic_shared_memory_type = mmap\n";

/// The folder of the server that `COUNTER_TEST_POSTGRES` names. Debian keeps that folder off the
/// PATH.
static PROGRAMS: LazyLock<PathBuf> = LazyLock::new(|| {
    let named = PathBuf::from(std::env::var_os("COUNTER_TEST_POSTGRES").unwrap_or_default());
    // The other programs are beside the server itself, not beside a link to it.
    let named = if named.is_absolute() { named.canonicalize().unwrap() } else { named };
    let debians = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let debians =
        debians.map(|version| version.path().join("bin")).filter(|bin| bin.join("initdb").exists());
    let folder = named.parent().filter(|folder| folder.is_absolute()).map(Path::to_owned);
    folder.or(debians.max()).unwrap_or_default()
});

/// Returns the product and its version, such as `PostgreSQL 15.14`.
pub fn name() -> String {
    let banner = Finished::of(Command::new(PROGRAMS.join("postgres")).arg("--version")).exits(0);
    format!("PostgreSQL {}", banner.split_whitespace().nth(2).expect("a version"))
}

/// Returns a command that does not run as root, and whose user owns the folder and everything in
/// it.
fn unprivileged(program: &Path, folder: &Path) -> Command {
    let mut command = with_sbin(program);
    // SAFETY: `geteuid` has no preconditions.
    if unsafe { libc::geteuid() } == 0 {
        Finished::of(Command::new("chown").args(["-R", &format!("{NOBODY}:{NOBODY}")]).arg(folder))
            .exits(0);
        command.uid(NOBODY).gid(NOBODY);
    }
    command.current_dir(folder);
    command
}

fn answers(port: u16) -> bool {
    Sql::open(&format!("postgres://root@127.0.0.1:{port}/postgres?sslmode=disable")).is_ok()
}

/// A running PostgreSQL, with its temporary folder.
pub struct Server {
    pub process: Process,
    port: u16,
    folder: TempDir,
}

impl Server {
    /// Starts a new server. `settings` are lines of `postgresql.conf`.
    pub fn launch(port: u16, settings: &[&str]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut install = unprivileged(&PROGRAMS.join("initdb"), folder.path());
        install.args(["-D", "data", "-U", "root", "-E", "UTF8", "--locale=C", "--no-sync"]);
        Finished::of(&mut install).exits(0);
        let data = folder.path().join("data");
        std::fs::write(data.join("pg_hba.conf"), ACCESS).unwrap();
        std::fs::write(data.join("postgresql.conf"), SETTINGS.to_owned() + &settings.join("\n"))
            .unwrap();
        Self { process: spawn(folder.path(), port), port, folder }
    }

    /// Starts a streaming replica of this server.
    pub fn standby(&self, port: u16) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut copy = unprivileged(&PROGRAMS.join("pg_basebackup"), folder.path());
        copy.args(["-D", "data", "-U", "root", "-h", "127.0.0.1", "-R", "-c", "fast", "--no-sync"]);
        Finished::of(copy.arg(format!("--port={}", self.port))).exits(0);
        Self { process: spawn(folder.path(), port), port, folder }
    }

    /// Kills the server if it runs, and starts it on the same files.
    pub fn restart(&mut self) {
        self.process.kill();
        self.process = spawn(self.folder.path(), self.port);
    }

    pub fn data(&self) -> PathBuf {
        self.folder.path().join("data")
    }
}

impl Drop for Server {
    /// Sends SIGQUIT, which ends the server's children and frees its shared memory at once. SIGKILL
    /// would do neither.
    fn drop(&mut self) {
        self.process.quit();
    }
}

fn spawn(folder: &Path, port: u16) -> Process {
    let start = || {
        let mut command = unprivileged(&PROGRAMS.join("postgres"), folder);
        command.args(["-D", "data", "-p", &port.to_string(), "-k"]).arg(folder);
        Process::spawn(&mut command, &folder.join("postgres.log"))
    };
    let mut process = start();
    until(|| {
        // PostgreSQL does not start while the children of a killed server are still ending.
        if process.exit().is_some() {
            process = start();
        }
        answers(port)
    });
    process
}

/// A running PgBouncer in transaction mode. It uses its four connections to the server in rotation.
pub struct Pooler {
    pub port: u16,
    _process: Process,
    _folder: TempDir,
}

impl Pooler {
    pub fn before(server: u16) -> Self {
        let (folder, port) = (tempfile::tempdir().unwrap(), free_port());
        let config = format!(
            "[databases]\n* = host=127.0.0.1 port={server} user=root\n[pgbouncer]\nlisten_addr = 127.0.0.1\n\
             listen_port = {port}\nunix_socket_dir =\nauth_type = any\npool_mode = transaction\n\
             default_pool_size = 4\nserver_round_robin = 1\n"
        );
        std::fs::write(folder.path().join("pgbouncer.ini"), config).unwrap();
        let mut command = unprivileged(Path::new("pgbouncer"), folder.path());
        let mut process =
            Process::spawn(command.arg("pgbouncer.ini"), &folder.path().join("pgbouncer.log"));
        process.await_ready(|_| answers(port));
        Self { port, _process: process, _folder: folder }
    }
}
