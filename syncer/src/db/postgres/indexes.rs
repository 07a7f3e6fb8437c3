//! This module reads the indexes of a PostgreSQL table, and how each index compares its columns.

use serde::Deserialize;

use crate::db::{Comparison, Index, Row};
use crate::error::{Error, Result};

/// One column of an index, decoded from the JSON that the SQL from [`query`] returns.
#[derive(Deserialize)]
struct Part {
    /// The column's name, or `None` if this part of the index is an expression.
    name: Option<String>,
    #[serde(flatten)]
    comparison: Comparison,
}

/// Returns an SQL subquery for the name of the operator that an index uses for one kind of
/// comparison on a column. `strategy` is PostgreSQL's number for the kind of comparison, such as 3
/// for "equal" in a B-tree. `usual` is the built-in operator for that comparison, such as `=`. The
/// subquery gives NULL if the index uses the built-in operator.
fn operator(strategy: &str, usual: &str) -> String {
    format!(
        "(select nullif(format('OPERATOR(%s.%s)', oprnamespace::regnamespace, oprname), 'OPERATOR(pg_catalog.{usual})') \
          from pg_amop join pg_operator as o on o.oid = amopopr where amopfamily = opcfamily \
          and amoplefttype = opcintype and amoprighttype = opcintype and amopstrategy = {strategy})"
    )
}

/// Returns the query for the indexes of the table with this oid. [`index`] decodes each row.
pub fn query(oid: &str) -> String {
    // PostgreSQL numbers the operators of an index by "strategy". In a B-tree, 1 is "less", 2 is
    // "at most", 3 is "equal" and 5 is "greater". A hash index has only "equal", as number 1.
    let less = operator("case amname when 'btree' then 1 end", "<");
    let equal = operator("case amname when 'btree' then 3 else 1 end", "=");
    let (at_most, greater) = (operator("2", "<="), operator("5", ">"));
    format!(
        "select relname::text, (select json_agg(json_build_object('name', attname, \
             'cast', (select format_type(t.oid, -1) from pg_type as t \
               where t.oid = opcintype and t.oid <> atttypid and typtype <> 'p'), \
             'collation', (select format('%s.%I', collnamespace::regnamespace, collname) from pg_collation as l \
               where l.oid = indcollation[at] and l.oid <> attcollation), \
             'less', {less}, 'at_most', {at_most}, 'equal', {equal}, 'greater', {greater}) order by at) \
           from generate_series(0, indnkeyatts - 1) as at join pg_opclass as k on k.oid = indclass[at] \
           left join pg_attribute on attrelid = indrelid and attnum = indkey[at]), indisunique, indisprimary, \
           indnullsnotdistinct \
         from pg_index join pg_class as c on c.oid = indexrelid join pg_am as m on m.oid = relam \
         where indrelid = {oid} and indisvalid and indpred is null and amname in ('btree', 'hash') \
         order by not indisprimary, 1"
    )
}

pub fn index(row: &Row) -> Result<Index> {
    let parts: Vec<Part> = serde_json::from_str(&row.text(1)?)
        .map_err(|_| Error::Undecodable("an index is malformed"))?;
    let is_unique = row.flag(2)? && parts.iter().all(|part| part.name.is_some());
    let named = parts.into_iter().map_while(|part| Some((part.name?, part.comparison)));
    let (columns, comparisons) = named.unzip();
    Ok(Index {
        name: row.text(0)?,
        columns,
        comparisons,
        is_unique,
        has_equal_nulls: row.flag(4)?,
        is_usable: true,
        is_primary: row.flag(3)?,
    })
}
