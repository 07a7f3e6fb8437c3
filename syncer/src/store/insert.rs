//! Inserting the rows that deltas are owed to, with their counters at zero.
//!
//! Transactions that insert into one table take turns. Each looks for its rows again in its turn,
//! so none sends an INSERT for a row that another has made. That would waste auto-increment values,
//! could deadlock, and without a unique index would make the row twice.

use std::collections::BTreeMap;
use std::hash::Hasher;

use itertools::Itertools;

use super::identity;
use super::locking::Locking;
use super::rows::{Located, UNION_SIZE};
use super::session::Session;
use super::table::Table;
use super::write::write_or_refuse;
use crate::backend::RowId;
use crate::error::{Error, Result};

impl Table {
    /// `ids` must be sorted and distinct. Returns those that the server refused, with its error.
    pub(super) async fn insert(
        &self,
        session: &mut Session<'_>,
        ids: &[RowId],
        locking: Locking,
    ) -> Result<BTreeMap<RowId, Error>> {
        // Rows that have waited or hung before must not keep the others from their turn. A unique
        // index still lets only one INSERT of a row through.
        let is_troubled = locking != Locking::Skip || session.is_hurried();
        if !(is_troubled && self.model.unique) {
            let mut table = fnv::FnvHasher::default();
            table.write(self.described.name.name.to_lowercase().as_bytes());
            identity::take_turn(session, table.finish() as u32, locking).await?;
        }
        // Two spellings of one id must not become two rows, nor fail the INSERT if they are usual.
        let may_clash = self.keyed.compares_loosely()
            && (!self.model.unique || self.model.applies_other_spellings());
        let mut refusals = BTreeMap::new();
        for ids in ids.chunks(if may_clash { UNION_SIZE } else { usize::MAX }) {
            let located = self.locate(session, ids, &[], Locking::None).await?;
            let missing = located.iter().positions(|located| matches!(located, Located::Missing));
            let mut ids = missing.map(|at| &ids[at]).collect_vec();
            if may_clash && ids.len() > 1 {
                ids = self.one_spelling_each(session, &ids).await?;
            }
            let statement = |ids: &[&RowId]| self.insert_statement(ids);
            let written =
                write_or_refuse(session, &ids, usize::MAX, locking, |_, _| false, statement);
            let refused = written.await?.refused;
            refusals.extend(refused.into_iter().map(|(id, error)| ((*id).clone(), error)));
        }
        Ok(refusals)
    }

    /// The columns of a new row other than its id, each with its value.
    pub(super) fn new_values(&self) -> impl Iterator<Item = (String, String)> {
        let fixed = self.keyed.fixed.iter();
        let fixed =
            fixed.map(|(column, part)| (column.name.clone(), self.sql.new_part(column, part)));
        let zeros = self.usable_columns().map(|name| (self.sql.name(name), self.sql.number(0)));
        fixed.chain(zeros).chain(self.values.inserted.iter().cloned())
    }

    fn insert_statement(&self, ids: &[&RowId]) -> String {
        let (names, values): (Vec<String>, Vec<String>) = self.new_values().unzip();
        let values = values.join(", ");
        let rows = ids.iter().format_with(", ", |id, write| {
            let parts = self.keyed.columns.iter().zip(*id).map(|(c, p)| self.sql.new_part(c, p));
            write(&format_args!("({}, {values})", parts.format(", ")))
        });
        self.in_utc(format!(
            "INSERT INTO {} ({}, {}){} VALUES {rows}",
            self.keyed.name,
            self.keyed.names(),
            names.join(", "),
            self.sql.overriding_id()
        ))
    }

    /// Of ids that the server takes for the same, the first.
    async fn one_spelling_each<'a>(
        &self,
        session: &mut Session<'_>,
        ids: &[&'a RowId],
    ) -> Result<Vec<&'a RowId>> {
        let (names, table) = (self.keyed.names(), &self.keyed.name);
        let candidates = ids.iter().enumerate().map(|(at, id)| {
            let parts = self.keyed.columns.iter().zip(*id).map(|(c, part)| self.sql.part(c, part));
            format!(" UNION ALL SELECT {at}, {}", parts.format(", "))
        });
        // The first SELECT gives the others the collations of the table's columns.
        let query = format!(
            "SELECT MIN(counter_at) FROM (SELECT 0 AS counter_at, {names} FROM {table} WHERE false{}) \
             AS candidates GROUP BY {names} ORDER BY 1",
            candidates.format("")
        );
        let rows = session.rows(self.in_utc(query)).await?;
        rows.iter().map(|row| Ok(ids[row.number::<usize>(0)?])).collect()
    }
}
