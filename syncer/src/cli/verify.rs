//! This module is the `verify` subcommand, which compares the column values that Redis has cached
//! with the values in the database.

use super::Exit;
use super::output::{Format, table};
use crate::binding::Survey;
use crate::config::Config;
use crate::daemon::Syncer;
use crate::error::Result;
use crate::load::verify::{Report, verify};

// The arguments of `counter-syncer verify`.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  counter-syncer verify --config counter.toml --repair")]
pub struct Args {
    /// Forget the cached values that differ from the database, so that they are loaded again
    #[arg(long)]
    repair: bool,
    #[command(flatten)]
    format: Format,
}

pub async fn run(args: Args, config: Config) -> Result<Exit> {
    config.require_models()?;
    let syncer = Syncer::new(config)?;
    syncer.prepare_tables().await?;
    Survey::take(&syncer).await?.admit_all(&syncer).await?;
    let report = verify(&syncer, args.repair).await?;
    syncer.database.close().await;
    args.format.print(&report, as_text);
    Ok(Exit::done_if(report.drift.is_empty() || report.repaired))
}

fn as_text(report: &Report) -> String {
    let Report { checked, skipped, drift, repaired } = report;
    let summary =
        format!("{checked} checked, {skipped} held or too busy to check, {} drifted", drift.len());
    if drift.is_empty() {
        return summary;
    }
    let shown = |value: Option<i64>| value.map_or("no row".to_owned(), |value| value.to_string());
    let rows =
        drift.iter().map(|drift| [drift.shown.clone(), shown(drift.cached), shown(drift.expected)]);
    let next = if *repaired { "repaired" } else { "--repair mends the cache" };
    format!("{}\n{summary}; {next}", table(["COUNTER", "CACHED COLUMN", "IN THE DATABASE"], rows))
}
