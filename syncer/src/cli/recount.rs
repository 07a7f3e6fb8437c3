//! This module is the `recount` subcommand. It compares each counter with the rows that it counts,
//! such as a post's `like_count` with that post's rows in a table of likes.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::time::Duration;

use itertools::Itertools;
use serde::Serialize;
use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

use super::Exit;
use super::output::{self, Format, progress_bar};
use crate::binding::{Survey, review};
use crate::config::{Config, duration};
use crate::daemon::Syncer;
use crate::error::{Error, Result};
use crate::flush::Drain;
use crate::recount::{Event, Options, Recount};

/// After `recount --repair` has corrected counters, it flushes the corrections to the database.
/// That flush gives up after this long without progress, and the unflushed deltas stay in Redis.
const FLUSH_PATIENCE: Duration = Duration::from_secs(2);

// The arguments of `counter-syncer recount`.
#[derive(clap::Args)]
#[command(
    after_help = "It needs a section such as [models.posts.recount.like_count] in the config.

Examples:
  counter-syncer recount --config counter.toml
  counter-syncer recount --repair --model posts --rate 20000
  counter-syncer recount --repair --model posts --id 42"
)]
pub struct Args {
    /// Correct each wrong counter by adding the difference
    #[arg(long)]
    repair: bool,
    /// Only this model
    #[arg(long)]
    model: Option<String>,
    /// Only this row
    #[arg(long, allow_hyphen_values = true)]
    id: Option<OsString>,
    /// How long the application may take to increment a counter after it changes the counted rows
    #[arg(long, value_name = "TIME", default_value = "3s", value_parser = grace)]
    grace: Duration,
    /// Compare at most this many rows a second
    #[arg(long, value_name = "ROWS", value_parser = clap::value_parser!(u64).range(1..))]
    rate: Option<u64>,
    #[command(flatten)]
    format: Format,
}

fn grace(text: &str) -> Result<Duration, String> {
    duration(text, Duration::ZERO, Duration::from_secs(600))
}

/// A counter whose value is wrong. The field `source` is the right value, computed from the
/// database rows that the counter is meant to count.
#[derive(Serialize)]
struct Drift {
    key: String,
    /// The counter's value, including its pending deltas.
    counter: i128,
    source: i128,
}

/// The printer of a recount's results. It prints each wrong ("drifted") counter as soon as it is
/// found, instead of collecting them in memory, because a table may have millions.
struct Printer {
    format: Format,
    compared: u64,
    drifted: u64,
    undecided: Vec<(String, &'static str)>,
}

impl Printer {
    fn drift(&mut self, drift: &Drift) {
        let Drift { key, counter, source } = drift;
        output::print(&match serde_json::to_string(drift) {
            Ok(json) if self.format.is_json() => {
                format!("{} {json}", if self.drifted == 0 { " " } else { "," })
            }
            _ => format!(
                "{key}: counted {counter}, but its source has {source} ({:+})",
                source - counter
            ),
        });
        self.drifted += 1;
    }

    fn finish(&self, repaired: bool) {
        let Self { compared, drifted, undecided, .. } = self;
        if self.format.is_json() {
            let undecided = undecided
                .iter()
                .map(|(key, why)| json!({ "key": key, "reason": why }))
                .collect_vec();
            let undecided = Value::from(undecided);
            return output::print(&format!(
                r#"], "checked":{compared},"repaired":{repaired},"undecided":{undecided}}}"#
            ));
        }
        undecided
            .iter()
            .for_each(|(key, why)| output::print(&format!("{key}: NOT JUDGED, as {why}")));
        let next = match (drifted, repaired) {
            (0, _) => "",
            (_, true) => "; repaired",
            (_, false) => "; --repair mends them",
        };
        output::print(&format!(
            "{compared} checked, {} not judged, {drifted} drifted{next}",
            undecided.len()
        ));
    }
}

pub async fn run(args: Args, mut config: Config) -> Result<Exit> {
    config.models.retain(|model| {
        !model.recounts.is_empty() && args.model.as_ref().is_none_or(|name| *name == model.name)
    });
    if config.models.is_empty() {
        let model = args.model.as_deref().unwrap_or("MODEL").escape_debug();
        return Err(Error::Config(format!(
            "nothing to recount: add a section [models.{model}.recount.COLUMN] with `table` and `by`"
        )));
    }
    if args.id.is_some() && config.models.len() > 1 {
        return Err(Error::Config("--id needs --model".into()));
    }
    let syncer = Syncer::new(config)?;
    if args.repair {
        syncer.prepare_to_write().await?;
        review(&syncer, &syncer.models).await?;
    } else {
        syncer.prepare_tables().await?;
        Survey::take(&syncer).await?.admit_all(&syncer).await?;
    }

    let Args { repair, grace, rate, format, .. } = args;
    let options = Options { repair, grace, rate, id: args.id.map(OsString::into_vec) };
    let mut printer = Printer { format, compared: 0, drifted: 0, undecided: Vec::new() };
    let bar = progress_bar(0, "rows");
    if format.is_json() {
        output::print("{\"drift\": [");
    }
    let mut report = |event| match event {
        Event::Expected(rows) => bar.inc_length(rows),
        Event::Compared(rows) => {
            printer.compared += rows;
            bar.inc(rows);
        }
        Event::Drift(key, reading) => {
            let drift =
                Drift { key: syncer.shown(&key), counter: reading.counter, source: reading.source };
            bar.suspend(|| printer.drift(&drift));
        }
        Event::Undecided(key, why) => printer.undecided.push((key, why)),
    };
    let outcome = async {
        for model in &syncer.models {
            for source in &model.config.recounts {
                Recount::new(&syncer, model, source, &options, &mut report).await?.run().await?;
            }
        }
        Ok::<(), Error>(())
    }
    .await;
    bar.finish_and_clear();
    let repaired = repair && printer.drifted > 0;
    if repaired {
        Drain::new(&syncer).run(FLUSH_PATIENCE, &CancellationToken::new()).await;
    }
    syncer.database.close().await;
    // On an error, return before `finish` prints the end of the JSON output. The JSON is then
    // invalid, so no script can mistake it for a complete result.
    outcome?;
    printer.finish(repaired);
    if syncer.tally().rejected > 0 {
        tracing::warn!("the flush of the repairs made rejects: see `counter-syncer rejects list`");
        return Ok(Exit::Incomplete);
    }
    Ok(Exit::done_if(printer.undecided.is_empty() && (repair || printer.drifted == 0)))
}
