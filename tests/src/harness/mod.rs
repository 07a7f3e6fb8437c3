//! What the tests start and share. A test file takes all of it with `use counter_tests::harness::*`.
//!
//! - [`Redis`], [`Database`] and [`Syncer`] are real processes. Each has a temporary folder, and
//!   is killed by its process id when it is dropped.
//! - [`Site`] is the usual pair of a Redis and a database. [`Cluster`], [`Sentinels`] and
//!   [`Deployment`] are the forms of Redis that have several nodes.
//! - [`Proxy`] breaks or stalls a chosen request, and [`eventually`] waits for a condition. With
//!   these two, a test puts its steps in order without a sleep.
//! - [`PROBLEMS`], [`T`] and [`COUPONS`] configure the tables that many tests use.

#[path = "../../../module/src/seeded_tests/arguments.rs"]
mod arguments;
mod background;
mod cluster;
mod coupons;
mod database;
mod deployment;
mod dialect;
mod dialogue;
mod driver;
mod late_ack;
mod migration;
mod mysql_server;
mod pages;
mod plain_table;
mod postgres_server;
mod process;
mod proxy;
mod rdb;
mod redis;
mod rust_client;
mod sentinel;
mod shipped;
mod site;
mod syncer;
mod tls;
mod workload;

use std::fmt::Debug;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

pub use self::redis::{AOF, Connection, Redis, render};
pub use arguments::nearly_right_arguments;
pub use background::{StopOnDrop, while_repeating};
pub use cluster::{Cluster, slot_of};
pub use coupons::COUPONS;
pub use database::{Database, Sql};
pub use deployment::Deployment;
pub use dialect::{either, on_postgres};
pub use dialogue::Dialogue;
pub use driver::{Driver, INSTALLED, interpreter};
pub use migration::Migration;
pub use pages::{blocks, documented_acl, read};
pub use plain_table::T;
pub use postgres_server::Pooler;
pub use process::{Process, artifact, build_command, free_port, workspace};
pub use proxy::{COMMIT, Fault, Proxy};
pub use rdb::{checksummed, dump_payload, rdb_string, rdb_type_id, without_footer};
pub use rust_client::{likes_key, patient_options, rust_client};
pub use sentinel::Sentinels;
pub use shipped::{build_packages, repository};
pub use site::{KEY, LOAD_CONNECTIONS, POSTS, PROBLEMS, Site, likes};
pub use syncer::{Config, Finished, Syncer, syncer_command};
pub use tls::Certificates;
pub use workload::{random_workload, workload_state};

/// How long a test waits for a condition. Only a failing test waits this long.
const PATIENCE: Duration = Duration::from_secs(60);

static RUNTIME: LazyLock<tokio::runtime::Runtime> =
    LazyLock::new(|| tokio::runtime::Runtime::new().unwrap());

/// Runs a future to its end, on the runtime that all tests share.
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

/// Polls until the condition is true.
#[track_caller]
pub fn until(condition: impl FnMut() -> bool) {
    eventually(true, condition);
}

/// Fails unless the text contains the part.
#[track_caller]
pub fn assert_has(text: impl AsRef<str>, part: &str) {
    assert!(text.as_ref().contains(part), "expected {part:?} in:\n{}", text.as_ref());
}
