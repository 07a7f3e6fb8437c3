//! This module makes UUIDs for the rows that the syncer inserts. They go into columns that the
//! application fills itself when it inserts a row, and that the config lists under `generate`.

use uuid::Uuid;
use uuid::fmt::{Hyphenated, Simple};

use crate::config::Generator;
use crate::db::{Column, IdColumn, IdType, Part, RowSql};

/// A column that gets a fresh UUID in each new row.
pub struct Generated {
    column: IdColumn,
    generator: Generator,
    /// The function that converts a UUID to the form that the column stores, such as text or 16
    /// bytes.
    spell: fn(Uuid) -> Vec<u8>,
}

impl Generated {
    /// Prepares to fill the column with UUIDs. Fails, with the reason, if the column's type cannot
    /// store a UUID.
    pub fn new(sql: &dyn RowSql, column: &Column, generator: Generator) -> Result<Self, String> {
        let unfit = || format!("is {}, which cannot hold a UUID", column.full_type);
        let id_type = column.id_type.clone().ok_or_else(unfit)?;
        let spell: fn(Uuid) -> Vec<u8> = match &id_type {
            IdType::NativeUuid | IdType::Text { max_chars: Hyphenated::LENGTH.., .. } => {
                |uuid| uuid.to_string().into()
            }
            // The column is too short for a UUID with hyphens, so they are left out. Django stores
            // a UUID this way in MySQL, in a CHAR(32).
            IdType::Text { max_chars: Simple::LENGTH.., .. } => {
                |uuid| uuid.simple().to_string().into()
            }
            IdType::PackedUuid { .. } => Vec::from,
            IdType::Binary(lengths) if lengths.contains(&16) => Vec::from,
            _ => return Err(unfit()),
        };
        let column = IdColumn {
            name: sql.name(&column.name),
            id_type,
            sql_type: column.sql_type.clone(),
            comparison: column.comparison.clone(),
            is_partition_key: false,
            is_in_session_zone: false,
        };
        Ok(Self { column, generator, spell })
    }

    /// Returns the column's quoted name.
    pub fn name(&self) -> String {
        self.column.name.clone()
    }

    /// Returns a fresh UUID, as a value for an INSERT.
    pub fn draw(&self, sql: &dyn RowSql) -> String {
        let uuid = match self.generator {
            Generator::Uuid4 => Uuid::new_v4(),
            Generator::Uuid7 => Uuid::now_v7(),
        };
        sql.new_part(&self.column, &Part::Bytes((self.spell)(uuid)))
    }
}
