#[tokio::main]
async fn main() -> std::process::ExitCode {
    counter_syncer::cli::main().await
}
