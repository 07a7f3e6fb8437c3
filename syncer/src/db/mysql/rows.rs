//! This module builds MySQL's SQL for reading and writing the rows of a user's table.

use std::collections::BTreeMap;
use std::fmt::{self, Display};

use itertools::Itertools;

use super::dialect::Flavor;
use super::sql;
use crate::db::{
    Addition, Changes, Column, IdColumn, IdType, Keyed, Kind, Part, RowId, RowSql, Side, Storage,
    Units,
};

/// The largest number of values (rows times id columns) that one statement may list when an id has
/// several columns. MariaDB turns the listed values into index ranges, and scans the whole table
/// instead if those ranges have more than 16,000 parts in all.
const MOST_PARTS: usize = 4_000;
/// If an id column has at most this many distinct values in a batch, a statement names each value
/// once instead of repeating it for every row.
const FEW_VALUES: usize = 2;

fn literal(column: &IdColumn, part: &Part) -> impl Display {
    fmt::from_fn(move |f| {
        let bytes = match part {
            Part::Integer(number) => return number.fmt(f),
            Part::Bytes(bytes) => bytes,
        };
        let text = || sql::text(&String::from_utf8_lossy(bytes));
        match column.id_type {
            // A text id is explicitly converted to the column's character set. Otherwise a single
            // id with a character outside that set would make the whole statement fail.
            IdType::Text { .. } | IdType::Enum(_) => {
                write!(f, "CONVERT(_utf8mb4 {} {}", sql::bytes(bytes), column.sql_type)
            }
            IdType::NativeUuid => text().fmt(f),
            IdType::Date => write!(f, "DATE {}", text()),
            IdType::DateTime { is_instant: true, .. } if column.is_in_session_zone => {
                write!(f, "CONVERT_TZ(TIMESTAMP {}, '+00:00', @@time_zone)", text())
            }
            IdType::DateTime { .. } => write!(f, "TIMESTAMP {}", text()),
            _ => sql::bytes(bytes).fmt(f),
        }
    })
}

fn equals(table: &Keyed, id: &RowId, at: usize) -> String {
    format!("{} = {}", table.columns[at].name, literal(&table.columns[at], &id[at]))
}

/// Returns the SQL condition that a row matches one of `ids`. Only some of the id columns may be
/// compared: `parts` lists their positions in `table.columns`.
fn listed(table: &Keyed, parts: &[usize], ids: &[&RowId]) -> String {
    let value = |id: &&RowId, at: &usize| literal(&table.columns[*at], &id[*at]).to_string();
    match (parts, ids) {
        ([at], _) => {
            let column = &table.columns[*at];
            format!(
                "{} IN ({})",
                column.name,
                ids.iter().map(|id| literal(column, &id[*at])).format(",")
            )
        }
        // A single id is written as `a = 1 AND b = 2`, because in an UPDATE MariaDB uses no index
        // for an IN list that has only one tuple.
        (_, [id]) => parts.iter().map(|at| equals(table, id, *at)).join(" AND "),
        _ => {
            let names = parts.iter().map(|at| &table.columns[*at].name).format(", ");
            let tuples = ids.iter().map(|id| parts.iter().map(|at| value(id, at)).join(","));
            format!("({names}) IN (({}))", tuples.format("),("))
        }
    }
}

/// Returns the SQL for the column `name` plus `amount`. Fractions are added as decimals, so that no
/// rounding error builds up.
fn plus(name: &str, units: &Units, amount: i128) -> String {
    let (scale, amount) = (units.scale, units.write(amount));
    let decimal = |value: &str| format!("COALESCE(CAST({value} AS DECIMAL(65, 30)), 0)");
    match units.storage {
        Storage::Integer | Storage::Decimal => format!("COALESCE({name}, 0) + {amount}"),
        Storage::Double => units.at_least_floor(format!("{} + {amount}", decimal(name))),
        Storage::Single => format!("{} + {amount}", units.nearest(&decimal(name))),
        // The sum is written to a text column with the configured number of decimal places,
        // `scale`. It gets more places only if the old value had more, so that no digit is lost.
        Storage::Text => {
            let sum = format!("{} + {amount}", decimal(&format!("NULLIF({name}, '')")));
            let rounded = format!("ROUND({sum}, {scale})");
            format!("IF({sum} = {rounded}, CONCAT({rounded}), TRIM(TRAILING '0' FROM {sum}))")
        }
    }
}

impl RowSql for Flavor {
    fn part(&self, column: &IdColumn, part: &Part) -> String {
        literal(column, part).to_string()
    }

    /// Returns SQL for the value of one id column in an INSERT. A text value is not converted to
    /// the column's character set, because that would replace the characters that the set lacks.
    /// Without the conversion, the server's strict mode refuses such an INSERT.
    fn new_part(&self, column: &IdColumn, part: &Part) -> String {
        match (&column.id_type, part) {
            (IdType::Text { .. }, Part::Bytes(text)) => format!("_utf8mb4 {}", sql::bytes(text)),
            _ => self.part(column, part),
        }
    }

    fn selected(&self, column: &IdColumn) -> String {
        if column.is_instant() && column.is_in_session_zone {
            return self.time_of(&column.name, true);
        }
        let is_bit = matches!(column.id_type, IdType::Boolean);
        format!("{}{}", column.name, if is_bit { " + 0" } else { "" })
    }

    fn id_in(&self, table: &Keyed, ids: &[&RowId]) -> String {
        let all = (0..table.columns.len()).collect_vec();
        if let [_] = all.as_slice() {
            return listed(table, &all, ids);
        }
        // The condition is shaped like `day = X AND id IN (...)` where possible, instead of
        // `(day, id) IN (...)`. The columns moved out of the tuples are those with few distinct
        // values, and enums. The server plans a list of single values much faster than a list of
        // tuples, and MariaDB scans the whole table for tuples that contain an enum.
        let is_shared = |at: &usize| {
            matches!(table.columns[*at].id_type, IdType::Enum(_))
                || ids.iter().map(|id| &id[*at]).unique().nth(FEW_VALUES).is_none()
        };
        let (shared, varying): (Vec<usize>, Vec<usize>) = all.into_iter().partition(is_shared);
        let groups = ids
            .iter()
            .copied()
            .into_group_map_by(|id| shared.iter().map(|at| &id[*at]).collect_vec());
        let terms = groups.values().map(|ids| {
            let same = shared.iter().map(|at| equals(table, ids[0], *at));
            same.chain((!varying.is_empty()).then(|| listed(table, &varying, ids))).join(" AND ")
        });
        format!("({})", terms.format(" OR "))
    }

    fn most_ids(&self, table: &Keyed) -> usize {
        match table.columns.len() + table.fixed.len() {
            1 => usize::MAX,
            columns => MOST_PARTS / columns,
        }
    }

    /// Returns the SQL condition that a row's id sorts after `id`, or is at most `id`, as `side`
    /// says. The ids are compared column by column, because MySQL uses no index to compare tuples.
    fn ids_beside(&self, table: &Keyed, id: &RowId, side: Side) -> String {
        let terms = table.order.iter().enumerate().map(|(rank, at)| {
            let (column, part) = (&table.columns[*at], &id[*at]);
            // An enum column is compared with the member's number, because the index sorts enums by
            // number. If the column were compared with the member's name, the server would use
            // alphabetical order instead.
            let bound = match (&column.id_type, part) {
                (IdType::Enum(members), Part::Bytes(text)) => {
                    let at = members.iter().position(|member| member.as_bytes() == text);
                    at.map_or(0, |at| at + 1).to_string()
                }
                _ => self.part(column, part),
            };
            let operator = match side {
                Side::After => ">",
                Side::UpTo if rank + 1 == id.len() => "<=",
                Side::UpTo => "<",
            };
            let same = table.order[..rank].iter().map(|at| equals(table, id, *at));
            same.chain([format!("{} {operator} {bound}", column.name)]).join(" AND ")
        });
        format!("({})", terms.format(" OR "))
    }

    /// Makes the statement run in UTC if an id column is a TIMESTAMP. Otherwise the server would
    /// compare such ids in the session's time zone, where an hour occurs twice when summer time
    /// ends.
    fn in_utc(&self, table: &Keyed, statement: String) -> String {
        match self {
            _ if !table.has_instant() => statement,
            Self::Mysql => statement.replacen(' ', " /*+ SET_VAR(time_zone = '+00:00') */ ", 1),
            Self::Mariadb => format!("SET STATEMENT time_zone = '+00:00' FOR {statement}"),
        }
    }

    /// Returns the SELECT expression for a counter column. A FLOAT column is converted to DOUBLE,
    /// because the server would send only six digits of a FLOAT.
    fn stored(&self, column: &str, units: &Units) -> String {
        format!("{column}{}", if units.storage == Storage::Single { " + 0e0" } else { "" })
    }

    fn as_number(&self, column: &str, units: &Units) -> String {
        match units.storage {
            Storage::Text => format!("CAST({column} AS DECIMAL(65, 30))"),
            _ => column.to_owned(),
        }
    }

    fn as_decimal(&self, column: &str) -> String {
        format!("CAST({column} + 0e0 AS DECIMAL(65, 30))")
    }

    /// Returns the table's name with a FORCE INDEX hint, for a statement that finds rows by id. The
    /// hint stops the server from scanning the whole table when the list of ids is long.
    fn by_id(&self, table: &Keyed) -> String {
        format!("{} FORCE INDEX ({})", table.name, table.index)
    }

    /// Builds the UPDATE that adds a batch's amounts to their counter columns. It has one CASE arm
    /// per distinct amount instead of one per row, because most counters change by the same few
    /// amounts.
    fn add(&self, table: &Keyed, Addition { ids, changes, also }: &Addition) -> String {
        let assignments =
            changes.iter().filter_map(|Changes { column: name, units, amounts: changes }| {
                let mut groups: BTreeMap<i128, Vec<&RowId>> = BTreeMap::new();
                for (id, change) in ids.iter().zip(changes).filter(|(_, change)| **change != 0) {
                    groups.entry(*change).or_default().push(id);
                }
                let plus = |change: i128| plus(name, units, change);
                let mut groups =
                    groups.into_iter().sorted_by_key(|(_, ids)| ids.len()).collect_vec();
                groups.first()?;
                // If this column changes in every row, the most common amount goes in the CASE's
                // ELSE branch, which needs no list of ids. Otherwise the ELSE branch leaves the
                // column as it is, so that a NULL in an unchanged row stays NULL.
                let otherwise = if changes.contains(&0) { None } else { groups.pop() };
                let otherwise = otherwise.map_or(name.to_string(), |(change, _)| plus(change));
                if groups.is_empty() {
                    return Some(format!("{name} = {otherwise}"));
                }
                let arms = groups.into_iter().rev().map(|(change, ids)| {
                    format!("WHEN {} THEN {}", self.id_in(table, &ids), plus(change))
                });
                Some(format!("{name} = CASE {} ELSE {otherwise} END", arms.format(" ")))
            });
        let assignments = assignments.chain(also.iter().cloned()).join(", ");
        let filter = table.within(self, self.id_in(table, ids));
        format!("UPDATE {} SET {assignments} WHERE {filter}", self.by_id(table))
    }

    /// Returns SQL for the current time, with exactly the column's precision. If the time had more
    /// digits, the server might round it up, and so store a time that is still in the future.
    fn now_for(&self, column: &Column) -> String {
        match (&column.kind, &column.id_type) {
            (Kind::Instant, Some(IdType::DateTime { digits, .. })) => format!("NOW({digits})"),
            (_, Some(IdType::DateTime { digits, .. })) => format!("UTC_TIMESTAMP({digits})"),
            (Kind::Date, _) => "UTC_DATE()".into(),
            _ => "UNIX_TIMESTAMP()".into(),
        }
    }

    /// Returns the SELECT expression for a time column. A TIMESTAMP column (`is_instant` is true)
    /// is converted to UTC, because the server would otherwise show it in the session's time zone.
    fn time_of(&self, column: &str, is_instant: bool) -> String {
        if !is_instant {
            return column.to_owned();
        }
        format!(
            "(CAST('1970-01-01' AS DATETIME(6)) + INTERVAL NULLIF(UNIX_TIMESTAMP({column}), 0) SECOND)"
        )
    }
}
