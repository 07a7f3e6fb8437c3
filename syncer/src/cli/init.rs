//! This module is the `init` subcommand, which inspects the database and writes a first config
//! file.

use std::collections::HashSet;
use std::fmt::Write as _;
use std::io::Write as _;
use std::path::PathBuf;

use counter_connection::Url;
use itertools::Itertools;

use super::{Exit, FEW_CONNECTIONS, guess, output};
use crate::config::ConfigArgs;
use crate::db::{Column, Database, own_tables};
use crate::error::{Error, Result, printable};
use crate::table::Described;

// The arguments of `counter-syncer init`.
#[derive(clap::Args)]
#[command(after_help = "Example:
  counter-syncer init --redis redis://127.0.0.1 --database mysql://app:secret@127.0.0.1/site")]
pub struct Args {
    /// The file to create, or - for standard output. An existing file is never overwritten
    /// [default: that of --config, or counter.toml]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
}

fn quoted(text: &str) -> String {
    toml::Value::from(text.replace("${", "$${")).to_string()
}

/// Returns the URL as a TOML string, with each password replaced by a reference to an environment
/// variable, such as `${DB_PASSWORD}`.
fn without_secrets(url: &str, variable: &str) -> String {
    let (head, tail) =
        Url::end_of_credentials(url).map_or(("", url), |at| (&url[..at], &url[at + 1..]));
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

fn list(columns: &[&Column]) -> String {
    format!("[{}]", columns.iter().map(|column| quoted(&column.name)).join(", "))
}

/// Derives a model name from a table name, and adds it to `taken`, the set of names in use. If two
/// tables, such as `a-b` and `a_b`, would get the same name, a number is appended to the second.
fn model_name(table: &str, taken: &mut HashSet<String>) -> String {
    let plain = |c: char| if c.is_ascii_alphanumeric() { c } else { '_' };
    let name: String = table.chars().map(plain).take(64).collect();
    let numbered = (2_u32..).map(|number| format!("{name:.58}_{number}"));
    let mut names = std::iter::once(name.clone()).chain(numbered);
    names.find(|name| taken.insert(name.clone())).unwrap_or_default()
}

fn why_no_id(table: &Described) -> String {
    let unique = table.indexes.iter().filter(|index| index.is_unique);
    let mut columns = unique.flat_map(|index| &index.columns).filter_map(|name| table.column(name));
    match columns.find(|column| column.id_type.is_none()) {
        Some(Column { name, full_type, .. }) => {
            format!("has `{name}` in its key, whose type {full_type} cannot be part of an id")
        }
        None => "has no primary key or unique index to take the id from: set `id`, and \
                 unique = false"
            .into(),
    }
}

/// Returns the config section for a table, or `None` if the table has no numeric column that could
/// be a counter. The section is commented out if none of the column names suggests a counter.
fn section(name: &str, table: &Described, taken: &mut HashSet<String>) -> Result<Option<String>> {
    let ids = guess::ids(table);
    let is_in_id = |c: &Column| ids.first().is_some_and(|id| id.iter().any(|id| id.name == c.name));
    let possible = table.columns.iter().filter(|c| guess::is_possible(c));
    let (in_id, possible): (Vec<&Column>, Vec<&Column>) = possible.partition(|c| is_in_id(c));
    let (likely, others): (Vec<&Column>, Vec<&Column>) =
        possible.iter().partition(|c| guess::is_likely(c));
    let in_id = in_id.into_iter().filter(|c| guess::is_likely(c)).collect_vec();
    if possible.is_empty() && in_id.is_empty() {
        return Ok(None);
    }
    let names = |columns: &[&Column]| columns.iter().map(|column| &column.name).join(", ");
    let left_out = |why: &str| {
        let numeric = names(&[&possible[..], &in_id].concat());
        Error::Schema(format!("table `{name}` {why}. Its numeric columns: {numeric}"))
    };
    let Some((id, other_ids)) = ids.split_first() else {
        return Err(left_out(&why_no_id(table)));
    };
    if possible.is_empty() {
        return Err(left_out("has numbers only in its id, which cannot be counted in"));
    }
    if likely.is_empty() {
        // This section will be commented out, so its model name must stay free for a later table.
        // The function `keys` adds the name to the set of used names, so it gets only a copy of
        // that set.
        let text = keys(name, table, &others, id, &mut taken.clone());
        let lines = text.lines().map(|line| format!("# {}\n", printable(line)));
        return Ok(Some(format!("\n{}", lines.format(""))));
    }
    let mut text = format!("\n{}", keys(name, table, &likely, id, taken));
    for id in other_ids {
        let _ = writeln!(text, "# Its rows could also be named by: {}", printable(&list(id)));
    }
    if !others.is_empty() {
        let _ = writeln!(text, "# Its other numeric columns: {}", names(&others));
    }
    text += if guess::is_periodic(id) {
        "# on_missing_row = \"insert\"    # for a new row each day or hour; the default is \"reject\"\n"
    } else {
        "# on_missing_row = \"reject\"    # or \"insert\", \"drop\"\n"
    };
    Ok(Some(text + "# on_out_of_range = \"reject\"   # or \"clamp\"\n"))
}

/// Returns a model's section of the config file: the `[models.NAME]` header, and the TOML keys that
/// name its table, its counter columns and its id columns.
fn keys(
    name: &str,
    table: &Described,
    counters: &[&Column],
    id: &[&Column],
    taken: &mut HashSet<String>,
) -> String {
    let model = model_name(name, taken);
    let mut text = format!("[models.{model}]\ncolumns = {}\n", list(counters));
    if model != name {
        let _ = writeln!(text, "table = {}", quoted(name));
    }
    let is_default =
        table.indexes.iter().any(|i| i.is_primary && i.columns == [id[0].name.as_str()]);
    match id {
        [_] if is_default => {}
        [column] => _ = writeln!(text, "id = {}", quoted(&column.name)),
        columns => _ = writeln!(text, "id = {}", list(columns)),
    }
    let scale = |c: &&Column| Some(format!("{} = {}", c.name, c.natural_scale()?));
    let scales = counters.iter().filter_map(scale).join(", ");
    if !scales.is_empty() {
        let _ = writeln!(
            text,
            "scale = {{ {scales} }}   # decimal places: with 2, an increment of 1 adds 0.01"
        );
    }
    text
}

pub async fn run(args: Args, config_args: &ConfigArgs) -> Result<Exit> {
    let config = config_args.load_without_file()?;
    let database = Database::new(config.database()?, config.lease, FEW_CONNECTIONS);
    let mut session = database.session().await?;
    let (redis, url) = config_args.urls();
    let mut text = format!(
        "# Test this file with `counter-syncer check`, then start `counter-syncer run`.\n\
         # A variable such as ${{DB_PASSWORD}} is read from the environment.\n\
         redis = {}\ndatabase = {}\n\
         interval = \"1s\"   # or: schedule = \"0 */5 * * * *\"\n\
         # metrics = \"127.0.0.1:9464\"\n\n\
         # These columns were guessed from their names. They are the only ones that will be written.\n\
         # The comments list the other numeric columns.\n",
        without_secrets(redis.unwrap_or("redis://127.0.0.1:6379"), "REDIS_PASSWORD"),
        without_secrets(&url.unwrap_or_default(), "DB_PASSWORD"),
    );
    if !config.prefix.is_empty() {
        text.insert_str(
            text.find("interval =").unwrap_or(0),
            &format!("prefix = {}\n", quoted(&config.prefix)),
        );
    }
    let mut models = HashSet::new();
    let names = session.catalog.table_names(&mut session).await?;
    for name in names.iter().filter(|name| !own_tables::names().contains(&name.as_str())) {
        let table = Described::read(&mut session, name).await;
        match table
            .and_then(|table| table.map_or(Ok(None), |table| section(name, &table, &mut models)))
        {
            Ok(section) => text.extend(section),
            Err(Error::Schema(problem)) => {
                text += &format!("\n# Left out: {}\n", printable(&problem))
            }
            Err(error) => return Err(error),
        }
    }
    let models = models.len();
    if models == 0 {
        text += "\n# No column looks like a counter. Name yours like this:\n\
                 # [models.problems]\n# columns = [\"like_count\"]\n";
    }
    drop(session);
    database.close().await;

    let file = args.output.as_deref().unwrap_or(config_args.path());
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
