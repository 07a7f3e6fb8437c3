// One thread: the work is waiting for servers, and handing tasks between threads only adds latency.
#[tokio::main(flavor = "current_thread")]
async fn main() -> std::process::ExitCode {
    counter_syncer::cli::main().await
}
