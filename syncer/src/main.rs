//! This is the `counter-syncer` binary, which runs the command line of [`counter_syncer::cli`].

// The runtime has one thread, because the syncer mostly waits for servers, and handing tasks
// between threads would only add latency.
#[tokio::main(flavor = "current_thread")]
async fn main() -> std::process::ExitCode {
    counter_syncer::cli::main().await
}
