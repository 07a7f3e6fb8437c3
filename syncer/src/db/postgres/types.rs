//! This module translates PostgreSQL's column types into the syncer's [`Column`].

use crate::db::{Column, Comparison, IdType, Kind, Origin, Preset, Row, Size, Storage};
use crate::error::{Error, Result};

/// Returns the query for the columns of the table with this oid. [`column()`] decodes each row. If
/// a column's type is a domain (a user-defined type based on another), the query also finds the
/// underlying type.
pub fn query(oid: &str) -> String {
    format!(
        "with recursive chain (number, type, modifier, is_required, has_default) as ( \
           select attnum, atttypid, atttypmod, attnotnull, atthasdef from pg_attribute \
           where attrelid = {oid} and attnum > 0 and not attisdropped \
           union all select number, typbasetype, greatest(modifier, typtypmod), is_required or typnotnull, \
           has_default or typdefaultbin is not null from chain join pg_type on oid = type and typtype = 'd') \
         select attname, format_type(atttypid, atttypmod), typname, format_type(type, -1), modifier, \
           (select json_agg(enumlabel order by enumsortorder) from pg_enum where enumtypid = type), \
           attgenerated <> '', attidentity <> '', is_required and not has_default, \
           exists (select from pg_partitioned_table where partrelid = {oid} and number = any (partattrs)), \
           type <> atttypid, typnamespace::regnamespace::text, \
           coalesce((select pg_get_expr(adbin, adrelid) from pg_attrdef where adrelid = attrelid and adnum = attnum), \
             (select d.typdefault from pg_type as d where d.oid = atttypid)) \
         from chain join pg_type on oid = type and typtype <> 'd' \
         join pg_attribute on attrelid = {oid} and attnum = number order by number"
    )
}

/// Decodes the precision and scale of a `numeric` column from the type modifier, the integer in
/// which PostgreSQL stores them. The modifier is -1 if the column declares neither. Otherwise,
/// after 4 is subtracted, its upper 16 bits are the precision, and its lowest 11 bits are the
/// scale, which may be negative.
fn numeric_size(modifier: i32) -> Size {
    let digits = (modifier >= 4).then(|| modifier - 4);
    Size { digits: digits.map(|bits| ((bits >> 16) as u32, bits << 21 >> 21)), is_unsigned: false }
}

/// Returns the cast or the special operators, if any, that SQL needs to compare this column with a
/// value. If the column's type is a domain (a user-defined type) based on an enum, the column is
/// cast to the enum, because the enum's operators do not accept the domain. The operators for a
/// `citext` column are written with their schema, because that schema may be outside the search
/// path.
fn comparison(row: &Row, kind: &Kind) -> Result<Comparison> {
    if *kind == Kind::Enum && row.flag(10)? {
        return Ok(Comparison { cast: Some(row.text(3)?), ..Comparison::default() });
    }
    if *kind == Kind::Enum || row.text(2)? != "citext" {
        return Ok(Comparison::default());
    }
    let schema = row.text(11)?;
    let [less, at_most, equal, greater] =
        ["<", "<=", "=", ">"].map(|name| Some(format!("OPERATOR({schema}.{name})")));
    Ok(Comparison { less, at_most, equal, greater, ..Comparison::default() })
}

/// Classifies a column's default, given as the server prints it: `0`, `'it''s'::text` or `now()`.
fn preset(default: &str) -> Preset {
    let value = default.rsplit_once("::").map_or(default, |(value, _)| value);
    let text = value.strip_prefix('\'').and_then(|rest| rest.strip_suffix('\''));
    let is_text = text.is_some_and(|text| !text.replace("''", "").contains('\''));
    let is_number = value.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
    match value {
        "" | "NULL" => Preset::Nothing,
        "true" | "false" => Preset::Constant,
        _ if is_text || is_number => Preset::Constant,
        _ if value.starts_with("nextval(") => Preset::Number,
        _ => Preset::Computed,
    }
}

pub fn column(row: &Row) -> Result<Column> {
    let (base_type, modifier) = (row.text(2)?, row.number::<i32>(4)?);
    let members: Option<Vec<String>> = (row.bytes(5)?.map(serde_json::from_slice).transpose())
        .map_err(|_| Error::Undecodable("an enum is malformed"))?;
    let kind = match base_type.as_str() {
        _ if members.is_some() => Kind::Enum,
        "int2" => Kind::signed(16),
        "int4" => Kind::signed(32),
        "int8" => Kind::signed(64),
        "numeric" => Kind::Number(Storage::Decimal, numeric_size(modifier)),
        "float4" => Kind::Number(Storage::Single, Size::default()),
        "float8" => Kind::Number(Storage::Double, Size::default()),
        "text" | "varchar" | "bpchar" | "citext" => Kind::Number(Storage::Text, Size::default()),
        "date" => Kind::Date,
        "timestamp" => Kind::LocalTime,
        "timestamptz" => Kind::Instant,
        _ => Kind::Other,
    };
    let id_type = match (base_type.as_str(), &kind) {
        (_, Kind::Number(Storage::Text, _)) => Some(IdType::Text {
            // PostgreSQL's type modifier is the declared maximum length plus 4, or -1 if the length
            // is unlimited.
            max_chars: usize::try_from(modifier - 4).unwrap_or(usize::MAX),
            strips_spaces: base_type == "bpchar",
            holds_nul: false,
        }),
        (_, Kind::Enum) => members.map(IdType::Enum),
        ("bytea", _) => Some(IdType::Binary(0..=usize::MAX)),
        ("uuid", _) => Some(IdType::NativeUuid),
        ("bool", _) => Some(IdType::Boolean),
        _ => kind.id_type(usize::try_from(modifier).unwrap_or(6)),
    };
    let origin = match (row.flag(6)?, row.flag(7)?) {
        (true, _) => Origin::Expression,
        (_, true) => Origin::Sequence,
        _ => Origin::Application,
    };
    Ok(Column {
        name: row.text(0)?,
        full_type: row.text(1)?,
        sql_type: row.text(3)?,
        comparison: comparison(row, &kind)?,
        kind,
        id_type,
        origin,
        preset: if origin == Origin::Sequence { Preset::Number } else { preset(&row.text(12)?) },
        needs_value: row.flag(8)? && origin == Origin::Application,
        is_invisible: false,
        is_auto_timestamp: false,
        is_partition_key: row.flag(9)?,
    })
}
