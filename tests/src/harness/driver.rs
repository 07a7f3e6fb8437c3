//! An application that uses one of the clients, and makes the calls that a test sends it.
//!
//! A line to the application is a JSON array of calls, which may run at the same time. A call is a method's name,
//! its arguments and its named arguments. The answer is an array of the results, in which an error is
//! text that starts with `not counted: CODE`, `unknown: TOKEN` or `invalid:`.
//!
//! Besides the client's methods there are `limit`, which makes a new client with that time-out in
//! seconds, and `wrong_client`, which tries the first or the second client of a wrong kind.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use serde_json::{Value, json};

use super::{Dialogue, Finished, artifact, build_command, workspace};

/// A folder outside the checkout, with the built client packages and the programs of `tests/languages`.
pub static INSTALLED: LazyLock<PathBuf> = LazyLock::new(|| {
    extern "C" fn remove() {
        let _ = std::fs::remove_dir_all(&*INSTALLED);
    }
    let folder = tempfile::tempdir().unwrap();
    let script = workspace().join("tests/scripts/install-clients.sh");
    Finished::of(build_command(script.to_str().unwrap()).arg(folder.path())).exits(0);
    // SAFETY: the function takes no arguments, and does not unwind.
    unsafe { libc::atexit(remove) };
    folder.keep()
});

/// Returns a command for a program of `target/languages`, such as `old/php`, that finds the
/// installed package.
pub fn interpreter(program: &str) -> Command {
    let language = Path::new(program).file_name().unwrap();
    let folder = INSTALLED.join(language);
    let mut command = Command::new(workspace().join("target/languages").join(program));
    command.current_dir(&folder).env("PYTHONPATH", &folder);
    command.env(
        "RUBYLIB",
        folder.join(concat!("gems/redis_counter-", env!("CARGO_PKG_VERSION"), "/lib")),
    );
    command
}

/// A running application that makes calls with one client. The top of this file describes the
/// calls.
pub struct Driver(Dialogue);

impl Driver {
    /// Starts the application. `client` is `rust`, `go`, or an interpreter with its arguments.
    /// `topology` is `one`, `cluster`, `sentinel` or `fake`.
    pub fn start(client: &str, topology: &str, port: u16, prefix: &str) -> Self {
        let mut words = client.split(' ');
        let mut command = match words.next().unwrap() {
            "rust" => Command::new(artifact("driver")),
            "go" => Command::new(INSTALLED.join("go/driver")),
            program => interpreter(program),
        };
        if client.starts_with("old/ruby") {
            // These settings make RBS check each call against the gem's signatures.
            let signatures = concat!("-I gems/redis_counter-", env!("CARGO_PKG_VERSION"), "/sig");
            command.env("RBS_TEST_TARGET", "RedisCounter::Counters,RedisCounter::OutcomeUnknown");
            command.envs([("RBS_TEST_OPT", signatures), ("RBS_TEST_LOGLEVEL", "error")]);
            command.arg("-rrbs/test/setup");
        }
        Self(Dialogue::start(command.args(words).args([topology, &port.to_string(), prefix])))
    }

    /// Starts the calls, and does not wait for them.
    pub fn begin(&mut self, calls: impl IntoIterator<Item = Value>) {
        self.0.say(&Value::from_iter(calls).to_string());
    }

    /// Waits for the results of the calls that [`Self::begin`] has started.
    #[track_caller]
    pub fn results(&mut self) -> Value {
        let line = self.0.hear();
        serde_json::from_str(&line).expect(&line)
    }

    #[track_caller]
    pub fn call_all(&mut self, calls: impl IntoIterator<Item = Value>) -> Value {
        self.begin(calls);
        self.results()
    }

    #[track_caller]
    pub fn call(&mut self, call: Value) -> Value {
        self.call_all([call])[0].take()
    }

    /// Makes the application use a new client, whose calls have this time-out.
    #[track_caller]
    pub fn limit(&mut self, seconds: u64) {
        assert_eq!(self.call(json!(["limit", [seconds], {}])), Value::Null);
    }
}
