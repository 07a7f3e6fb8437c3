//! This module is the `bind` subcommand. It records in Redis that a model belongs to the configured
//! database, even if the model belonged to another database before.

use super::{Exit, output};
use crate::binding::take_over;
use crate::config::Config;
use crate::daemon::Syncer;
use crate::error::{Error, Result};

// The arguments of `counter-syncer bind`.
#[derive(clap::Args)]
#[command(
    after_help = "Its pending deltas will be flushed to this database, and its cached values are \
forgotten.\nSyncers for the database that had it are refused from then on.\n\nExample:
  counter-syncer bind problems --config counter.toml"
)]
pub struct Args {
    /// A model of the config
    model: String,
}

pub async fn run(args: Args, config: Config) -> Result<Exit> {
    let syncer = Syncer::new(config)?;
    let name = args.model.escape_debug();
    let unknown = || Error::Config(format!("the model {name} is not in the config"));
    let model = syncer.model(&args.model).ok_or_else(unknown)?;
    syncer.prepare_to_write().await?;
    let former = take_over(&syncer, model).await?;
    syncer.database.close().await;
    let former = former.map(|address| format!(", and no longer to {address}")).unwrap_or_default();
    output::print(&format!(
        "The model {name} belongs to {}{former}.",
        syncer.database.server.facts().address
    ));
    Ok(Exit::Done)
}
