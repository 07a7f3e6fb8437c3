//! Child processes, the ports that they listen on, and the programs that Cargo builds for them.

use std::fs::File;
use std::net::TcpListener;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering};

/// Returns the top folder of the checkout.
pub fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// Returns a command for a program that may run Cargo. The command lacks the variables that Cargo
/// has set for this process, because some build scripts would see them as a change, and run again.
pub fn build_command(program: &str) -> Command {
    let mut command = Command::new(program);
    let names = std::env::vars().map(|(name, _)| name);
    for name in
        names.filter(|name| name.starts_with("CARGO_PKG") || name.starts_with("CARGO_MANIFEST"))
    {
        command.env_remove(name);
    }
    command
}

/// Returns the path of a file that Cargo builds, such as `libcounter.so` or `counter-syncer`. The
/// file is up to date, and in the profile of the running program.
pub fn artifact(name: &str) -> PathBuf {
    static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| {
        let program = std::env::current_exe().unwrap();
        let folder = program.ancestors().skip(1).find(|folder| !folder.ends_with("deps")).unwrap();
        // Under make, a recipe has built the files already.
        if std::env::var_os("MAKELEVEL").is_none() {
            let mut build = build_command(env!("CARGO"));
            build
                .args(["build", "--quiet", "--workspace"])
                .args(folder.ends_with("release").then_some("--release"));
            assert!(build.current_dir(workspace()).status().unwrap().success(), "the build failed");
        }
        folder.to_owned()
    });
    FOLDER.join(name)
}

/// Returns a port that nothing listens on. The port is below the ephemeral range, so that no
/// outgoing connection takes it while its server restarts.
pub fn free_port() -> u16 {
    static NEXT: LazyLock<AtomicU32> = LazyLock::new(|| AtomicU32::new(fastrand::u32(..20_000)));
    let candidates =
        std::iter::repeat_with(|| 10_000 + (NEXT.fetch_add(1, Ordering::Relaxed) % 20_000) as u16);
    candidates
        .take(20_000)
        .find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok())
        .expect("a free port")
}

/// A child process that writes to a log file. It dies when it is dropped, or with the thread that
/// started it.
pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    pub fn spawn(command: &mut Command, log: &Path) -> Self {
        let file = File::options().create(true).append(true).open(log).unwrap();
        command.stdin(Stdio::null()).stdout(file.try_clone().unwrap()).stderr(file);
        // SAFETY: prctl is safe to call between fork and exec.
        unsafe {
            command.pre_exec(|| {
                libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
                Ok(())
            })
        };
        let child = command.spawn();
        let child = child.unwrap_or_else(|e| {
            panic!("cannot start {:?}: {e}; run `make deps`", command.get_program())
        });
        Self { child, log: log.to_owned() }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&mut self, signal: i32) {
        if self.exit().is_none() {
            // SAFETY: the child has not been reaped, so the id is still its own.
            unsafe { libc::kill(self.child.id() as i32, signal) };
        }
    }

    pub fn freeze(&mut self) {
        self.signal(libc::SIGSTOP);
    }

    pub fn thaw(&mut self) {
        self.signal(libc::SIGCONT);
    }

    pub fn kill(&mut self) {
        self.signal(libc::SIGKILL);
        self.child.wait().unwrap();
    }

    /// Sends SIGTERM, and waits.
    pub fn terminate(&mut self) -> ExitStatus {
        self.signal(libc::SIGTERM);
        self.wait()
    }

    /// Sends SIGQUIT, and waits.
    pub fn quit(&mut self) {
        self.signal(libc::SIGQUIT);
        self.child.wait().unwrap();
    }

    pub fn wait(&mut self) -> ExitStatus {
        super::until(|| self.exit().is_some());
        self.child.wait().unwrap()
    }

    /// Returns the exit status if the process has ended, and does not wait.
    pub fn exit(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    /// Waits until `ready`, and fails with the log if the process ends first.
    pub fn await_ready(&mut self, mut ready: impl FnMut(&Self) -> bool) {
        super::until(|| {
            assert!(self.exit().is_none(), "the process ended:\n{}", self.log());
            ready(self)
        });
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<&str> = log.lines().collect();
            eprintln!(
                "--- {}\n{}",
                self.log.display(),
                lines[lines.len().saturating_sub(8)..].join("\n")
            );
        }
    }
}
