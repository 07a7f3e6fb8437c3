//! The `rejects` subcommand lists, retries, discards and imports rejects.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::sync::Arc;

use serde::Serialize;
use serde_json::json;

use super::output::{Format, table};
use super::{Exit, FEW_CONNECTIONS};
use crate::config::{Config, ModelConfig, is_name};
use crate::daemon::Syncer;
use crate::db::{Database, own_tables};
use crate::error::{Error, Result, printable};
use crate::rejects::retry::{self, Retried};
use crate::rejects::{self, Filter, Reason};

// The subcommands of `counter-syncer rejects`.
#[derive(clap::Subcommand)]
#[command(after_help = "Examples:
  counter-syncer rejects list --reason out_of_range
  counter-syncer rejects retry --model problems
  counter-syncer rejects retry --model problems --id 1001 --as 7
  counter-syncer rejects discard --model problems --id 1001
  counter-syncer rejects import porblems")]
pub enum Command {
    /// Show rejects, newest first
    List {
        #[command(flatten)]
        which: Which,
        /// Show at most this many
        #[arg(long, default_value_t = 100)]
        limit: u64,
    },
    /// Apply rejects again; those that still fail are kept
    Retry {
        #[command(flatten)]
        which: Which,
        /// Add the rejects of the row --id to this row instead, after a rename or a merge
        #[arg(long = "as", value_name = "ID", allow_hyphen_values = true)]
        #[arg(conflicts_with_all = ["column", "reason"])]
        new_id: Option<OsString>,
    },
    /// Delete rejects for good
    Discard {
        #[command(flatten)]
        which: Which,
        /// Needed to discard without a filter
        #[arg(long)]
        all: bool,
    },
    /// Move the deltas of a model that is not in the config from Redis into the rejects
    Import {
        /// The model's name, as `status` shows it
        #[arg(value_parser = name)]
        model: String,
        #[command(flatten)]
        format: Format,
    },
}

// The flags that select which rejects a subcommand acts on, and its output format.
#[derive(clap::Args)]
pub struct Which {
    /// Only this model
    #[arg(long, value_parser = name)]
    model: Option<String>,
    /// Only this column
    #[arg(long, value_parser = name)]
    column: Option<String>,
    /// Only this row
    #[arg(long, allow_hyphen_values = true)]
    id: Option<OsString>,
    /// Only this row, given as `list --json` shows it in id_hex
    #[arg(long, conflicts_with = "id", value_name = "HEX", value_parser = from_hex)]
    id_hex: Option<OsString>,
    /// Only rejects with this reason
    #[arg(long)]
    reason: Option<Reason>,
    #[command(flatten)]
    format: Format,
}

/// Checks that a command-line argument is a valid model or column name.
pub fn name(text: &str) -> Result<String, &'static str> {
    if is_name(text) { Ok(text.to_owned()) } else { Err("a name is 1 to 64 of A-Z a-z 0-9 _") }
}

fn from_hex(text: &str) -> Result<OsString, hex::FromHexError> {
    hex::decode(text).map(OsString::from_vec)
}

impl Which {
    fn filter(&self) -> Filter {
        let id = self.id.clone().or(self.id_hex.clone()).map(OsString::into_vec);
        Filter {
            model: self.model.clone(),
            column: self.column.clone(),
            id,
            reason: self.reason,
            due_in: None,
        }
    }
}

/// The result of `rejects list`. `truncated` says that `--limit` cut the list short.
#[derive(Serialize)]
struct Listing {
    rejects: Vec<Line>,
    truncated: bool,
}

/// One reject, as `rejects list` prints it.
#[derive(Serialize)]
struct Line {
    key: String,
    model: String,
    /// The row's id as text, or `None` if the id is not valid UTF-8.
    id: Option<String>,
    id_hex: String,
    column: String,
    reason: Reason,
    amount: i128,
    deltas: u64,
    detail: String,
    first_at: String,
    last_at: String,
}

async fn list(
    config: &Config,
    database: &Arc<Database>,
    which: &Which,
    limit: u64,
) -> Result<Exit> {
    let mut session = database.session().await?;
    let found = if own_tables::exists(&mut session, own_tables::REJECTS).await? {
        rejects::list(&mut session, &which.filter(), limit.saturating_add(1)).await?
    } else {
        Vec::new()
    };
    let truncated = found.len() as u64 > limit;
    let lines = found.into_iter().take(limit as usize).map(|(reject, [first_at, last_at])| Line {
        key: config.shown(&reject.key),
        model: reject.key.model().to_owned(),
        id: str::from_utf8(reject.key.id()).ok().map(String::from),
        id_hex: hex::encode(reject.key.id()),
        column: reject.key.column().to_owned(),
        reason: reject.reason,
        amount: reject.amount,
        deltas: reject.deltas,
        detail: printable(&reject.detail),
        first_at,
        last_at,
    });
    which.format.print(&Listing { rejects: lines.collect(), truncated }, as_text);
    Ok(Exit::Done)
}

fn as_text(Listing { rejects, truncated }: &Listing) -> String {
    if rejects.is_empty() {
        return "No rejects.".to_owned();
    }
    let rows = rejects.iter().map(|Line { key, amount, reason, last_at, detail, .. }| {
        [key.clone(), format!("{amount:+}"), reason.name().into(), last_at.clone(), detail.clone()]
    });
    let more = if *truncated { "\nThere are more: raise --limit." } else { "" };
    table(["COUNTER", "AMOUNT", "REASON", "LAST", "DETAIL"], rows) + more
}

/// Retries the rejects that the filter selects. Each amount is normally added to the row that it
/// was counted for. If `new_id` is given (the `--as` flag), it is added to the row with that id
/// instead.
async fn run_retry(
    mut config: Config,
    mut filter: Filter,
    new_id: Option<Vec<u8>>,
) -> Result<Retried> {
    config.require_models()?;
    if new_id.is_some() {
        let model = match (&filter.model, config.models.as_slice()) {
            _ if filter.id.is_none() => Err("--as needs --id, for the row that is gone"),
            _ if filter.id == new_id => Err("--as must name another row than --id"),
            (Some(name), _) | (None, [ModelConfig { name, .. }]) => Ok(name.clone()),
            (None, _) => Err("--as needs --model, as the config has several"),
        };
        let model = model.map_err(|problem| Error::Config(problem.into()))?;
        config.keep_only(&model)?.replaced_id = filter.id.clone();
        filter.model = Some(model);
    }
    let syncer = Syncer::new(config)?;
    let retried = match new_id {
        Some(new_id) => rejects::redirect(&syncer, &syncer.models[0], &filter, &new_id).await,
        None => retry::matching(&syncer, &filter, None).await,
    };
    syncer.database.close().await;
    retried
}

pub async fn run(command: Command, config: Config) -> Result<Exit> {
    let database = Database::new(config.database()?, config.lease, FEW_CONNECTIONS);
    if !matches!(command, Command::List { .. }) {
        own_tables::ensure(&mut database.session().await?).await?;
    }
    let exit = match command {
        Command::List { which, limit } => list(&config, &database, &which, limit).await?,
        Command::Discard { which, all } => {
            if !all && which.filter() == Filter::default() {
                return Err(Error::Config(
                    "say what to discard with --model, --column, --id or --reason, or give --all"
                        .into(),
                ));
            }
            let discarded =
                rejects::discard(&mut database.session().await?, &which.filter()).await?;
            which
                .format
                .print(&json!({ "discarded": discarded }), |_| format!("{discarded} discarded"));
            Exit::Done
        }
        Command::Retry { which, new_id } => {
            let retried = run_retry(config, which.filter(), new_id.map(OsString::into_vec)).await?;
            which.format.print(&retried, |Retried { settled, clamped, dropped, kept }| {
                format!("{settled} settled ({clamped} clamped, {dropped} dropped), {kept} kept")
            });
            Exit::done_if(retried.kept == 0)
        }
        Command::Import { model, format } => {
            config.require_models()?;
            let syncer = Syncer::new(config)?;
            let (moved, left) = rejects::import(&syncer, &model).await?;
            syncer.database.close().await;
            format.print(&json!({ "moved": moved, "left": left }), |_| {
                format!("{moved} deltas moved to the rejects, {left} counters left in a lease")
            });
            Exit::done_if(left == 0)
        }
    };
    database.close().await;
    Ok(exit)
}
