//! This module builds PostgreSQL's SQL for reading and writing the rows of a user's table.

use itertools::Itertools;

use super::dialect::{KEYWORDS, Sql};
use super::sql;
use crate::db::{
    Addition, Changes, Column, Comparison, IdColumn, IdType, Keyed, Kind, Numbering, Part, RowId,
    RowSql, Side, Storage, Units,
};

/// Returns the value of one id column as the text that PostgreSQL expects for the column's type,
/// without quotes.
fn spelt(column: &IdColumn, part: &Part) -> String {
    match (&column.id_type, part) {
        (_, Part::Integer(number)) => number.to_string(),
        (IdType::Binary(_), Part::Bytes(id)) => format!("\\x{}", hex::encode(id)),
        (IdType::DateTime { is_instant: true, .. }, Part::Bytes(time)) if time.contains(&b':') => {
            format!("{}+00", String::from_utf8_lossy(time))
        }
        (_, Part::Bytes(id)) => String::from_utf8_lossy(id).into(),
    }
}

/// Wraps an SQL array in a subquery if the table's id has several columns. The subquery hides the
/// array's length from PostgreSQL's query planner, which then looks each id up in the index. If the
/// planner knew that there are thousands of ids, it would scan the whole table instead.
fn for_lookups(table: &Keyed, array: String) -> String {
    if table.columns.len() == 1 { array } else { format!("(SELECT {array})") }
}

/// Returns the ids as SQL arrays, one for each id column, joined by commas.
fn id_arrays(table: &Keyed, ids: &[&RowId]) -> String {
    let array = |(at, column): (usize, &IdColumn)| {
        for_lookups(
            table,
            sql::array(ids.iter().map(|id| spelt(column, &id[at])), &column.sql_type),
        )
    };
    table.columns.iter().enumerate().map(array).join(", ")
}

/// Returns two SQL fragments for joining the table to a list of ids, which the caller makes by
/// applying `unnest` to [`id_arrays`]. The first fragment names the list's columns. The second is
/// the join condition, which compares them with the table's id columns.
fn id_parts(table: &Keyed) -> (String, String) {
    let names = (0..table.columns.len()).map(|at| format!("counter_id_{at}")).collect_vec();
    let mut matches = table.columns.iter().zip(&names).map(|(column, name)| column.equals(name));
    (names.join(", "), matches.join(" AND "))
}

/// Returns the SQL operator that compares an id column with a bound, as the column's index spells
/// it. That is "greater than" for `Side::After`, and "at most" for `Side::UpTo`. If `is_strict` is
/// true, "at most" becomes "less than".
fn beyond(column: &IdColumn, side: Side, is_strict: bool) -> &str {
    let Comparison { less, at_most, greater, .. } = &column.comparison;
    match side {
        Side::After => greater.as_deref().unwrap_or(">"),
        Side::UpTo if is_strict => less.as_deref().unwrap_or("<"),
        Side::UpTo => at_most.as_deref().unwrap_or("<="),
    }
}

/// Returns SQL conditions that let a statement skip, and not even lock, the partitions that cannot
/// hold `ids`. There is one BETWEEN condition for each id column that is a date or time and
/// partitions the table.
///
/// Each range starts a week before the earliest id, to correct the query planner's estimate. The
/// table's statistics do not include today's rows yet, so the planner would expect a range of only
/// today to hold one row. It would then choose to read that whole range once for each id.
fn partitions(table: &Keyed, ids: &[&RowId]) -> String {
    let bounds = |(at, column): (usize, &IdColumn)| {
        let is_time = matches!(column.id_type, IdType::Date | IdType::DateTime { .. });
        if !(is_time && column.is_partition_key) {
            return None;
        }
        let (first, last) = ids.iter().map(|id| &id[at]).minmax().into_option()?;
        let [first, last] = [first, last].map(|part| Sql.part(column, part));
        let week = match column.id_type {
            IdType::Date => format!("{first} - 7"),
            IdType::DateTime { is_instant: false, .. } => format!("{first} - interval '7 days'"),
            // The week is subtracted in UTC, so that the result does not depend on the session's
            // time zone. The query planner can then compute the bound in advance.
            _ => format!("timezone('UTC', timezone('UTC', {first}) - interval '7 days')"),
        };
        Some(format!(" AND {} BETWEEN {week} AND {last}", column.name))
    };
    table.columns.iter().enumerate().filter_map(bounds).collect()
}

/// Returns the SQL for the column `name` plus `amount`. Fractions are added as decimals, so that no
/// rounding error builds up.
fn plus(name: &str, units: &Units, amount: &str) -> String {
    match units.storage {
        Storage::Integer | Storage::Decimal => format!("COALESCE({name}, 0) + {amount}"),
        // The cast goes through text, because a direct cast to numeric would keep only 15 digits.
        Storage::Double => {
            let sum = format!("COALESCE({name}::text::numeric, 0) + {amount}");
            format!("({})::float8", units.at_least_floor(sum))
        }
        Storage::Single => {
            let rounded = units.nearest(&format!("{name}::float8::text::numeric"));
            format!("(COALESCE({rounded}, 0) + {amount})::float4")
        }
        Storage::Text => {
            format!("(COALESCE(trim_scale(NULLIF({name}::text, '')::numeric), 0) + {amount})::text")
        }
    }
}

impl RowSql for Sql {
    fn part(&self, column: &IdColumn, part: &Part) -> String {
        format!("{}::{}", sql::text(&spelt(column, part)), column.sql_type)
    }

    fn selected(&self, IdColumn { name, id_type, .. }: &IdColumn) -> String {
        match id_type {
            IdType::DateTime { is_instant: true, .. } => format!("({name} AT TIME ZONE 'UTC')"),
            _ => name.clone(),
        }
    }

    fn id_in(&self, table: &Keyed, ids: &[&RowId]) -> String {
        let arrays = id_arrays(table, ids);
        if let [column] = table.columns.as_slice() {
            return column.equals(&format!("ANY ({arrays})"));
        }
        let (parts, matches) = id_parts(table);
        format!(
            "EXISTS (SELECT FROM unnest({arrays}) AS counter_ids ({parts}) WHERE {matches}){}",
            partitions(table, ids)
        )
    }

    /// Returns the SQL condition that a row's id sorts after `id`, or is at most `id`, as `side`
    /// says. If all id columns use the same comparison operator, the condition compares whole
    /// tuples. Otherwise it compares column by column, and the server can use only the first column
    /// to narrow its index scan.
    fn ids_beside(&self, table: &Keyed, id: &RowId, side: Side) -> String {
        let columns = table.order.iter().map(|at| &table.columns[*at]).collect_vec();
        let parts = table.order.iter().map(|at| self.part(&table.columns[*at], &id[*at]));
        let parts = parts.collect_vec();
        if let Ok(operator) = columns.iter().map(|c| beyond(c, side, false)).all_equal_value() {
            let operands = columns.iter().map(|column| column.operand()).format(", ");
            return format!("({operands}) {operator} ({})", parts.join(", "));
        }
        let terms = columns.iter().zip(&parts).enumerate().map(|(rank, (column, part))| {
            let same = columns[..rank].iter().zip(&parts).map(|(column, part)| column.equals(part));
            let operator = beyond(column, side, rank + 1 < columns.len());
            same.chain([format!("{} {operator} {part}", column.operand())]).join(" AND ")
        });
        let (first, at_most) = (columns[0].operand(), beyond(columns[0], Side::UpTo, false));
        let start = match side {
            Side::After => format!("{} {at_most} {first}", parts[0]),
            Side::UpTo => format!("{first} {at_most} {}", parts[0]),
        };
        format!("{start} AND ({})", terms.format(" OR "))
    }

    /// Returns the SELECT expression for a counter column. A `real` column is converted to
    /// `float8`, because PostgreSQL prints a `real` with as few digits as it can. That text can
    /// differ so much from the stored value that it would be read as a different count.
    fn stored(&self, column: &str, units: &Units) -> String {
        format!("{column}{}", if units.storage == Storage::Single { "::float8" } else { "" })
    }

    fn as_number(&self, column: &str, units: &Units) -> String {
        match units.storage {
            Storage::Text => {
                format!("substring({column}::text FROM '^[-+]?[0-9]+(?:[.][0-9]+)?$')::numeric")
            }
            _ => column.to_owned(),
        }
    }

    /// Returns SQL that casts a floating-point column to `numeric`. The cast goes through text,
    /// because a direct cast would keep only 6 digits of a `real`.
    fn as_decimal(&self, column: &str) -> String {
        format!("{column}::text::numeric")
    }

    fn add(&self, table: &Keyed, Addition { ids, changes, also }: &Addition) -> String {
        let changing = changes.iter().filter(|c| c.amounts.iter().any(|a| *a != 0)).collect_vec();
        let assignments = changing.iter().enumerate().map(|(at, Changes { column, units, .. })| {
            let sum = plus(column, units, &format!("counter_amount_{at}"));
            format!("{column} = CASE counter_amount_{at} WHEN 0 THEN {column} ELSE {sum} END")
        });
        let amounts = changing.iter().map(|Changes { units, amounts, .. }| {
            format!("'{{{}}}'::numeric[]", amounts.iter().map(|a| units.write(*a)).format(","))
        });
        let (parts, mut filter) = id_parts(table);
        // The join above already selects the rows, but the query planner cannot see their ids
        // through it. So the filter also gets a plain condition on the id columns. With that, the
        // planner neither scans the whole table nor opens partitions that hold none of the ids.
        if table.columns.len() == 1 {
            filter = format!("{filter} AND {}", self.id_in(table, ids));
        } else {
            filter += &partitions(table, ids);
        }
        let returned = changes.iter().map(|c| self.stored(c.column, c.units));
        format!(
            "UPDATE {} SET {} FROM unnest({}, {}) AS counter_batch ({parts}, counter_amount_{}) \
             WHERE {} RETURNING {}",
            table.name,
            assignments.chain(also.iter().cloned()).format(", "),
            id_arrays(table, ids),
            amounts.map(|array| for_lookups(table, array)).format(", "),
            (0..changing.len()).format(", counter_amount_"),
            table.within(self, filter),
            returned.chain(table.columns.iter().map(|column| self.selected(column))).format(", ")
        )
    }

    /// Returns a statement that advances a sequence to at least `id`, which an INSERT has just
    /// used, so that the sequence will not give out that id later. The statement calls `nextval` in
    /// a loop. `setval` would need another privilege, and could move the sequence back past a
    /// number that the application has just taken.
    fn pass_number(&self, numbering: &Numbering, id: i128) -> Option<String> {
        let sequence = sql::text(&numbering.name);
        Some(sql::block(&format!("BEGIN WHILE nextval({sequence}) < {id} LOOP END LOOP; END")))
    }

    fn now_for(&self, column: &Column) -> String {
        match column.kind {
            Kind::Instant => "statement_timestamp()".into(),
            Kind::LocalTime | Kind::Date => KEYWORDS.now.into(),
            _ => "floor(EXTRACT(epoch FROM statement_timestamp()))".into(),
        }
    }

    /// Returns the SELECT expression for a time column, limited to the years 2 to 9998. An earlier
    /// time, such as `-infinity`, is read as the year 2, which stands for "long ago". A later time
    /// is read as NULL, which stands for "never".
    fn time_of(&self, column: &str, is_instant: bool) -> String {
        let time =
            if is_instant { format!("({column} AT TIME ZONE 'UTC')") } else { column.to_owned() };
        format!(
            "(CASE WHEN {time} < '0002-01-01' THEN '0002-01-01' WHEN {time} < '9999-01-01' THEN {time} END)"
        )
    }
}
