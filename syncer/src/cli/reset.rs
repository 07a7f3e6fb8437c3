//! The `reset` subcommand sets a counter column to the same value in every row of a model.

use itertools::Itertools;

use super::output::{Format, progress_bar};
use super::{Exit, on_signals};
use crate::binding::review;
use crate::config::Config;
use crate::daemon::Syncer;
use crate::error::{Error, Result};
use crate::reset::{Reset, ResetReport};

// The arguments of `counter-syncer reset`.
#[derive(clap::Args)]
#[command(
    after_help = "What was counted before it began is gone. What is counted after it has passed a \
row is kept.\n\nExamples:
  counter-syncer reset users.used --config counter.toml
  counter-syncer reset users.credits --to 100"
)]
pub struct Args {
    /// A counter column of the config
    #[arg(value_name = "MODEL.COLUMN")]
    target: String,
    /// The new value, as COUNTER.GET would return it
    #[arg(long, value_name = "N", default_value_t = 0, allow_negative_numbers = true)]
    to: i64,
    #[command(flatten)]
    format: Format,
}

pub async fn run(args: Args, mut config: Config) -> Result<Exit> {
    let malformed = || Error::Config(format!("{:?} is not MODEL.COLUMN", args.target));
    let (model, column) = args.target.split_once('.').ok_or_else(malformed)?;
    if !config.keep_only(model)?.columns.iter().any(|known| known == column) {
        return Err(Error::Config(format!(
            "{column:?} is not among the columns of the model {model}"
        )));
    }
    let syncer = Syncer::new(config)?;
    syncer.prepare_to_write().await?;
    review(&syncer, &syncer.models).await?;

    let ([stop, abort], bar) = (on_signals()?, progress_bar(0, "rows"));
    let reset = Reset { syncer: &syncer, model: &syncer.models[0], column, value: args.to.into() };
    let progress = |passed, expected| {
        bar.set_length(expected);
        bar.set_position(passed);
    };
    let report = abort.run_until_cancelled(reset.run(&stop, progress)).await;
    bar.finish_and_clear();
    syncer.database.close().await;
    if !matches!(report, Some(Ok(_))) && bar.length() > Some(0) {
        tracing::warn!(
            rows = bar.position(),
            "the reset is not complete: at least this many rows were passed"
        );
    }
    let Some(report) = report.transpose()? else { return Ok(Exit::Incomplete) };
    args.format.print(&report, as_text);
    Ok(Exit::done_if(report.done))
}

fn as_text(report: &ResetReport) -> String {
    let ResetReport { stopped, rows, changed, discarded_rejects, failed, .. } = report;
    let summary = if !report.unsettled.is_empty() {
        "Nothing was reset, because what is pending must be flushed first: see `counter-syncer status`".into()
    } else {
        let end = if *stopped { "; stopped before the end" } else { "" };
        format!(
            "{rows} rows passed, {changed} changed, {failed} failed; {discarded_rejects} rejects discarded{end}"
        )
    };
    let unsettled = report.unsettled.iter().map(ToString::to_string);
    let failures =
        report.failures.iter().map(|row| format!("NOT RESET {}: {}", row.key, row.reason));
    unsettled.chain(failures).chain([summary]).join("\n")
}
