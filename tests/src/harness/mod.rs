//! Real servers, each in its own temporary folder, and killed by its process id when dropped.

mod cluster;
mod database;
mod deployment;
mod dialect;
mod dialogue;
mod driver;
mod migration;
mod mysql_server;
mod pages;
mod postgres_server;
mod process;
mod proxy;
mod redis;
mod sentinel;
mod shipped;
mod site;
mod syncer;
mod tls;

use std::fmt::Debug;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

pub use self::redis::{Connection, Redis, render};
pub use cluster::{Cluster, slot_of};
pub use database::{Database, Sql};
pub use deployment::Deployment;
pub use dialect::{either, on_postgres};
pub use dialogue::Dialogue;
pub use driver::{Driver, INSTALLED, interpreter};
pub use pages::{blocks, read};
pub use postgres_server::Pooler;
pub use process::{Process, artifact, build_command, free_port, workspace};
pub use proxy::{COMMIT, Fault, Proxy};
pub use sentinel::Sentinels;
pub use shipped::{build_packages, repository};
pub use site::{POSTS, PROBLEMS, Site, likes};
pub use syncer::{Config, Finished, Syncer, syncer_command};
pub use tls::Certificates;

/// Only a failing test ever waits this long.
const PATIENCE: Duration = Duration::from_secs(60);

static RUNTIME: LazyLock<tokio::runtime::Runtime> =
    LazyLock::new(|| tokio::runtime::Runtime::new().unwrap());

pub fn block_on<F: Future>(future: F) -> F::Output {
    RUNTIME.block_on(future)
}

/// Polls until `probe` gives `expected`.
#[track_caller]
pub fn eventually<T: PartialEq<U> + Debug, U: Debug>(expected: U, mut probe: impl FnMut() -> T) {
    let give_up = Instant::now()
        + Duration::from_secs(crate::setting("COUNTER_TEST_PATIENCE", PATIENCE.as_secs()));
    loop {
        let actual = probe();
        if actual == expected {
            return;
        }
        assert!(Instant::now() < give_up, "waited in vain for {expected:?}; last saw {actual:?}");
        std::thread::sleep(Duration::from_millis(15));
    }
}

#[track_caller]
pub fn until(condition: impl FnMut() -> bool) {
    eventually(true, condition);
}

#[track_caller]
pub fn assert_has(text: impl AsRef<str>, part: &str) {
    assert!(text.as_ref().contains(part), "expected {part:?} in:\n{}", text.as_ref());
}
