//! This module translates MySQL's column types into the syncer's [`Column`].

use super::dialect::Flavor;
use super::sql;
use crate::db::{Column, Comparison, IdType, Kind, Origin, Preset, Row, Size, Storage};
use crate::error::Result;

/// The fields of `information_schema.COLUMNS` that [`column()`] reads, in order.
pub const FIELDS: &str = "COLUMN_NAME, DATA_TYPE, COLUMN_TYPE, EXTRA, CHARACTER_SET_NAME, \
    COLLATION_NAME, CHARACTER_MAXIMUM_LENGTH, IS_NULLABLE = 'NO' AND COLUMN_DEFAULT IS NULL, \
    NUMERIC_PRECISION, NUMERIC_SCALE, DATETIME_PRECISION, COLUMN_DEFAULT";

fn kind(data_type: &str, size: Size) -> Kind {
    let bits = match data_type {
        "tinyint" => 8,
        "smallint" => 16,
        "mediumint" => 24,
        "int" => 32,
        "bigint" => 64,
        "decimal" => return Kind::Number(Storage::Decimal, size),
        "float" => return Kind::Number(Storage::Single, size),
        "double" => return Kind::Number(Storage::Double, size),
        "char" | "varchar" | "tinytext" | "text" | "mediumtext" | "longtext" => {
            return Kind::Number(Storage::Text, Size::default());
        }
        "date" => return Kind::Date,
        "datetime" => return Kind::LocalTime,
        "timestamp" => return Kind::Instant,
        "enum" => return Kind::Enum,
        _ => return Kind::Other,
    };
    if size.is_unsigned { Kind::Integer(0..=(1 << bits) - 1) } else { Kind::signed(bits) }
}

/// Returns the members of an enum type, given as text such as `enum('draft','it''s out')`.
fn members(full_type: &str) -> Vec<String> {
    let (mut members, mut chars) = (Vec::new(), full_type.chars().peekable());
    while chars.any(|c| c == '\'') {
        let mut member = String::new();
        while let Some(c) = chars.next() {
            member.push(match c {
                '\'' if chars.next_if_eq(&'\'').is_none() => break,
                '\\' => match chars.next() {
                    Some('n') => '\n',
                    Some('r') => '\r',
                    Some('0') => '\0',
                    other => other.unwrap_or(c),
                },
                _ => c,
            });
        }
        members.push(member);
    }
    members
}

/// Classifies a column's default as none, a constant, an AUTO_INCREMENT number or an expression.
/// `extra` is the column's EXTRA field in `information_schema`, where MySQL says whether the
/// default is an expression. MariaDB instead gives every default as SQL text, so this function
/// checks whether that text is a literal.
fn preset(flavor: Flavor, default: Option<&[u8]>, extra: &str) -> Preset {
    let is_literal = |sql: &[u8]| {
        let is_number = sql.iter().all(|byte| b"-.0123456789".contains(byte));
        is_number || sql.starts_with(b"'") || sql.starts_with(b"b'")
    };
    match (flavor, default) {
        _ if extra.contains("auto_increment") => Preset::Number,
        (_, None) | (Flavor::Mariadb, Some(b"NULL")) => Preset::Nothing,
        (Flavor::Mysql, _) if !extra.contains("default_generated") => Preset::Constant,
        (Flavor::Mariadb, Some(sql)) if is_literal(sql) => Preset::Constant,
        _ => Preset::Computed,
    }
}

pub fn column(flavor: Flavor, row: &Row) -> Result<Column> {
    let (data_type, full_type) = (row.text(1)?.to_lowercase(), row.text(2)?);
    let (extra, length) = (row.text(3)?.to_lowercase(), row.optional_number(6)?.unwrap_or(0));
    let size = Size {
        digits: row.optional_number(8)?.zip(row.optional_number(9)?),
        is_unsigned: full_type.to_lowercase().contains("unsigned"),
    };
    let kind = kind(&data_type, size);
    let id_type = match (data_type.as_str(), &kind) {
        (_, Kind::Number(Storage::Text, _)) => Some(IdType::Text {
            max_chars: length,
            strips_spaces: data_type == "char",
            holds_nul: true,
        }),
        ("binary", _) if length == 16 => Some(IdType::PackedUuid { swapped: false }),
        ("binary", _) => Some(IdType::Binary(length..=length)),
        ("varbinary" | "tinyblob" | "blob" | "mediumblob" | "longblob", _) => {
            Some(IdType::Binary(0..=length))
        }
        ("uuid", _) => Some(IdType::NativeUuid),
        ("bit", _) if full_type == "bit(1)" => Some(IdType::Boolean),
        ("year", _) => Some(IdType::Integer(1901..=2155)),
        (_, Kind::Enum) => Some(IdType::Enum(members(&full_type))),
        _ => kind.id_type(row.optional_number(10)?.unwrap_or(0)),
    };
    let origin = if extra.contains("auto_increment") {
        Origin::Sequence
    } else if ["virtual", "stored", "persistent"].iter().any(|word| extra.contains(word)) {
        Origin::Expression
    } else {
        Origin::Application
    };
    let preset = match preset(flavor, row.bytes(11)?, &extra) {
        // If an INSERT leaves out a NOT NULL ENUM column that has no default, MySQL stores the
        // enum's first member. So that member acts as a constant default.
        Preset::Nothing if kind == Kind::Enum && row.flag(7)? => Preset::Constant,
        preset => preset,
    };
    Ok(Column {
        name: row.text(0)?,
        full_type,
        // This SQL fragment completes an expression that starts with `CONVERT(` and a text value.
        // It converts the value to this column's character set and collation. The `)` in the
        // fragment closes that `CONVERT(`.
        sql_type: format!(
            "USING {}) COLLATE {}",
            sql::name(&row.text(4)?),
            sql::name(&row.text(5)?)
        ),
        preset,
        needs_value: row.flag(7)? && origin == Origin::Application && preset == Preset::Nothing,
        kind,
        id_type,
        comparison: Comparison::default(),
        origin,
        is_invisible: extra.contains("invisible"),
        is_auto_timestamp: extra.contains("on update"),
        is_partition_key: false,
    })
}
