//! `make up` and `make down`. A background process owns the servers for as long as a file exists,
//! so stopping them never signals a process id that may have been reused.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, ExitCode, Stdio};
use std::time::Duration;

use counter_tests::harness::{Database, Redis, until, workspace};
use counter_tests::{sample, setting};

fn main() -> ExitCode {
    let folder = workspace().join("target/stack");
    fs::create_dir_all(&folder).unwrap();
    let lock = File::create(folder.join("lock")).unwrap();
    let (running, log) = (folder.join("running"), folder.join("log"));
    match std::env::args().nth(1).as_deref() {
        Some("serve") if lock.try_lock().is_ok() => serve(&folder, &running),
        Some("up") => {
            if lock.try_lock().is_ok() {
                let _ = fs::remove_file(&running);
                drop(lock);
                let mut command = Command::new(std::env::current_exe().unwrap());
                command.arg("serve").process_group(0).stdin(Stdio::null()).stdout(Stdio::null());
                let mut child = command.stderr(File::create(&log).unwrap()).spawn().unwrap();
                until(|| running.exists() || child.try_wait().unwrap().is_some());
            }
            let Ok(greeting) = fs::read_to_string(&running) else {
                eprintln!(
                    "The stack did not start:\n{}",
                    fs::read_to_string(&log).unwrap_or_default()
                );
                return ExitCode::FAILURE;
            };
            print!("{greeting}");
        }
        Some("down") => {
            let _ = fs::remove_file(&running);
            lock.lock().unwrap();
            println!("Stopped.");
        }
        _ => return ExitCode::FAILURE,
    }
    ExitCode::SUCCESS
}

/// Runs the servers for as long as the file `running` exists. That file has the greeting that `make
/// up` prints.
fn serve(folder: &Path, running: &Path) {
    let [redis_port, mysql_port] =
        [("REDIS_PORT", 7379), ("MYSQL_PORT", 7306)].map(|(name, default)| {
            let port = setting(name, default) as u16;
            assert!(
                std::net::TcpListener::bind(("127.0.0.1", port)).is_ok(),
                "port {port} is taken: set {name}"
            );
            port
        });
    let (redis, db) = (
        Redis::launch(&Redis::program(), redis_port, "appendonly yes"),
        Database::launch(mysql_port, &[]),
    );
    let config = sample::set_up(&redis, &db, "interval = '1s'\nlease = '30s'\n");
    db.run("UPDATE problems SET like_count = 41, view_count = 7 WHERE id = 1001");
    fs::copy(config.path(), folder.join("counter.toml")).unwrap();
    let _syncer = config.start();
    until(|| redis.number("blocked_clients") == sample::TABLES.len() as u64);

    let greeting = format!(
        "Redis, MariaDB and the syncer are running, with no passwords, on loopback. Try:\n\n  \
         redis-cli -p {redis_port} COUNTER.GET '{{problems:1001}}:like_count'\n  \
         redis-cli -p {redis_port} COUNTER.INCR '{{problems:1001}}:like_count'\n  \
         mariadb -h 127.0.0.1 -P {mysql_port} -u root site -e 'SELECT * FROM problems WHERE id = 1001'\n  \
         target/debug/counter-syncer status --config target/stack/counter.toml\n\n\
         `make down` stops them and deletes their data.\n"
    );
    fs::write(folder.join("starting"), greeting).unwrap();
    fs::rename(folder.join("starting"), running).unwrap();
    while running.exists() {
        std::thread::sleep(Duration::from_millis(200));
    }
}
