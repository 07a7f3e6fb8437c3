//! The syncer's config file, its subcommands, and its running process.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use tempfile::TempDir;

use super::{Process, artifact, free_port, until};

/// Returns a command for the syncer, which inherits no `COUNTER_*` variable.
pub fn syncer_command() -> Command {
    command_of(&artifact("counter-syncer"))
}

fn command_of(program: &Path) -> Command {
    let mut command = Command::new(program);
    std::env::vars()
        .filter(|(name, _)| name.starts_with("COUNTER_"))
        .for_each(|(name, _)| _ = command.env_remove(name));
    command
}

/// The exit code and the output of a program that has ended.
#[derive(Debug)]
pub struct Finished {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Finished {
    /// Runs a command to its end.
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap_or_else(|e| {
            panic!("cannot run {:?}: {e}; run `make deps`", command.get_program())
        });
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self {
            code: output.status.code().unwrap_or(-1),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }

    /// Asserts the exit code, and returns all output.
    #[track_caller]
    pub fn exits(&self, code: i32) -> String {
        assert_eq!(self.code, code, "{}{}", self.stdout, self.stderr);
        format!("{}{}", self.stdout, self.stderr)
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|_| panic!("{self:?}"))
    }
}

/// A syncer's config file, and the build of the syncer that reads it.
#[derive(Clone)]
pub struct Config {
    folder: Arc<TempDir>,
    program: PathBuf,
}

impl Config {
    /// Writes a config with a short interval and a short lease, which suit tests. `rest` has the
    /// models, and may override both times.
    pub fn new(redis: &str, db: &str, rest: &str) -> Self {
        let top = rest.split("[models").next().unwrap_or_default();
        let mut text = format!("redis = '{redis}'\nmysql = '{db}'\n");
        if !top.contains("interval =") && !top.contains("schedule =") {
            text += "interval = '50ms'\n";
        }
        if !top.contains("lease =") {
            text += "lease = '2s'\n";
        }
        Self::of_bytes((text + rest).as_bytes())
    }

    pub fn of_bytes(bytes: &[u8]) -> Self {
        let config = Self {
            folder: Arc::new(tempfile::tempdir().unwrap()),
            program: artifact("counter-syncer"),
        };
        std::fs::write(config.path(), bytes).unwrap();
        config
    }

    /// Returns the same file for another build of the syncer.
    pub fn run_by(&self, program: &Path) -> Self {
        Self { program: program.to_owned(), ..self.clone() }
    }

    pub fn path(&self) -> PathBuf {
        self.folder.path().join("counter.toml")
    }

    pub fn command(&self, line: &str) -> Command {
        let mut command = command_of(&self.program);
        command.args(line.split_whitespace()).arg("--config").arg(self.path());
        command
    }

    /// Runs a subcommand to its end. A subcommand that still runs after five minutes is stopped,
    /// and gives the code 124.
    pub fn cli(&self, line: &str) -> Finished {
        let syncer = self.command(line);
        let mut limited = command_of(Path::new("timeout"));
        Finished::of(limited.arg("300").arg(syncer.get_program()).args(syncer.get_args()))
    }

    #[track_caller]
    pub fn drain(&self) {
        self.cli("drain").exits(0);
    }

    /// Starts `run`, and waits until it serves.
    pub fn start(&self) -> Syncer {
        let mut syncer = self.spawn("run");
        syncer.process.await_ready(|process| process.log().contains("serving node="));
        syncer
    }

    /// Starts a subcommand such as `run` with metrics on, and does not wait for it.
    pub fn spawn(&self, line: &str) -> Syncer {
        let (folder, port) = (Arc::clone(&self.folder), free_port());
        let process = Process::spawn(
            &mut self.command(&format!("{line} --metrics {port}")),
            &folder.path().join(format!("syncer-{port}.log")),
        );
        Syncer { process, port, _folder: folder }
    }
}

/// A running `counter-syncer run`.
pub struct Syncer {
    pub process: Process,
    /// The port on which the syncer serves its metrics.
    pub port: u16,
    _folder: Arc<TempDir>,
}

impl Syncer {
    pub fn log(&self) -> String {
        self.process.log()
    }

    /// Waits for a text in the log. A line may be written after the change that it reports.
    #[track_caller]
    pub fn await_log(&self, text: &str) {
        until(|| self.log().contains(text));
    }

    /// Returns the whole HTTP response to a GET, or an empty string if the syncer does not listen.
    pub fn get(&self, path: &str) -> String {
        let mut response = String::new();
        if let Ok(mut stream) = TcpStream::connect(("127.0.0.1", self.port)) {
            write!(stream, "GET {path} HTTP/1.0\r\n\r\n").unwrap();
            stream.read_to_string(&mut response).unwrap();
        }
        response
    }

    /// Returns the sum of all series whose name starts with `counter_syncer_` and then `series`.
    pub fn metric(&self, series: &str) -> f64 {
        let value = |line: &str| {
            line.strip_prefix("counter_syncer_")?
                .strip_prefix(series)?
                .rsplit(' ')
                .next()?
                .parse::<f64>()
                .ok()
        };
        self.get("/metrics").lines().filter_map(value).sum()
    }
}
