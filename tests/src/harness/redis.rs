//! A private Redis or Valkey process, and commands sent to it.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::process::Command;

use itertools::Itertools;
use redis::{ConnectionLike, Value};
use tempfile::TempDir;

use super::{Process, artifact, eventually, free_port, until};

/// The file in a server's folder to which a new AOF appends its commands.
pub const AOF: &str = "appendonlydir/appendonly.aof.1.incr.aof";

/// Shows a reply as text: `5`, `nil`, `OK`, `[a, b]` or `ERR why`.
pub fn render(reply: &Value) -> String {
    match reply {
        Value::Nil => "nil".into(),
        Value::Okay => "OK".into(),
        Value::Int(number) => number.to_string(),
        Value::BulkString(bytes) => String::from_utf8_lossy(bytes).into(),
        Value::SimpleString(text) | Value::VerbatimString { text, .. } => text.clone(),
        Value::Array(items) | Value::Set(items) => {
            format!("[{}]", items.iter().map(render).join(", "))
        }
        Value::Map(pairs) => format!(
            "{{{}}}",
            pairs.iter().map(|(k, v)| format!("{}: {}", render(k), render(v))).join(", ")
        ),
        Value::ServerError(error) => {
            format!("{} {}", error.code(), error.details().unwrap_or_default())
        }
        other => format!("{other:?}"),
    }
}

/// One connection to Redis. A failure of the connection comes back as a reply that starts with
/// `IO`.
pub struct Connection(pub redis::Connection);

impl Connection {
    pub fn open(url: &str) -> redis::RedisResult<Self> {
        let connection = redis::Client::open(url)?.get_connection()?;
        connection.set_read_timeout(Some(super::PATIENCE))?;
        Ok(Self(connection))
    }

    /// Runs one command, whose arguments may contain any bytes.
    pub fn call(&mut self, args: &[impl AsRef<[u8]>]) -> Value {
        let mut command = redis::Cmd::new();
        args.iter().for_each(|arg| _ = command.arg(arg.as_ref()));
        self.0
            .req_command(&command)
            .unwrap_or_else(|error| Value::SimpleString(format!("IO {error}")))
    }

    /// Runs a line of words, as redis-cli would.
    pub fn run(&mut self, line: &str) -> String {
        render(&self.call(&line.split_whitespace().collect_vec()))
    }

    /// Pipelines the lines, and returns their replies.
    pub fn run_all(&mut self, lines: impl IntoIterator<Item = String>) -> Vec<String> {
        let mut replies = Vec::new();
        for lines in &lines.into_iter().chunks(2_000) {
            let mut pipeline = redis::pipe();
            lines.for_each(|line| {
                _ = pipeline
                    .add_command(redis::Cmd::new().arg(line.split(' ').collect_vec()).clone())
            });
            let batch =
                self.0.req_packed_commands(&pipeline.get_packed_pipeline(), 0, pipeline.len());
            replies.extend(batch.unwrap().iter().map(render));
        }
        replies
    }
}

/// A running Redis or Valkey, with its temporary folder.
pub struct Redis {
    pub process: Process,
    pub port: u16,
    /// The URL at which the harness connects. It has the password, and the port without TLS.
    pub admin_url: String,
    folder: TempDir,
    program: String,
}

impl Redis {
    /// Returns the server that `COUNTER_TEST_REDIS` names, or the system's.
    pub fn program() -> String {
        std::env::var("COUNTER_TEST_REDIS").unwrap_or_else(|_| "redis-server".into())
    }

    /// Returns the product and its version, such as `Valkey 9.1.2`.
    pub fn name(&self) -> String {
        match self.info("valkey_version").as_str() {
            "" => format!("Redis {}", self.info("redis_version")),
            version => format!("Valkey {version}"),
        }
    }

    pub fn start() -> Self {
        Self::with("")
    }

    /// Starts a server with the module, and with further lines of redis.conf.
    pub fn with(config: &str) -> Self {
        Self::launch(&Self::program(), free_port(), config)
    }

    /// Starts a server whose folder has this file, and does not wait until it has read the file.
    pub fn start_from(config: &str, file: &str, bytes: &[u8]) -> Self {
        let mut redis = Self::with(config);
        redis.process.kill();
        std::fs::write(redis.path(file), bytes).unwrap();
        redis.respawn();
        redis
    }

    pub fn launch(program: &str, port: u16, config: &str) -> Self {
        Self::with_module(program, &artifact("libcounter.so"), port, config)
    }

    pub fn with_module(program: &str, module: &Path, port: u16, config: &str) -> Self {
        let config = format!(
            "loadmodule {}\nsave \"\"\nenable-debug-command yes\n\
             repl-diskless-sync-delay 0\n{config}",
            module.display()
        );
        Self::bare(program, port, &config)
    }

    /// Starts a server without the module. The server is a sentinel if the config says what to
    /// monitor.
    pub fn bare(program: &str, port: u16, config: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let text =
            format!("bind 127.0.0.1\nport {port}\ndir {}\n{config}\n", folder.path().display());
        std::fs::write(folder.path().join("redis.conf"), text).unwrap();
        let password = config.lines().find_map(|line| line.strip_prefix("requirepass "));
        let admin_url = format!(
            "redis://{}127.0.0.1:{port}",
            password.map(|p| format!(":{p}@")).unwrap_or_default()
        );
        let mut redis = Self {
            process: Self::spawn(program, &folder),
            port,
            admin_url,
            folder,
            program: program.into(),
        };
        redis.await_ready();
        redis
    }

    fn spawn(program: &str, folder: &TempDir) -> Process {
        let config = folder.path().join("redis.conf");
        let is_sentinel = std::fs::read_to_string(&config).unwrap().contains("sentinel monitor");
        Process::spawn(
            Command::new(program).arg(config).args(is_sentinel.then_some("--sentinel")),
            &folder.path().join("redis.log"),
        )
    }

    fn await_ready(&mut self) {
        let url = &self.admin_url;
        self.process
            .await_ready(|_| Connection::open(url).is_ok_and(|mut c| c.run("PING") == "PONG"));
    }

    /// Kills the server and starts it again on the same files, without waiting for it.
    pub fn respawn(&mut self) {
        self.process.kill();
        self.process = Self::spawn(&self.program, &self.folder);
    }

    /// Changes redis.conf, for the next start.
    pub fn edit_config(&self, edit: impl FnOnce(String) -> String) {
        let path = self.path("redis.conf");
        std::fs::write(&path, edit(std::fs::read_to_string(&path).unwrap())).unwrap();
    }

    /// Kills the server, starts it on the same files, and waits until it answers.
    pub fn restart(&mut self) {
        // While a slow disk syncs, `everysec` puts off even the write of the AOF, and `no` does not.
        if self.process.exit().is_none() {
            self.run("CONFIG SET appendfsync no");
        }
        self.respawn();
        self.await_ready();
    }

    pub fn path(&self, file: &str) -> PathBuf {
        self.folder.path().join(file)
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub fn connect(&self) -> Connection {
        Connection::open(&self.admin_url).unwrap()
    }

    /// Runs a line of words on a new connection.
    pub fn run(&self, line: &str) -> String {
        Connection::open(&self.admin_url)
            .map_or_else(|error| format!("IO {error}"), |mut c| c.run(line))
    }

    /// Runs a line of words, and fails unless the reply is OK.
    #[track_caller]
    pub fn ok(&self, line: &str) {
        assert_eq!(self.run(line), "OK", "{line}");
    }

    /// Returns a field of `INFO`, or an empty string if there is no such field.
    pub fn info(&self, field: &str) -> String {
        let info = self.run("INFO everything");
        info.lines()
            .find_map(|line| line.strip_prefix(field)?.strip_prefix(':'))
            .unwrap_or_default()
            .trim()
            .to_owned()
    }

    /// Returns a field of `INFO` that must be a number.
    pub fn number(&self, field: &str) -> u64 {
        self.info(field).parse().unwrap_or_else(|_| panic!("INFO has no number {field}"))
    }

    /// Returns the fields of `COUNTER.INFO`.
    pub fn counter(&self, key: &str) -> HashMap<String, String> {
        let reply = self.connect().call(&["COUNTER.INFO", key]);
        let fields = reply.as_sequence().unwrap_or_else(|| panic!("{}", render(&reply)));
        fields.iter().map(render).tuples().collect()
    }

    /// Runs DRAIN or LOAD, and returns the token and the entries.
    #[track_caller]
    pub fn lease(&self, line: &str) -> (String, String) {
        match self.connect().call(&line.split(' ').collect_vec()).as_sequence() {
            Some([token, entries, ..]) => (render(token), render(entries)),
            other => panic!("{line} gave no lease: {other:?}"),
        }
    }

    pub fn dump(&self, key: &str) -> Vec<u8> {
        redis::from_redis_value(self.connect().call(&["DUMP", key])).unwrap()
    }

    pub fn restore(&self, key: &str, payload: &[u8]) -> String {
        render(&self.connect().call(&[b"RESTORE", key.as_bytes(), b"0", payload, b"REPLACE"]))
    }

    /// Waits until every delta on this node is settled.
    #[track_caller]
    pub fn await_clean(&self) {
        eventually("0", || self.info("counter_dirty"));
    }

    /// Rewrites the AOF, and waits for the end of the rewrite.
    pub fn rewrite_aof(&self) {
        let idle = || {
            self.info("aof_rewrite_in_progress") == "0" && self.info("aof_rewrite_scheduled") == "0"
        };
        until(idle);
        super::assert_has(self.run("BGREWRITEAOF"), "Background");
        until(idle);
        assert_eq!(self.info("aof_last_bgrewrite_status"), "ok");
    }

    /// Starts a replica of this server, and waits until the replica has caught up.
    pub fn replica(&self) -> Self {
        let replica = Self::with(&format!("replicaof 127.0.0.1 {}", self.port));
        replica.catch_up_with(self);
        // The primary refuses SAVE until it has noticed the end of the child that sent the copy.
        eventually(0, || self.number("rdb_bgsave_in_progress"));
        replica
    }

    /// Waits until this server has all that the primary has now.
    #[track_caller]
    pub fn catch_up_with(&self, primary: &Self) {
        eventually("up", || self.info("master_link_status"));
        eventually(primary.info("master_replid"), || self.info("master_replid"));
        let offset = primary.number("master_repl_offset");
        until(|| self.number("slave_repl_offset") >= offset);
    }
}
