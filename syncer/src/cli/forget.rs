//! The `forget` subcommand discards one model's pending deltas, cached values, rejects and row
//! deadlines. It also removes Redis's record of which database the model belongs to.

use serde_json::json;

use super::Exit;
use super::output::Format;
use crate::config::Config;
use crate::daemon::Syncer;
use crate::error::Result;
use crate::forget::{Forget, Remains};

// The arguments of `counter-syncer forget`.
#[derive(clap::Args)]
#[command(
    after_help = "It discards the model's pending deltas, cached values, rejects, deadlines and \
binding.\nIt changes no row of the model's table, and running syncers carry on.\n\nExamples:
  counter-syncer forget posts --config counter.toml
  counter-syncer forget posts --prefix test-42: --yes"
)]
pub struct Args {
    /// The model, which need not be in the config
    #[arg(value_parser = super::rejects::name)]
    model: String,
    /// Really discard. Without this, only show what would be discarded
    #[arg(long)]
    yes: bool,
    #[command(flatten)]
    format: Format,
}

pub async fn run(args: Args, config: Config) -> Result<Exit> {
    let syncer = Syncer::new(config)?;
    let forget = Forget::prepare(&syncer, &args.model).await?;
    let (remains, left) =
        if args.yes { forget.discard().await? } else { (forget.count().await?, 0) };
    syncer.database.close().await;

    let Remains { dirty, cached, rejects, shared_rejects, deadlines, bindings } = remains;
    let mut text = format!(
        "{}: the pending deltas of {dirty} counters, {cached} cached values, {rejects} rejects, \
         {deadlines} deadlines, and its binding on {bindings} nodes.",
        if args.yes { "Discarded" } else { "Would discard" }
    );
    if let Some(twin) = &forget.twin
        && shared_rejects > 0
    {
        text += &format!(
            "\n{shared_rejects} rejects stay, as they may be those of {twin}, under another prefix. If they \
             may go, run: counter-syncer rejects discard --model {}",
            args.model
        );
    }
    if left > 0 {
        text += &format!(
            "\nNOT DISCARDED: up to {left} counters that a slot import or this user's ACL keeps out of reach."
        );
    }
    if !args.yes {
        text += "\nNothing was changed. To discard all this for good, add --yes.";
    }
    args.format.print(&json!({ "discarded": args.yes, "found": remains, "left": left }), |_| text);
    Ok(Exit::done_if(left == 0))
}
