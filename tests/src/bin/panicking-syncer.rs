//! The syncer with one more task, which panics when the process gets SIGUSR1. A test uses it to see
//! what becomes of the others.

use tokio::signal::unix::{SignalKind, signal};

#[tokio::main(flavor = "current_thread")]
async fn main() -> std::process::ExitCode {
    let mut signals = signal(SignalKind::user_defined1()).unwrap();
    tokio::spawn(async move {
        signals.recv().await;
        panic!("a task has met a bug");
    });
    counter_syncer::cli::main().await
}
