use itertools::Itertools;

use super::{Exit, output};
use crate::config::Source;
use crate::error::Result;
use crate::mysql::own_tables;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  counter-syncer schema --user counter | mysql site")]
pub struct Args {
    /// The MySQL user to grant to; the URLs and their variables are then not read
    /// [default: the user of the mysql URL, or counter]
    #[arg(long)]
    user: Option<String>,
    /// The host part of that user's account
    #[arg(long, default_value = "%")]
    host: String,
}

pub fn run(args: &Args, source: &Source) -> Result<Exit> {
    let config = if args.user.is_some() { source.load_without_urls()? } else { source.load()? };
    let from_url = config.mysql().ok().map(|options| options.get_username().to_owned());
    let user = args.user.clone().or(from_url).unwrap_or_else(|| "counter".to_owned());
    let statements =
        |statements: &[String]| statements.iter().map(|sql| format!("{sql};")).join("\n");
    output::print(&format!(
        "-- Run this in the database that holds the counter columns.\n{}\n\n\
         -- The user must exist.\n{}",
        statements(&own_tables::ddl()),
        statements(&own_tables::grants(&config.models, &user, &args.host)),
    ));
    Ok(Exit::Done)
}
