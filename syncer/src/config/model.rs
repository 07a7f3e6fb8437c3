//! This module checks a `[models.NAME]` section of the config, as far as is possible without the
//! database.

use std::collections::BTreeMap;

use itertools::Itertools;
use jiff::tz::TimeZone;
use toml::Spanned;
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

use super::file::{DeadlineKeys, File, ModelKeys, Names, RecountKeys};
use super::{DeadlineConfig, ModelConfig, RecountConfig, Schedule, is_name};
use crate::cells::{OnMissingRow, OnOtherSpelling};
use crate::db::Dialect;
use crate::error::{Error, Result};

pub const NAME_RULE: &str = "must be 1 to 64 of A-Z a-z 0-9 _";
/// The largest `scale` (number of decimal places) that the config may give a column. A counter
/// stores the column's value times 10 to the power of the scale. With a scale of 19, even a column
/// value of 1 would overflow a 64-bit counter.
const MAX_SCALE: i64 = 18;

fn names(file: &File, key: &str, names: Option<Spanned<Names>>) -> Result<Vec<String>> {
    let checked = file.check(key, &names, |names| {
        let names = match names {
            Names::One(name) => std::slice::from_ref(name),
            Names::Several(names) => names,
        };
        let is_needed = ["id", "by"].contains(&key);
        if names.is_empty() && is_needed || names.iter().any(|name| name.trim().is_empty()) {
            return Err("this name is empty".into());
        }
        match names.iter().duplicates().next() {
            Some(name) => Err(format!("{name:?} is named twice")),
            None => Ok(names.to_vec()),
        }
    });
    checked.map(Option::unwrap_or_default)
}

fn scales(file: &File, keys: &ModelKeys) -> Result<BTreeMap<String, u32>> {
    let scale = |(column, scale): (&String, &Spanned<i64>)| {
        let problem = match *scale.get_ref() {
            _ if !keys.columns.iter().any(|known| known.get_ref() == column) => {
                format!("{column:?} is not among this model's `columns`")
            }
            places @ 0..=MAX_SCALE => return Ok((column.clone(), places as u32)),
            places => format!("{places} must be a number of decimal places, from 0 to {MAX_SCALE}"),
        };
        Err(file.error(scale.span(), &format!("scale: {problem}")))
    };
    keys.scale.iter().map(scale).collect()
}

pub fn schedule(
    file: &File,
    interval: &Option<Spanned<String>>,
    cron: &Option<Spanned<String>>,
) -> Result<Option<Schedule>> {
    let interval = file.check("interval", interval, |text| Schedule::interval(text))?;
    let cron = file.check("schedule", cron, |text| match interval {
        Some(_) => Err("give either `interval` or `schedule`, not both".into()),
        None => Schedule::cron(text),
    })?;
    Ok(interval.or(cron))
}

fn deadline(file: &File, keys: DeadlineKeys) -> Result<DeadlineConfig> {
    if keys.set.get_ref().is_empty() {
        return Err(
            file.error(keys.set.span(), "set: name what to assign, as in { status = \"expired\" }")
        );
    }
    let zone = file.check("zone", &keys.zone, |name| {
        TimeZone::get(name).map_err(|_| {
            format!("{name:?} is not a zone such as \"Europe/Berlin\", or tzdata is not installed")
        })
    })?;
    Ok(DeadlineConfig {
        column: keys.column,
        set: keys.set.into_inner(),
        only_if: keys.only_if,
        zone: zone.unwrap_or(TimeZone::UTC),
    })
}

fn recount(
    file: &File,
    column: Spanned<String>,
    keys: RecountKeys,
    columns: &[Spanned<String>],
) -> Result<RecountConfig> {
    if !columns.iter().any(|known| known.get_ref() == column.get_ref()) {
        let problem =
            format!("recount: {:?} is not among this model's `columns`", column.get_ref());
        return Err(file.error(column.span(), &problem));
    }
    let RecountKeys { table, by, filter, sum } = keys;
    if let Some(empty) =
        [&table].into_iter().chain(&filter).chain(&sum).find(|v| v.get_ref().trim().is_empty())
    {
        return Err(file.error(empty.span(), "this value is empty"));
    }
    Ok(RecountConfig {
        column: column.into_inner(),
        table: table.into_inner(),
        by: names(file, "by", Some(by))?,
        filter: filter.map(Spanned::into_inner),
        sum: sum.map(Spanned::into_inner),
    })
}

pub fn model(
    file: &File,
    name: &Spanned<String>,
    keys: ModelKeys,
    default: &Schedule,
) -> Result<ModelConfig> {
    if let Some(bad) = keys.columns.iter().chain([name]).find(|name| !is_name(name.get_ref())) {
        return Err(file.error(bad.span(), &format!("the name {:?} {NAME_RULE}", bad.get_ref())));
    }
    if let Some(empty) = keys.table.iter().find(|name| name.get_ref().is_empty()) {
        return Err(
            file.error(empty.span(), "this name is empty: leave the key out to get its default")
        );
    }
    if keys.columns.is_empty() && keys.deadline.is_none() {
        return Err(file.error(name.span(), "this model needs `columns`, such as [\"like_count\"]"));
    }
    if keys.on_missing_row != OnMissingRow::Insert {
        let needs_insert = |key: &str| format!("{key}: it needs on_missing_row = \"insert\"");
        if let Some(names) = &keys.touch_on_insert
            && !matches!(names.get_ref(), Names::Several(names) if names.is_empty())
        {
            return Err(file.error(names.span(), &needs_insert("touch_on_insert")));
        }
        if let Some(values) = keys.insert.as_ref().filter(|values| !values.get_ref().is_empty()) {
            return Err(file.error(values.span(), &needs_insert("insert")));
        }
        if let Some(kinds) = keys.generate.as_ref().filter(|kinds| !kinds.get_ref().is_empty()) {
            return Err(file.error(kinds.span(), &needs_insert("generate")));
        }
    }
    let mut floor = BTreeMap::new();
    for (column, value) in &keys.floor {
        if !keys.columns.iter().any(|known| known.get_ref() == column) {
            let problem = format!("floor: {column:?} is not among this model's `columns`");
            return Err(file.error(value.span(), &problem));
        }
        floor.insert(column.clone(), i128::from(*value.get_ref()));
    }
    if let Some(column) = keys.recount.keys().next()
        && keys.on_other_spelling == OnOtherSpelling::Apply
    {
        let problem = "recount: with on_other_spelling = \"apply\" it would take what is pending \
                       under other spellings for drift";
        return Err(file.error(column.span(), problem));
    }
    let scale = scales(file, &keys)?;
    let recounts = keys
        .recount
        .into_iter()
        .map(|(column, source)| recount(file, column, source, &keys.columns));
    Ok(ModelConfig {
        recounts: recounts.collect::<Result<_>>()?,
        name: name.get_ref().clone(),
        table: keys.table.unwrap_or_else(|| name.clone()).into_inner(),
        id: names(file, "id", keys.id)?,
        fixed: keys.fixed,
        unique: keys.unique.unwrap_or(true),
        swap_uuid: keys.swap_uuid,
        scale,
        floor,
        generate: keys.generate.map(Spanned::into_inner).unwrap_or_default(),
        replaced_id: None,
        touch: names(file, "touch", keys.touch)?,
        touch_on_insert: names(file, "touch_on_insert", keys.touch_on_insert)?,
        insert: keys.insert.map(Spanned::into_inner).unwrap_or_default(),
        other_counters: Vec::new(),
        on_other_spelling: keys.on_other_spelling,
        columns: keys.columns.into_iter().map(Spanned::into_inner).collect(),
        on_missing_row: keys.on_missing_row,
        on_out_of_range: keys.on_out_of_range,
        touch_timestamps: keys.touch_timestamps,
        schedule: schedule(file, &keys.interval, &keys.schedule)?
            .unwrap_or_else(|| default.clone()),
        deadline: keys.deadline.map(|keys| deadline(file, keys)).transpose()?,
    })
}

/// Returns whether the `fixed` settings of two models ensure that they share no row. `fixed` limits
/// a model to the rows that have a given value in a column, so the models share no row if they give
/// different values for the same column. Values that differ only in case, accents or trailing
/// spaces count as equal, because the column's collation may treat them as equal.
fn are_apart(sql: &dyn Dialect, one: &ModelConfig, other: &ModelConfig) -> bool {
    let loosely = |value: String| {
        let letters = value.trim_end().nfd().filter(|c| !is_combining_mark(*c));
        letters.flat_map(char::to_lowercase).collect::<String>()
    };
    one.fixed.iter().cartesian_product(&other.fixed).any(|((a, x), (b, y))| {
        sql.fold(a) == sql.fold(b) && loosely(x.to_string()) != loosely(y.to_string())
    })
}

/// Checks the models that may use the same rows of a table, and fails if a counter column is
/// configured twice among them. Also fills in each model's `other_counters`: the other models'
/// counter columns, which must be set to 0 in a row that this model inserts. A table name without a
/// schema is taken to be in `schema`.
pub fn relate(sql: &dyn Dialect, schema: &str, models: &mut [ModelConfig]) -> Result<()> {
    let full_name = |model: &ModelConfig| {
        let table = &model.table;
        if table.contains('.') { table.clone() } else { format!("{schema}.{table}") }
    };
    for (at, other_at) in (0..models.len()).cartesian_product(0..models.len()) {
        let (model, other) = (&models[at], &models[other_at]);
        if full_name(model) != full_name(other) || are_apart(sql, model, other) {
            continue;
        }
        // A column may be configured only once. Otherwise two Redis keys would count in the same
        // row and column, and a read of one key would miss the increments sent to the other.
        let theirs = if at == other_at { &[][..] } else { &other.columns };
        if let Some(column) =
            model.columns.iter().chain(theirs).duplicates_by(|c| sql.fold(c)).next()
        {
            return Err(Error::Config(format!(
                "the column {}.{column} is configured twice, in models {} and {}",
                model.table, model.name, other.name
            )));
        }
        if at != other_at && other.on_missing_row == OnMissingRow::Insert {
            let columns = other.columns.clone();
            models[at].other_counters.extend(columns);
        }
    }
    Ok(())
}
