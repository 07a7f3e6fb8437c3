//! This module checks the settings from the config file, the flags and the environment, and merges
//! them into one configuration.

mod args;
mod file;
mod model;
mod nearest;
mod roots;
mod schedule;
mod variables;

pub use args::{ConfigArgs, metrics_address};
pub use file::is_name;
pub use nearest::nearest;
pub use schedule::{Schedule, duration};

use std::collections::BTreeMap;
use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use counter_client::Key;
use counter_connection::Endpoint;
use jiff::tz::TimeZone;
use serde::Deserialize;

use crate::cells::{OnMissingRow, OnOtherSpelling, OnOutOfRange};
use crate::db::Server;
use crate::error::{Error, Result};

/// The checked and merged configuration. It does not implement `Debug`, because it holds secrets.
pub struct Config {
    redis: Option<Endpoint>,
    database: Option<Arc<dyn Server>>,
    /// The text that every Redis key starts with. It may be empty.
    pub prefix: Arc<str>,
    pub lease: Duration,
    pub workers: usize,
    pub batch_size: usize,
    pub retry_missing_rows_for: Duration,
    pub metrics: Option<SocketAddr>,
    pub models: Vec<ModelConfig>,
}

/// A `[models.NAME]` section: one table, and its counter columns.
#[derive(Debug, Clone, Default)]
pub struct ModelConfig {
    pub name: String,
    pub table: String,
    /// The names of the id columns. An empty list means the columns of the primary key.
    pub id: Vec<String>,
    /// The columns that have one constant value in all rows of the model, each with that value.
    /// Together with the id columns, they identify a row.
    pub fixed: BTreeMap<String, Scalar>,
    /// Whether the table is required to have a unique index that allows only one row per id.
    pub unique: bool,
    pub swap_uuid: bool,
    pub columns: Vec<String>,
    /// The number of decimal places of each counter column that the config gives a `scale`. With 2
    /// places, an increment of 1 adds 0.01 to the column.
    pub scale: BTreeMap<String, u32>,
    /// The lowest value that a flush may write, for each counter column that the config gives a
    /// `floor`. The value is in the units in which the application counts: if the column has 2
    /// decimal places, 1 means 0.01.
    pub floor: BTreeMap<String, i128>,
    /// The columns that get a fresh UUID when the syncer inserts a row, each with the kind of UUID.
    pub generate: BTreeMap<String, Generator>,
    pub touch: Vec<String>,
    pub touch_on_insert: Vec<String>,
    pub insert: BTreeMap<String, Scalar>,
    /// The counter columns of other models that insert rows into the same table. When the syncer
    /// inserts a row for this model, it sets those columns to 0.
    pub other_counters: Vec<String>,
    pub on_other_spelling: OnOtherSpelling,
    pub on_missing_row: OnMissingRow,
    pub on_out_of_range: OnOutOfRange,
    pub touch_timestamps: bool,
    pub schedule: Schedule,
    pub deadline: Option<DeadlineConfig>,
    pub recounts: Vec<RecountConfig>,
    /// The id of a row that was renamed or merged. It is set only by the command
    /// `rejects retry --id OLD --as NEW`, to OLD, and never by the config file. That command runs a
    /// flush that turns the pending deltas of this id into rejects. It then adds those rejects to
    /// the row NEW.
    pub replaced_id: Option<Vec<u8>>,
}

/// A kind of UUID that the syncer can make for a new row.
#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Generator {
    /// A random UUID.
    Uuid4,
    /// A UUID that starts with the time, so that new rows go to the end of their index.
    Uuid7,
}

/// A `[models.NAME.recount.COLUMN]` section of the config. It tells the `recount` command how to
/// compute a counter column afresh from the rows that it counts, such as a post's likes.
#[derive(Debug, Clone)]
pub struct RecountConfig {
    pub column: String,
    pub table: String,
    /// The columns of the counted table, `table`, that refer to the counter's row, such as
    /// `post_id` in a table of likes.
    pub by: Vec<String>,
    /// An SQL condition. If it is given, only the rows of `table` that meet it are counted.
    pub filter: Option<String>,
    /// The column of `table` to add up. If it is `None`, the rows are counted instead.
    pub sum: Option<String>,
}

/// A `[models.NAME.deadline]` section: the column that says when a row expires, and what to set in
/// the row then.
#[derive(Debug, Clone)]
pub struct DeadlineConfig {
    pub column: String,
    pub set: BTreeMap<String, Scalar>,
    pub only_if: BTreeMap<String, Scalar>,
    pub zone: TimeZone,
}

/// A constant that the config gives for a column: text, a number or a boolean.
#[derive(Debug, Clone, Deserialize)]
#[serde(untagged, expecting = "expected text, a number, true or false (a date goes in quotes)")]
pub enum Scalar {
    Text(String),
    Integer(i64),
    Float(f64),
    Boolean(bool),
}

/// Formats the value as it would be written in the id of a counter's key, where a boolean is 1 or
/// 0.
impl fmt::Display for Scalar {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Text(text) => text.fmt(f),
            Self::Integer(number) => number.fmt(f),
            Self::Float(number) => number.fmt(f),
            Self::Boolean(flag) => u8::from(*flag).fmt(f),
        }
    }
}

fn absent(key: &str, variable: &str) -> Error {
    Error::Config(format!(
        "no {key} URL: give --{key} URL, set {variable}, or put `{key}` in a file named by --config"
    ))
}

impl Config {
    pub fn redis(&self) -> Result<Endpoint> {
        self.redis.clone().ok_or_else(|| absent("redis", "COUNTER_REDIS"))
    }

    pub fn database(&self) -> Result<Arc<dyn Server>> {
        self.database.clone().ok_or_else(|| absent("database", "COUNTER_DATABASE"))
    }

    /// Returns the key's full name in Redis, with the prefix, escaped for display.
    pub fn shown(&self, key: &Key) -> String {
        format!("{}{key}", self.prefix)
    }

    /// Removes all models from the config except the one called `name`, and returns that model.
    /// Fails if the config has no such model.
    pub fn keep_only(&mut self, name: &str) -> Result<&mut ModelConfig> {
        self.models.retain(|model| model.name == name);
        let unknown =
            || Error::Config(format!("the model {} is not in the config", name.escape_debug()));
        self.models.first_mut().ok_or_else(unknown)
    }

    pub fn require_models(&self) -> Result<()> {
        if self.models.is_empty() {
            return Err(Error::Config(
                "no counters are configured: give --counter model.column, or a [models.NAME] \
                 section in a file named by --config (`counter-syncer init` writes one)"
                    .into(),
            ));
        }
        Ok(())
    }
}

impl ModelConfig {
    /// Returns a model with default settings and no columns yet.
    pub fn named(name: &str, schedule: Schedule) -> Self {
        Self { name: name.into(), table: name.into(), unique: true, schedule, ..Self::default() }
    }

    pub fn applies_other_spellings(&self) -> bool {
        self.on_other_spelling == OnOtherSpelling::Apply
    }

    /// Returns the position of the key's column in `columns`, or `None` if it is not configured.
    pub fn column_of(&self, key: &Key) -> Option<usize> {
        self.columns.iter().position(|column| column == key.column())
    }
}
