//! This module merges flags, the environment and the config file into a [`Config`]. A flag
//! overrides the environment, which overrides the file.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use counter_connection::Endpoint;
use counter_protocol::key;

use super::file::File;
use super::model::{NAME_RULE, model, relate, schedule};
use super::{Config, ModelConfig, Scalar, Schedule, duration, is_name, roots};
use crate::db::{self, Dialect};
use crate::error::{Error, Result};

const DEFAULT_FILE: &str = "counter.toml";
const DATABASE_KEYS: [&str; 2] = ["database", "mysql"];
const HOUR: Duration = Duration::from_secs(3_600);

// These are the configuration flags that all subcommands share.
#[derive(clap::Args, Default)]
#[command(next_help_heading = "Configuration")]
pub struct ConfigArgs {
    /// Config file [default: ./counter.toml, if it exists and --counter is not given]
    #[arg(short, long, env = "COUNTER_CONFIG", value_name = "FILE", global = true)]
    config: Option<PathBuf>,
    /// redis://host:port, rediss://... or redis+sentinel://host1,host2/name
    #[arg(long, env = "COUNTER_REDIS", value_name = "URL", hide_env_values = true, global = true)]
    redis: Option<String>,
    /// mysql://user:password@host:port/database or postgres://... (also read from COUNTER_MYSQL)
    #[arg(long, visible_alias = "mysql", env = "COUNTER_DATABASE", value_name = "URL")]
    #[arg(hide_env_values = true, global = true)]
    database: Option<String>,
    /// Serve only the keys with this prefix, such as "staging:" in staging:{posts:1}:likes
    #[arg(long, env = "COUNTER_PREFIX", value_name = "TEXT", value_parser = prefix, global = true)]
    prefix: Option<String>,
    /// A counter column; repeat it, or separate with commas
    #[arg(
        long,
        env = "COUNTER_COUNTERS",
        value_name = "MODEL.COLUMN",
        value_delimiter = ',',
        global = true
    )]
    counter: Vec<String>,
    /// Time between flushes, such as 250ms or 5s [default: 1s]
    #[arg(long, env = "COUNTER_INTERVAL", value_name = "TIME", global = true)]
    #[arg(value_parser = Schedule::interval)]
    interval: Option<Schedule>,
    /// Flush on a cron schedule instead, such as "0 */5 * * * *"
    #[arg(long, value_name = "CRON", value_parser = Schedule::cron, global = true)]
    schedule: Option<Schedule>,
}

/// Parses the address on which to serve metrics. A port alone means that port on 127.0.0.1.
pub fn metrics_address(text: &str) -> Result<SocketAddr, String> {
    let port = text.trim_start_matches("localhost").trim_start_matches(':').parse();
    let address =
        port.map(|port| SocketAddr::from((Ipv4Addr::LOCALHOST, port))).or_else(|_| text.parse());
    address.map_err(|_| format!("{text:?} is not a port, or an address such as \"127.0.0.1:9464\""))
}

fn prefix(text: &str) -> Result<String, String> {
    if key::is_prefix(text.as_bytes()) { Ok(text.into()) } else { Err(key::PREFIX_RULE.into()) }
}

fn within(number: i64, max: i64) -> Result<usize, String> {
    if (1..=max).contains(&number) {
        Ok(number as usize)
    } else {
        Err(format!("{number} must be from 1 to {max}"))
    }
}

impl ConfigArgs {
    /// Returns the Redis URL and the database URL, as given on the command line or in the
    /// environment.
    pub fn urls(&self) -> (Option<&str>, Option<String>) {
        let by_other_name = || std::env::var("COUNTER_MYSQL").ok().filter(|url| !url.is_empty());
        (self.redis.as_deref(), self.database.clone().or_else(by_other_name))
    }

    /// Returns the SQL dialect (MySQL's or PostgreSQL's) of the configured database. This works
    /// even if the database URL refers to environment variables that are not set.
    pub fn dialect(&self) -> Result<&'static dyn Dialect> {
        Ok(self.dialect_in(&self.file()?))
    }

    fn dialect_in(&self, file: &File) -> &'static dyn Dialect {
        let url = self.urls().1.or_else(|| DATABASE_KEYS.iter().find_map(|key| file.peek(key)));
        db::dialect_of(&url.unwrap_or_default())
    }

    pub fn path(&self) -> &Path {
        self.config.as_deref().unwrap_or(Path::new(DEFAULT_FILE))
    }

    fn file(&self) -> Result<File> {
        let is_meant = self.config.is_some() || self.counter.is_empty() && self.path().exists();
        if is_meant { File::read(self.path()) } else { Ok(File::default()) }
    }

    pub fn load(&self) -> Result<Config> {
        let (redis, database) = self.urls();
        let overridden = redis
            .map(|_| "redis")
            .into_iter()
            .chain(database.into_iter().flat_map(|_| DATABASE_KEYS));
        self.merge(&self.file()?, &overridden.collect::<Vec<_>>())
    }

    pub fn load_without_file(&self) -> Result<Config> {
        self.merge(&File::default(), &[])
    }

    pub fn load_without_urls(&self) -> Result<Config> {
        self.merge(&self.file()?, &["redis", "database", "mysql"])
    }

    fn merge(&self, file: &File, skipped: &[&str]) -> Result<Config> {
        let keys = file.parse(skipped)?;

        let redis = |url: &String| Endpoint::parse(url).map_err(|error| error.to_string());
        let server =
            |url: &String| db::server_at(url).map_err(|reason| format!("invalid URL: {reason}"));
        let flag =
            |name: &'static str| move |reason: String| Error::Config(format!("--{name}: {reason}"));
        let default = schedule(file, &keys.interval, &keys.schedule)?;
        let default =
            self.schedule.clone().or(self.interval.clone()).or(default).unwrap_or_default();

        let models = keys.models.into_iter().map(|(name, keys)| model(file, &name, keys, &default));
        let mut models: Vec<ModelConfig> = models.collect::<Result<_>>()?;
        for counter in &self.counter {
            let names = counter
                .trim()
                .split_once('.')
                .filter(|(model, column)| is_name(model) && is_name(column));
            let malformed = || {
                flag("counter")(format!(
                    "{counter:?} is not model.column, where each name {NAME_RULE}"
                ))
            };
            let (name, column) = names.ok_or_else(malformed)?;
            let at = models.iter().position(|model| model.name == name).unwrap_or_else(|| {
                models.push(ModelConfig::named(name, default.clone()));
                models.len() - 1
            });
            if !models[at].columns.iter().any(|known| known == column) {
                models[at].columns.push(column.to_owned());
            }
        }

        let lease = file
            .check("lease", &keys.lease, |text| duration(text, Duration::from_millis(100), HOUR))?;
        let retry = file.check("retry_missing_rows_for", &keys.retry_missing_rows_for, |text| {
            duration(text, Duration::ZERO, 365 * 24 * HOUR)
        })?;
        let from_flag = self.redis.as_ref().map(redis).transpose().map_err(flag("redis"))?;
        let mut redis = from_flag.or(file.check("redis", &keys.redis, redis)?);
        if let Some((_, second)) = keys.database.as_ref().zip(keys.mysql.as_ref()) {
            return Err(
                file.error(second.span(), "`mysql` is another name for `database`: give only one")
            );
        }
        let from_flag = self.urls().1.as_ref().map(server).transpose().map_err(flag("database"))?;
        let from_file = file.check("database", &keys.database, server)?;
        let database = from_flag.or(from_file).or(file.check("mysql", &keys.mysql, server)?);
        let schema = database
            .as_ref()
            .map(|server| server.facts().default_schema.clone())
            .unwrap_or_default();
        relate(self.dialect_in(file), &schema, &mut models)?;
        if database.as_ref().is_some_and(|server| server.facts().names_its_ca) {
            roots::keep_from_database(redis.as_mut());
        }
        let from_file = file.check("prefix", &keys.prefix, |text| prefix(text))?;
        Ok(Config {
            prefix: self.prefix.clone().or(from_file).unwrap_or_default().into(),
            redis,
            database,
            lease: lease.unwrap_or(Duration::from_secs(30)),
            workers: file.check("workers", &keys.workers, |n| within(*n, 64))?.unwrap_or(8),
            batch_size: file
                .check("batch_size", &keys.batch_size, |n| within(*n, 10_000))?
                .unwrap_or(2_000),
            retry_missing_rows_for: retry.unwrap_or(HOUR),
            metrics: file.check("metrics", &keys.metrics, |value| match value {
                Scalar::Boolean(flag) => metrics_address(&flag.to_string()),
                other => metrics_address(&other.to_string()),
            })?,
            models,
        })
    }
}
