//! This module reads the TOML config file. An error gives a line's number but never its text, which
//! may contain a password.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;

use serde::Deserialize;
use toml::Spanned;
use toml::de::{DeTable, DeValue, Deserializer};

use super::{Generator, Scalar, nearest, variables};
use crate::cells::{OnMissingRow, OnOtherSpelling, OnOutOfRange};
use crate::error::{Error, Result, printable};

/// An optional string from the config file, together with its position in the file, so that an
/// error message can name its line.
type Text = Option<Spanned<String>>;

/// The config keys that are valid only at the top of the file, above every section. If a user
/// appends such a key to the file, TOML treats it as an unknown key of the last section. This list
/// lets the error message tell the user to move the key to the top.
const TOP_KEYS: [&str; 9] = [
    "redis",
    "database",
    "mysql",
    "prefix",
    "lease",
    "workers",
    "batch_size",
    "retry_missing_rows_for",
    "metrics",
];

/// The top-level keys of the config file, as parsed and not yet checked.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Keys {
    pub redis: Text,
    pub database: Text,
    /// Another name for `database`.
    pub mysql: Text,
    pub prefix: Text,
    pub interval: Text,
    pub schedule: Text,
    pub lease: Text,
    pub workers: Option<Spanned<i64>>,
    pub batch_size: Option<Spanned<i64>>,
    pub retry_missing_rows_for: Text,
    pub metrics: Option<Spanned<Scalar>>,
    #[serde(default)]
    pub models: BTreeMap<Spanned<String>, ModelKeys>,
}

/// The keys of a `[models.NAME]` section, as parsed and not yet checked.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [models.NAME] section")]
pub struct ModelKeys {
    #[serde(default)]
    pub columns: Vec<Spanned<String>>,
    pub table: Text,
    pub id: Option<Spanned<Names>>,
    #[serde(default)]
    pub fixed: BTreeMap<String, Scalar>,
    pub unique: Option<bool>,
    #[serde(default)]
    pub swap_uuid: bool,
    #[serde(default)]
    pub scale: BTreeMap<String, Spanned<i64>>,
    #[serde(default)]
    pub floor: BTreeMap<String, Spanned<i64>>,
    pub generate: Option<Spanned<BTreeMap<String, Generator>>>,
    pub touch: Option<Spanned<Names>>,
    pub touch_on_insert: Option<Spanned<Names>>,
    pub insert: Option<Spanned<BTreeMap<String, Scalar>>>,
    #[serde(default)]
    pub on_other_spelling: OnOtherSpelling,
    #[serde(default)]
    pub on_missing_row: OnMissingRow,
    #[serde(default)]
    pub on_out_of_range: OnOutOfRange,
    #[serde(default)]
    pub touch_timestamps: bool,
    pub interval: Text,
    pub schedule: Text,
    pub deadline: Option<DeadlineKeys>,
    #[serde(default)]
    pub recount: BTreeMap<Spanned<String>, RecountKeys>,
}

/// The keys of a `[models.NAME.recount.COLUMN]` section, as parsed and not yet checked.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [models.NAME.recount.COLUMN] section")]
pub struct RecountKeys {
    pub table: Spanned<String>,
    pub by: Spanned<Names>,
    #[serde(rename = "where")]
    pub filter: Text,
    pub sum: Text,
}

/// The keys of a `[models.NAME.deadline]` section, as parsed and not yet checked.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [models.NAME.deadline] section")]
pub struct DeadlineKeys {
    pub column: String,
    pub set: Spanned<BTreeMap<String, Scalar>>,
    #[serde(default)]
    pub only_if: BTreeMap<String, Scalar>,
    pub zone: Text,
}

/// A config value that is either one column's name or a list of names.
#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a column's name, or a list such as [\"post_id\", \"day\"]")]
pub enum Names {
    One(String),
    Several(Vec<String>),
}

/// The path and the text of the config file. Both are empty if no file is used.
#[derive(Default)]
pub struct File {
    path: String,
    text: String,
}

/// Returns whether `name` is valid as a model's or a column's name in a Redis key.
pub fn is_name(name: &str) -> bool {
    counter_protocol::key::is_name(name.as_bytes())
}

fn decode(bytes: &[u8]) -> Result<String, String> {
    // A UTF-16 file may lack a byte-order mark. It is then recognized by its first character, which
    // is ASCII, so that one of its two bytes is zero.
    let encoding = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
            return Err("it is UTF-32: save it as UTF-8".into());
        }
        [_, 0, ..] => encoding_rs::UTF_16LE,
        [0, _, ..] => encoding_rs::UTF_16BE,
        _ => encoding_rs::UTF_8,
    };
    let (text, encoding, malformed) = encoding.decode(bytes);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    if malformed {
        let line = text.split('\n').position(|line| line.contains('\u{fffd}')).unwrap_or(0) + 1;
        return Err(format!(
            "line {line} is not valid {}: save the file as UTF-8",
            encoding.name()
        ));
    }
    Ok(text)
}

impl File {
    pub fn read(path: &Path) -> Result<Self> {
        let text =
            std::fs::read(path).map_err(|error| error.to_string()).and_then(|bytes| decode(&bytes));
        let path = path.display().to_string();
        match text {
            Ok(text) => Ok(Self { path, text }),
            Err(reason) => Err(Error::Config(format!("cannot read {path}: {reason}"))),
        }
    }

    pub fn error(&self, span: Range<usize>, message: &str) -> Error {
        let line = self.text.bytes().take(span.start).filter(|b| *b == b'\n').count() + 1;
        Error::Config(format!("{}, line {line}: {}", self.path, printable(message)))
    }

    /// Validates and converts an optional value from the config file by calling `check` on it. If
    /// `check` fails, the returned error gives the value's line number and its config key, `key`.
    pub fn check<T, U>(
        &self,
        key: &str,
        value: &Option<Spanned<T>>,
        check: impl FnOnce(&T) -> Result<U, String>,
    ) -> Result<Option<U>> {
        let Some(value) = value else { return Ok(None) };
        check(value.get_ref())
            .map(Some)
            .map_err(|reason| self.error(value.span(), &format!("{key}: {reason}")))
    }

    /// Returns the string value of the top-level config key `key`, without validating the rest of
    /// the file. Environment variables in the value are expanded. If any of them is not set, the
    /// value is returned as written.
    pub fn peek(&self, key: &str) -> Option<String> {
        let table = DeTable::parse(&self.text).ok()?;
        let text = table.get_ref().get(key)?.get_ref().as_str()?;
        Some(variables::expand(text).unwrap_or_else(|_| text.to_owned()))
    }

    /// Parses the config file and expands the environment variables in its values. The top-level
    /// keys listed in `skipped` are ignored, so the variables in their values need not be set.
    pub fn parse(&self, skipped: &[&str]) -> Result<Keys> {
        let mut table = DeTable::parse(&self.text).map_err(|error| self.toml_error(&error))?;
        skipped.iter().for_each(|key| _ = table.get_mut().remove(*key));
        table.get_mut().iter_mut().try_for_each(|(_, value)| self.expand(value))?;
        Keys::deserialize(Deserializer::from(table)).map_err(|error| self.toml_error(&error))
    }

    fn expand(&self, value: &mut Spanned<DeValue>) -> Result<()> {
        let span = value.span();
        match value.get_mut() {
            DeValue::String(text) => {
                *text = variables::expand(text).map_err(|e| self.error(span, &e))?.into()
            }
            DeValue::Array(values) => values.iter_mut().try_for_each(|value| self.expand(value))?,
            DeValue::Table(table) => {
                table.iter_mut().try_for_each(|(_, value)| self.expand(value))?
            }
            _ => {}
        }
        Ok(())
    }

    fn toml_error(&self, error: &toml::de::Error) -> Error {
        let span = error.span().unwrap_or_default();
        let mut message = error.message().to_owned();
        // Serde's message has the form: unknown field `given`, expected one of `valid`, `valid`.
        let mut quoted = error.message().split('`').skip(1).step_by(2);
        if message.starts_with("unknown ")
            && let Some(given) = quoted.next()
            && let Some(near) = nearest(given, quoted)
        {
            message = if message.starts_with("unknown field") && TOP_KEYS.contains(&given) {
                format!("`{given}` belongs at the top of the file, above every [section]")
            } else {
                format!("{}; did you mean `{near}`?", message.replacen("field", "key", 1))
            };
        } else if message.starts_with("invalid type")
            && let Some((_, expected)) = message.rsplit_once(", expected ")
        {
            let expected = expected.replace("i64", "an integer, without quotes");
            let expected = expected.replace("a map", "names with values, as in { name = 1 }");
            message = format!("this value has the wrong type: expected {expected}");
        }
        let rest_of_line =
            self.text.get(span.start..).and_then(|rest| rest.lines().next()).unwrap_or_default();
        if rest_of_line.contains(['\u{201c}', '\u{201d}', '\u{2018}', '\u{2019}']) {
            message += " (the line has typographic quotes: use straight ones)";
        } else if rest_of_line.contains(['\u{a0}', '\u{200b}', '\u{feff}']) {
            message += " (the line has a no-break or invisible space: retype it)";
        } else if message.contains("escape") {
            message += " (put a value that holds a backslash in 'single quotes')";
        }
        self.error(span, &message)
    }
}
