//! This module builds the SQL with which a recount adds up a counter's *source*: the rows that the
//! counter counts or sums.
//!
//! A floating-point column holds 19.99 only roughly, and over many rows the errors add up to whole
//! units of the counter, such as cents. So each value is rounded to the number of units that it
//! stands for, and the rounded values are added as decimals. A very large floating-point value is
//! too coarse to tell single units apart. Its possible error is added to the total's *slack*, which
//! says how far the total may be from the truth.

use crate::db::{Column, Kind, RowSql, Storage, Units};

/// The SQL alias of the column whose values a recount adds up to get a counter's correct value.
pub const AMOUNT: &str = "counter_amount";

/// The SQL that gives a counter's correct value, by counting or summing the rows that the counter
/// stands for (its source rows).
pub struct Sum {
    /// The SQL expression for what each counted row adds to the total. It is selected under the
    /// alias [`AMOUNT`].
    pub amount: String,
    pub total: String,
    /// The SQL aggregate for the largest possible rounding error in `total`. It is `None` unless
    /// the summed column has a floating-point type.
    pub slack: Option<String>,
}

impl Sum {
    /// Builds the SQL that adds up the rows that a counter stands for, such as a post's likes. The
    /// SQL sums their `column`, or counts the rows if `column` is `None`.
    pub fn of(sql: &dyn RowSql, column: Option<&Column>, units: &Units) -> Self {
        let Some(column) = column else {
            return Self { amount: "1".into(), total: "COUNT(*)".into(), slack: None };
        };
        let (name, sum) = (sql.name(&column.name), |of: &str| format!("COALESCE(SUM({of}), 0)"));
        // `spacing` is the greatest distance between two neighbouring floating-point values,
        // relative to their size.
        let spacing = match column.kind {
            Kind::Number(Storage::Single, _) => "0.00000012",
            Kind::Number(Storage::Double, _) => "0.00000000000000023",
            _ => return Self { amount: name, total: sum(AMOUNT), slack: None },
        };
        let error = format!("ABS({AMOUNT}) * {spacing}");
        let rounded = format!("ROUND({AMOUNT}, {})", units.scale);
        let is_whole = format!("ABS({AMOUNT} - {rounded}) <= {error}");
        let is_certain = format!("{is_whole} AND {error} * 2 < {}", units.write(1));
        Self {
            amount: sql.as_decimal(&name),
            total: sum(&format!("CASE WHEN {is_whole} THEN {rounded} ELSE {AMOUNT} END")),
            slack: Some(sum(&format!("CASE WHEN {is_certain} THEN 0 ELSE {error} END"))),
        }
    }
}
