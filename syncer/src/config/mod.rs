//! The configuration: a file, flags and the environment, checked and merged.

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

/// No `Debug`: it holds secrets.
pub struct Config {
    redis: Option<Endpoint>,
    database: Option<Arc<dyn Server>>,
    /// What every key starts with. It may be empty.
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
    /// Empty for the primary key's columns.
    pub id: Vec<String>,
    /// Key columns that have the same value in all rows of the model.
    pub fixed: BTreeMap<String, Scalar>,
    /// Whether an index must ensure that an id has only one row.
    pub unique: bool,
    pub swap_uuid: bool,
    pub columns: Vec<String>,
    /// By column, the decimal places of one unit.
    pub scale: BTreeMap<String, u32>,
    pub touch: Vec<String>,
    pub touch_on_insert: Vec<String>,
    pub insert: BTreeMap<String, Scalar>,
    /// The counter columns of other models that insert the same rows.
    pub other_counters: Vec<String>,
    pub on_other_spelling: OnOtherSpelling,
    pub on_missing_row: OnMissingRow,
    pub on_out_of_range: OnOutOfRange,
    pub touch_timestamps: bool,
    pub schedule: Schedule,
    pub deadline: Option<DeadlineConfig>,
    pub recounts: Vec<RecountConfig>,
}

/// The rows that a counter column counts.
#[derive(Debug, Clone)]
pub struct RecountConfig {
    pub column: String,
    pub table: String,
    /// The columns of `table` that hold the id of the counter's row.
    pub by: Vec<String>,
    /// An SQL condition.
    pub filter: Option<String>,
    /// The column of `table` to add up. `None` counts rows.
    pub sum: Option<String>,
}

#[derive(Debug, Clone)]
pub struct DeadlineConfig {
    pub column: String,
    pub set: BTreeMap<String, Scalar>,
    pub only_if: BTreeMap<String, Scalar>,
    pub zone: TimeZone,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(untagged, expecting = "expected text, a number, true or false (a date goes in quotes)")]
pub enum Scalar {
    Text(String),
    Integer(i64),
    Float(f64),
    Boolean(bool),
}

/// As a key would spell it.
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

    /// A key as Redis holds it, escaped.
    pub fn shown(&self, key: &Key) -> String {
        format!("{}{key}", self.prefix)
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
    /// A model with every default, and no columns yet.
    pub fn named(name: &str, schedule: Schedule) -> Self {
        Self { name: name.into(), table: name.into(), unique: true, schedule, ..Self::default() }
    }

    pub fn applies_other_spellings(&self) -> bool {
        self.on_other_spelling == OnOtherSpelling::Apply
    }

    /// The position of the key's column, if it is configured.
    pub fn column_of(&self, key: &Key) -> Option<usize> {
        self.columns.iter().position(|column| column == key.column())
    }
}
