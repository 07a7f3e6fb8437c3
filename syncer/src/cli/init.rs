use std::fmt::Write as _;
use std::io::Write as _;
use std::path::PathBuf;
use std::sync::Arc;

use itertools::Itertools;

use super::{Exit, output};
use crate::config::{ModelConfig, Schedule, Source, is_name};
use crate::error::{Error, Result, printable};
use crate::store::{Database, Table, own_tables, survey};

/// A column is a likely counter if one of its words is among these, or is one of them plus `s`.
const WORDS: [&str; 20] = [
    "count",
    "counter",
    "cnt",
    "num",
    "total",
    "like",
    "dislike",
    "view",
    "hit",
    "click",
    "vote",
    "upvote",
    "downvote",
    "download",
    "share",
    "play",
    "visit",
    "follower",
    "impression",
    "stock",
];

#[derive(clap::Args)]
#[command(after_help = "Example:
  counter-syncer init --redis redis://127.0.0.1 --database mysql://app:secret@127.0.0.1/site")]
pub struct Args {
    /// The file to create, or - for standard output. An existing file is never overwritten
    /// [default: that of --config, or counter.toml]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
}

fn is_likely(column: &str) -> bool {
    let column = column.to_lowercase();
    let is_word = |word: &str| WORDS.contains(&word.strip_suffix('s').unwrap_or(word));
    let is_joined =
        column.ends_with("count") && !column.ends_with("account") && !column.ends_with("discount");
    !column.ends_with("id") && (is_joined || column.split('_').any(is_word))
}

fn quoted(text: &str) -> String {
    toml::Value::from(text.replace("${", "$${")).to_string()
}

/// The URL as a TOML string, with variables in place of its passwords.
fn without_secrets(url: &str, variable: &str) -> String {
    let (head, tail) = url.rsplit_once('@').unwrap_or(("", url));
    let head = match head
        .split_once("://")
        .and_then(|(scheme, rest)| Some((scheme, rest.split_once(':')?.0)))
    {
        Some((scheme, user)) => format!("{scheme}://{user}:${{{variable}}}@"),
        None if head.is_empty() => String::new(),
        None => format!("{head}@"),
    };
    let (place, query) = tail.split_once('?').unwrap_or((tail, ""));
    let parameters = query.split('&').map(|pair| match pair.split_once('=') {
        Some(("sentinel-password", _)) => "sentinel-password=${SENTINEL_PASSWORD}".to_owned(),
        Some(("password", _)) => format!("password=${{{variable}}}"),
        _ => pair.to_owned(),
    });
    let tail = if query.is_empty() {
        place.to_owned()
    } else {
        format!("{place}?{}", parameters.format("&"))
    };
    toml::Value::from(head + &tail).to_string()
}

fn section(name: &str, table: &Table) -> Option<String> {
    let (likely, others): (Vec<&str>, Vec<&str>) =
        survey::integer_columns(table).filter(|c| is_name(c)).partition(|c| is_likely(c));
    if likely.is_empty() {
        return None;
    }
    let model: String =
        name.chars().map(|c| if c.is_ascii_alphanumeric() { c } else { '_' }).collect();
    let mut text = format!(
        "\n[models.{model}]\ncolumns = [{}]\n",
        likely.iter().map(|c| quoted(c)).join(", ")
    );
    if model != name {
        let _ = writeln!(text, "table = {}", quoted(name));
    }
    if !others.is_empty() {
        let _ = writeln!(text, "# Its other integer columns: {}", others.join(", "));
    }
    text += "# on_missing_row = \"reject\"    # or \"insert\", \"drop\"\n";
    Some(text + "# on_out_of_range = \"reject\"   # or \"clamp\"\n")
}

pub async fn run(args: Args, source: &Source) -> Result<Exit> {
    let config = source.load_without_file()?;
    let database = Database::new(config.database()?, config.lease);
    let mut session = database.session().await?;
    let (redis, url) = source.urls();
    let mut text = format!(
        "# Test this file with `counter-syncer check`, then start `counter-syncer run`.\n\
         # A variable such as ${{DB_PASSWORD}} is read from the environment.\n\
         redis = {}\ndatabase = {}\n\
         interval = \"1s\"   # or: schedule = \"0 */5 * * * *\"\n\
         # metrics = \"127.0.0.1:9464\"\n\n\
         # These columns were guessed from their names. They are the only ones that will be written.\n",
        without_secrets(redis.unwrap_or("redis://127.0.0.1:6379"), "REDIS_PASSWORD"),
        without_secrets(&url.unwrap_or_default(), "DB_PASSWORD"),
    );
    if !config.prefix.is_empty() {
        text.insert_str(
            text.find("interval =").unwrap_or(0),
            &format!("prefix = {}\n", quoted(&config.prefix)),
        );
    }
    let mut models = 0;
    for name in session
        .catalog
        .table_names(&mut session)
        .await?
        .iter()
        .filter(|name| !own_tables::names().contains(&name.as_str()))
    {
        match Table::inspect(&mut session, &Arc::new(ModelConfig::named(name, Schedule::default())))
            .await
        {
            Ok(table) => text.extend(section(name, &table).inspect(|_| models += 1)),
            Err(Error::Schema(problem)) => {
                text += &format!("\n# Left out: {}\n", printable(&problem))
            }
            Err(error) => return Err(error),
        }
    }
    if models == 0 {
        text += "\n# No column looks like a counter. Name yours like this:\n\
                 # [models.problems]\n# columns = [\"like_count\"]\n";
    }
    drop(session);
    database.close().await;

    let file = args.output.as_deref().unwrap_or(source.path());
    let path = file.display();
    if file.as_os_str() == "-" {
        output::print(text.trim_end());
    } else {
        let written =
            std::fs::File::create_new(file).and_then(|mut file| file.write_all(text.as_bytes()));
        written.map_err(|error| {
            Error::Config(format!("cannot create {path}: {error}; name another file with --output"))
        })?;
        output::print(&format!(
            "Wrote {path} with {models} models. Review it, set its variables, then run: \
             counter-syncer check --config {path}"
        ));
    }
    Ok(Exit::Done)
}
