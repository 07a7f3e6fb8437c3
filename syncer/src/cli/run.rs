//! This module is the `run` subcommand. It flushes and loads counters until a signal tells the
//! process to stop, and then flushes once more.

use std::net::SocketAddr;
use std::time::Duration;

use super::{Exit, on_signals};
use crate::config::{Config, metrics_address};
use crate::daemon::{Syncer, http, supervise};
use crate::error::Result;
use crate::flush::{Drain, Unsettled};

/// The time limit for shutting down. It is below the 30 seconds after which Kubernetes and our
/// systemd unit kill a process that they have asked to stop.
const SHUTDOWN_TIME: Duration = Duration::from_secs(20);
const SHUTDOWN_PATIENCE: Duration = Duration::from_secs(2);

// The arguments of `counter-syncer run`.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  counter-syncer run --config counter.toml --metrics
  counter-syncer run --redis redis://127.0.0.1 --database mysql://app@127.0.0.1/site \\
      --counter problems.like_count")]
pub struct Args {
    /// Serve /metrics, /healthz and /readyz on a loopback port, or on an address [default when
    /// given: 9464]
    #[arg(long, env = "COUNTER_METRICS", value_name = "ADDRESS", value_parser = metrics_address)]
    #[arg(num_args = 0..=1, default_missing_value = "9464")]
    metrics: Option<SocketAddr>,
}

pub async fn run(args: Args, mut config: Config) -> Result<Exit> {
    config.require_models()?;
    config.metrics = args.metrics.or(config.metrics);
    let [stop, abort] = on_signals()?;
    let syncer = Syncer::new(config)?;
    if let Some(address) = syncer.config.metrics {
        http::listen(&syncer, address).await?;
    }
    if stop.run_until_cancelled(supervise::start(&syncer)).await.transpose()?.is_none() {
        return Ok(Exit::Done);
    }

    let drain = Drain::new(&syncer);
    let work = async {
        supervise::serve(&syncer, &stop).await;
        tracing::info!("flushing before exit");
        drain.run(SHUTDOWN_PATIENCE, &abort).await;
        syncer.database.close().await;
    };
    let out_of_time = async {
        stop.cancelled().await;
        tokio::time::sleep(SHUTDOWN_TIME).await;
    };
    tokio::select! { () = work => {}, () = out_of_time => {}, () = abort.cancelled() => {} }
    for Unsettled { node, model, dirty, reason, .. } in drain.unsettled() {
        tracing::warn!(node, model, dirty, reason, "deltas stay in Redis for the next start");
    }
    tracing::info!("stopped");
    Ok(Exit::Done)
}
