//! This module is the `schema` subcommand. It prints the SQL that creates the syncer's own tables,
//! and the GRANT statements for the syncer's database user.

use itertools::Itertools;

use super::{Exit, output};
use crate::compat::widening;
use crate::config::ConfigArgs;
use crate::db::own_tables;
use crate::error::Result;

// The arguments of `counter-syncer schema`.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  counter-syncer schema --user counter | mysql site\n  counter-syncer schema --database postgres://counter@127.0.0.1/site | psql site"
)]
pub struct Args {
    /// The account to grant to, such as app, or app@localhost in MySQL. With it, the environment
    /// variables in the config's URLs need not be set
    /// [default: the user of the database URL, or counter]
    #[arg(long)]
    user: Option<String>,
    /// The host part of the MySQL account. If this is given, an @ in --user is part of the name
    /// [default: %]
    #[arg(long)]
    host: Option<String>,
}

impl Args {
    /// Returns the account's user and host from `--user` and `--host`, without any SQL quotes.
    fn account(&self) -> (Option<&str>, &str) {
        fn unquoted(text: &str) -> &str {
            let inside = |quote: char| text.strip_prefix(quote)?.strip_suffix(quote);
            ['\'', '"', '`'].into_iter().find_map(inside).unwrap_or(text)
        }
        let (user, host) = (self.user.as_deref(), self.host.as_deref());
        let both = user.and_then(|user| user.rsplit_once('@')).filter(|(_, own)| {
            // `--user` is split as `user@host` only if `--host` is not given and the @ is not
            // inside quotes. For example, 'a@b' is a single user name.
            host.is_none() && (unquoted(own) != *own || !own.ends_with(['\'', '"', '`']))
        });
        let (user, host) = both.map_or((user, host), |(user, host)| (Some(user), Some(host)));
        (user.map(unquoted), host.map_or("%", unquoted))
    }
}

pub fn run(args: &Args, config_args: &ConfigArgs) -> Result<Exit> {
    let config =
        if args.user.is_some() { config_args.load_without_urls()? } else { config_args.load()? };
    let from_url = config.database().ok().map(|server| server.facts().user.clone());
    let sql = config_args.dialect()?;
    let (user, host) = args.account();
    let user = user.or(from_url.as_deref()).unwrap_or("counter");
    let statements =
        |statements: &[String]| statements.iter().map(|sql| format!("{sql};")).join("\n");
    let migration = widening(sql).map(|statement| {
        format!("\n-- A counter_rejects of format 1 needs this for long ids, once every syncer is upgraded:\n-- {statement};")
    });
    output::print(&format!(
        "-- Run this in the database that the syncer's URL names.\n{}{}\n\n\
         -- The user must exist.\n{}",
        statements(&own_tables::ddl(sql)),
        migration.unwrap_or_default(),
        statements(&own_tables::grants(sql, &config.models, user, host)),
    ));
    Ok(Exit::Done)
}
