//! The values that the config has the syncer write to columns other than the counters, as SQL.

use super::Described;
use crate::config::{ModelConfig, Scalar};
use crate::db::{Column, Dialect, IdType, Kind, Origin, Storage};
use crate::error::Result;

/// A quoted column, and an expression for it.
pub type Assignment = (String, String);

/// Returns a value from the config as an SQL literal for the column. The error says why the column
/// cannot hold the value.
pub fn literal(sql: &dyn Dialect, column: &Column, value: &Scalar) -> Result<String, String> {
    let text = value.to_string();
    let (fits, is_text) = match (&column.kind, &column.id_type) {
        (Kind::Integer(range), _) => (text.parse().is_ok_and(|n| range.contains(&n)), false),
        // MySQL takes a number for an enum as the position of a member, so any number is let
        // through.
        (_, Some(IdType::Enum(_))) if matches!(value, Scalar::Integer(_)) => (true, false),
        (_, Some(IdType::Enum(members))) => {
            (members.iter().any(|member| sql.fold(member) == sql.fold(&text)), true)
        }
        (kind, _) => (true, matches!(kind, Kind::Number(Storage::Text, _))),
    };
    if !fits {
        return Err(format!("is {}, which lacks {text:?}", column.full_type));
    }
    Ok(match value {
        Scalar::Integer(number) if !is_text => sql.number(*number),
        Scalar::Boolean(flag) if !is_text => sql.number(i64::from(*flag)),
        _ => sql.text(&text),
    })
}

/// The assignments to columns other than the counters that go with the syncer's writes.
pub struct Values {
    /// The assignments of the current time that go with every write.
    pub touched: Vec<Assignment>,
    /// The assignments for a new row, which include those of `touched`.
    pub inserted: Vec<Assignment>,
}

impl Values {
    /// Builds the assignments from the model's config. `taken` lists the quoted columns that the
    /// model already uses for ids and counters, which may not be assigned.
    pub fn new(table: &Described, model: &ModelConfig, mut taken: Vec<String>) -> Result<Self> {
        let sql = table.sql;
        let mut assign = |key: &str, name: &str, value: Option<&Scalar>| {
            let column = table.require(&format!("`{key}`"), name)?;
            let quoted = sql.name(&column.name);
            let is_time = match &column.kind {
                Kind::Integer(range) => range.contains(&i32::MAX.into()),
                kind => matches!(kind, Kind::Date | Kind::LocalTime | Kind::Instant),
            };
            let value = match value {
                _ if taken.contains(&quoted) => Err("is used otherwise by the model".into()),
                _ if column.origin == Origin::Expression => Err("is generated".into()),
                Some(value) => literal(sql, column, value),
                None if is_time => Ok(sql.now_for(column)),
                None => {
                    Err(format!("is {}, which holds no time or Unix seconds", column.full_type))
                }
            };
            taken.push(quoted.clone());
            let refusal = |why| table.problem(format!("cannot take `{key}`: `{name}` {why}"));
            value.map(|value| (quoted, value)).map_err(refusal)
        };
        let touched = model.touch.iter().map(|name| assign("touch", name, None));
        let touched = touched.collect::<Result<Vec<Assignment>>>()?;
        let mut inserted = touched.clone();
        for name in &model.touch_on_insert {
            inserted.push(assign("touch_on_insert", name, None)?);
        }
        for (name, value) in &model.insert {
            inserted.push(assign("insert", name, Some(value))?);
        }
        // Other models' counters in this table start at 0, as they read as 0 while the row was
        // missing.
        for column in model.other_counters.iter().filter_map(|name| table.column(name)) {
            let quoted = sql.name(&column.name);
            if !taken.contains(&quoted) {
                taken.push(quoted.clone());
                inserted.push((quoted, sql.number(0)));
            }
        }
        Ok(Self { touched, inserted })
    }
}
