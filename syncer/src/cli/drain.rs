//! The `drain` subcommand flushes all pending deltas once, and reports what is left.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use indicatif::ProgressBar;
use itertools::Itertools;
use serde::Serialize;

use super::output::{Format, progress_bar, stuck_table};
use super::{Exit, on_signals};
use crate::binding::review;
use crate::config::Config;
use crate::daemon::{Syncer, Tally};
use crate::error::{Error, Result};
use crate::flush::stuck::{self, StuckCounter};
use crate::flush::{Drain, Unsettled};
use crate::rejects::{self, retry};

// The arguments of `counter-syncer drain`.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  counter-syncer drain --config counter.toml --timeout 2m")]
pub struct Args {
    /// Give up after this long [default: after no progress for the config's lease plus ten seconds]
    #[arg(long, value_name = "TIME", value_parser = timeout)]
    timeout: Option<Duration>,
    #[command(flatten)]
    format: Format,
}

fn timeout(text: &str) -> Result<Duration, humantime::DurationError> {
    text.parse().map(Duration::from_secs).or_else(|_| humantime::parse_duration(text))
}

/// The result of the `drain` subcommand: what was flushed, and what is still pending in Redis.
#[derive(Serialize)]
struct Report {
    settled: bool,
    deltas: Tally,
    unsettled: Vec<Unsettled>,
    stuck: Vec<StuckCounter>,
}

/// Prepares for flushing: checks the tables and grants, checks that the models belong to this
/// database, and retries the rejects whose next attempt is due. Returns the number of dirty
/// counters on the Redis nodes that answer.
async fn prepare(syncer: &Syncer) -> Result<u64> {
    syncer.prepare_to_write().await?;
    let nodes = syncer.primaries().await?;
    match review(syncer, &syncer.models).await {
        // This error means that a syncer of another database has just claimed one of the models.
        // The check (`review`) is repeated, because it then fails with a message that explains
        // this.
        Err(error) if error.casts_doubt() => review(syncer, &syncer.models).await?,
        // An unreachable Redis node is not fatal here. The flushing that follows reports that node,
        // and checks again which database each model belongs to.
        Err(error @ Error::Redis(_)) if !error.needs_operator() => {}
        other => other?,
    }
    // The `run` subcommand retries rejects regularly, but some sites only ever use `drain`. So
    // `drain` retries them too.
    if let Err(error) = retry::due(syncer, rejects::LONGEST_PAUSE).await {
        tracing::warn!(%error, "rejects could not be retried");
    }
    let mut dirty = 0;
    for backlog in join_all(nodes.iter().map(|node| node.backlog(None))).await {
        match backlog {
            Ok(backlog) => dirty += backlog.dirty(),
            Err(error) if error.needs_operator() => return Err(error),
            Err(_) => {}
        }
    }
    Ok(dirty)
}

async fn show_progress(syncer: &Arc<Syncer>, bar: &ProgressBar) {
    loop {
        bar.set_position(syncer.tally().total());
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

pub async fn run(args: Args, config: Config) -> Result<Exit> {
    config.require_models()?;
    let [stop, abort] = on_signals()?;
    let syncer = Syncer::new(config)?;
    let patience = args.timeout.unwrap_or(syncer.config.lease + Duration::from_secs(10));
    let mut out_of_time = std::pin::pin!(tokio::time::sleep(args.timeout.unwrap_or(Duration::MAX)));
    let dirty = tokio::select! {
        dirty = prepare(&syncer) => dirty?,
        () = &mut out_of_time => {
            let reason = "--timeout passed before both it and Redis had answered";
            return Err(Error::Unreachable(reason.into()));
        }
    };

    let (drain, bar) = (Drain::new(&syncer), progress_bar(dirty, "deltas"));
    let cut_off = async {
        out_of_time.await;
        // Batches that are being flushed get a second to finish. Otherwise their counters would
        // stay leased (reserved for this process) after it has exited.
        stop.cancel();
        tokio::time::sleep(Duration::from_secs(1)).await;
    };
    tokio::select! {
        () = drain.run(patience, &stop) => {}
        () = show_progress(&syncer, &bar) => {}
        () = cut_off => {}
        () = abort.cancelled() => {}
    }
    bar.finish_and_clear();
    syncer.database.close().await;

    let unsettled = drain.unsettled();
    let mut stuck = Vec::new();
    if !unsettled.is_empty() {
        let named = tokio::time::timeout(Duration::from_secs(1), stuck::oldest(&syncer));
        stuck = named.await.unwrap_or_default();
    }
    let report = Report { settled: unsettled.is_empty(), deltas: syncer.tally(), unsettled, stuck };
    args.format.print(&report, as_text);
    Ok(Exit::done_if(report.settled))
}

fn as_text(report: &Report) -> String {
    let Tally { applied, duplicate, rejected, clamped, dropped } = report.deltas;
    let summary = format!(
        "deltas: {applied} applied, {duplicate} already applied, {rejected} rejected, \
         {clamped} clamped, {dropped} dropped"
    );
    let left = report.unsettled.iter().map(ToString::to_string);
    std::iter::once(summary).chain(left).chain(stuck_table(&report.stuck)).join("\n")
}
