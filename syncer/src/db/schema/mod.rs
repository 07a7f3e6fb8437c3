//! This module describes columns, ids and table names in terms that suit both MySQL and PostgreSQL.
//! Nothing here does IO.

mod column;
mod comparison;
mod id;
mod keyed;
mod table_name;
mod units;

pub use column::{Column, Kind, Origin, Preset, Size, Storage};
pub use comparison::Comparison;
pub use id::{IdType, Part};
pub use keyed::{IdColumn, Keyed, RowId};
pub use table_name::TableName;
pub use units::Units;
