//! This module decides which columns of a model's table hold the id in a counter's key, and which
//! index the syncer uses to find a row by that id.

use itertools::Itertools;

use super::{Described, Table};
use crate::cells::OnMissingRow;
use crate::config::ModelConfig;
use crate::db::{Column, IdColumn, IdType, Index, Keyed, Origin, Part};
use crate::error::Result;

fn id_column(
    table: &Described,
    model: &ModelConfig,
    index: &Index,
    column: &Column,
) -> Result<IdColumn> {
    let Column { name, full_type, .. } = column;
    if model.on_missing_row == OnMissingRow::Insert && column.origin == Origin::Expression {
        return Err(table.problem(format!(
            "generates its id column `{name}`, so on_missing_row = \"insert\" cannot set it"
        )));
    }
    let id_type = match column.id_type.clone() {
        Some(IdType::PackedUuid { .. }) => IdType::PackedUuid { swapped: model.swap_uuid },
        Some(id_type) => id_type,
        None => {
            return Err(table.problem(format!(
                "has the id column `{name}` of type {full_type}: use an integer, text, binary, \
                 UUID, date, date-time, enum or boolean type"
            )));
        }
    };
    let indexed = index.columns.iter().zip(&index.comparisons).find(|(other, _)| *other == name);
    let indexed = indexed.map(|(_, comparison)| comparison.clone()).unwrap_or_default();
    Ok(IdColumn {
        name: table.sql.name(name),
        id_type,
        sql_type: column.sql_type.clone(),
        comparison: indexed.or(column.comparison.clone()),
        is_partition_key: column.is_partition_key,
        is_in_session_zone: false,
    })
}

/// Returns the columns that hold the id in a counter's key. They are the columns that the model's
/// `id` setting names. Without that setting, they are the columns of the primary key, except those
/// in `fixed`, to which the config gives a constant value.
fn id_columns<'a>(
    table: &'a Described,
    model: &ModelConfig,
    fixed: &[&Column],
) -> Result<Vec<&'a Column>> {
    if !model.id.is_empty() {
        return model.id.iter().map(|name| table.require("id", name)).collect();
    }
    let primary = table.indexes.iter().filter(|index| index.is_primary && index.is_unique);
    let names = primary.flat_map(|index| &index.columns);
    let names = names.filter(|name| !fixed.iter().any(|column| column.name == **name));
    let columns: Vec<&Column> = names.map(|name| table.require("id", name)).try_collect()?;
    if columns.is_empty() {
        return Err(table.problem(
            "has no primary key to take the id from, or `fixed` names all of it: set `id` to the \
             columns of a unique index",
        ));
    }
    // MySQL can add an invisible primary key to a table. The application does not see that column,
    // so the ids in its Redis keys must come from another one, which the config has to name.
    if let Some(column) = columns.iter().find(|column| column.is_invisible) {
        return Err(table.problem(format!(
            "has the invisible primary key `{}`: set `id` to the column that the keys name",
            column.name
        )));
    }
    Ok(columns)
}

/// Returns the best index for finding the model's rows by id. It prefers a unique index. Otherwise
/// it takes the index whose leading columns cover the most of the id.
fn best_index<'a>(
    table: &'a Described,
    model: &ModelConfig,
    ids: &[&Column],
    fixed: &[&Column],
) -> Result<&'a Index> {
    let is_among = |columns: &[&Column], name: &str| columns.iter().any(|c| c.name == name);
    let rank = |index: &Index| {
        let known = index.columns.iter().take_while(|c| is_among(ids, c) || is_among(fixed, c));
        let known = known.collect_vec();
        let is_unique = index.is_unique && known.len() == index.columns.len();
        let id_parts = known.iter().filter(|name| is_among(ids, name)).count();
        (id_parts > 0 && (is_unique || !model.unique)).then_some((is_unique, id_parts, known.len()))
    };
    // The indexes are reversed because `max_by_key` returns the last of equals, and the primary
    // key, which comes first, should win a tie.
    let ranked = table.indexes.iter().rev().filter_map(|index| Some((rank(index)?, index)));
    ranked.max_by_key(|(rank, _)| *rank).map(|(_, index)| index).ok_or_else(|| {
        let names = ids.iter().chain(fixed).map(|column| &column.name).join("`, `");
        let (kind, advice) = if model.unique {
            ("unique index on", "add one, or set unique = false to use an ordinary index")
        } else {
            ("index that starts with", "add one")
        };
        table.problem(format!(
            "has no {kind} `{names}`{}, other than an invisible, ignored, partial or invalid one: \
             {advice}",
            if model.unique { " alone" } else { "" }
        ))
    })
}

pub fn keyed(table: &Described, model: &ModelConfig) -> Result<Keyed> {
    let fixed: Vec<&Column> =
        model.fixed.keys().map(|name| table.require("`fixed`", name)).try_collect()?;
    let ids = id_columns(table, model, &fixed)?;
    if let Some(name) = ids.iter().chain(&fixed).map(|column| &column.name).duplicates().next() {
        return Err(table.problem(format!("has `{name}` named twice by `id` and `fixed`")));
    }
    let index = best_index(table, model, &ids, &fixed)?;
    let place = |at: &usize| index.columns.iter().position(|name| *name == ids[*at].name);

    let with_value = |(column, value): (&&Column, String)| -> Result<(IdColumn, Part)> {
        let typed = id_column(table, model, index, column)?;
        let part = typed.id_type.parse(value.as_bytes()).map_err(|misfit| {
            let Column { name, full_type, .. } = column;
            table.problem(format!(
                "has `{name}` as {full_type}: its fixed {value:?} {}",
                misfit.problem
            ))
        })?;
        Ok((typed, part))
    };
    let values = model.fixed.values().map(ToString::to_string);
    let keyed = Keyed {
        name: table.name.quoted(table.sql),
        index: table.sql.name(&index.name),
        columns: ids.iter().map(|column| id_column(table, model, index, column)).try_collect()?,
        order: (0..ids.len()).sorted_by_key(|at| place(at).unwrap_or(usize::MAX)).collect(),
        fixed: fixed.iter().zip(values).map(with_value).try_collect()?,
    };
    let is_packed = |column: &IdColumn| matches!(column.id_type, IdType::PackedUuid { .. });
    if model.swap_uuid && !keyed.all_columns().any(is_packed) {
        return Err(table.problem("has no BINARY(16) id column for `swap_uuid`"));
    }
    Ok(keyed)
}

impl Table {
    /// Returns the columns of an index that the operator should add, or `None` if the index in use
    /// is good enough. An index is good enough if it covers the whole id, or if it is unique and
    /// finds a single row. With any other index, a flush reads every row that shares the indexed
    /// part of the id.
    pub fn lacking_index(&self) -> Option<String> {
        let (sql, keyed) = (self.sql, &self.keyed);
        let index = self.described.indexes.iter().find(|i| sql.name(&i.name) == keyed.index)?;
        let is_known = |name: &String| keyed.all_columns().any(|column| column.name == *name);
        let known =
            index.columns.iter().map(|name| sql.name(name)).take_while(is_known).collect_vec();
        let finds_one_row = index.is_unique && known.len() == index.columns.len();
        let has_whole_id = keyed.columns.iter().all(|column| known.contains(&column.name));
        (!finds_one_row && !has_whole_id).then(|| keyed.all_columns().map(|c| &c.name).join(", "))
    }
}
