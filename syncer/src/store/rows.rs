//! Finding the rows of a batch.

use itertools::Itertools;

use super::locking::Locking;
use super::session::Session;
use super::table::Table;
use crate::backend::{IdType, Part, Row, RowId};
use crate::error::{Error, Result};

/// The most SELECTs in one UNION.
pub(super) const UNION_SIZE: usize = 200;

pub(super) enum Located {
    /// The requested expressions, then the id.
    Row(Row),
    Locked,
    Missing,
    /// The collation matches the id to a row that is spelt thus.
    Misspelt(RowId),
    /// The database's encoding lacks a character of the id. Or the column's charset does, and the `?`
    /// in its place matches a row.
    Mangled,
    /// More than one row matches, as an index that is not unique allows.
    Several,
    /// This user may read the row, but not write it.
    Forbidden,
}

fn question_marks(id: &RowId) -> usize {
    let count = |part: &Part| match part {
        Part::Bytes(text) => text.iter().filter(|byte| **byte == b'?').count(),
        Part::Integer(_) => 0,
    };
    id.iter().map(count).sum()
}

fn absent(found: &[Located]) -> Vec<usize> {
    found.iter().positions(|located| matches!(located, Located::Missing)).collect()
}

impl Table {
    /// Looks up ids, which must be sorted and distinct.
    pub(super) async fn locate(
        &self,
        session: &mut Session<'_>,
        ids: &[RowId],
        expressions: &[String],
        locking: Locking,
    ) -> Result<Vec<Located>> {
        let mut found = Vec::with_capacity(ids.len());
        for ids in ids.chunks(self.sql.most_ids(&self.keyed)) {
            found.extend(self.locate_some(session, ids, expressions, locking).await?);
        }
        Ok(found)
    }

    async fn locate_some(
        &self,
        session: &mut Session<'_>,
        ids: &[RowId],
        expressions: &[String],
        locking: Locking,
    ) -> Result<Vec<Located>> {
        let mut found: Vec<Located> = ids.iter().map(|_| Located::Missing).collect();
        for at in self.untranslatable(session, ids).await? {
            found[at] = Located::Mangled;
        }
        let position = |row: &Row, first: usize| {
            self.keyed.read(row, first).map(|id| ids.binary_search(&id).ok())
        };
        let mut any_row = false;
        // A SELECT that waits for a row misses the one that the other transaction inserts in its
        // place, because that is newer than the statement. A second SELECT finds it.
        for _ in 0..if locking == Locking::Wait { 2 } else { 1 } {
            let wanted = absent(&found).into_iter().map(|at| &ids[at]).collect();
            for row in self.select(session, wanted, expressions, locking).await? {
                any_row = true;
                if let Some(at) = position(&row, expressions.len())?
                    && let Located::Row(_) = std::mem::replace(&mut found[at], Located::Row(row))
                {
                    if self.model.unique {
                        return Err(Error::Overtaken("two rows have the same id"));
                    }
                    found[at] = Located::Several;
                }
            }
        }
        let loose = self.keyed.compares_loosely();
        // A policy, and not a lock, keeps back a row that is there and was waited for twice in vain.
        let is_filtered = locking == Locking::Wait && self.quirks.may_hide_rows;
        let passed_over = || if is_filtered { Located::Forbidden } else { Located::Locked };
        // Only a SELECT that takes no lock is sure to see a row that is being replaced.
        if locking != Locking::None || loose && any_row {
            let rest = absent(&found).into_iter().map(|at| &ids[at]).collect();
            let visible = self.select(session, rest, &[], Locking::None).await?;
            for row in &visible {
                any_row = true;
                if let Some(at) =
                    position(row, 0)?.filter(|at| matches!(found[*at], Located::Missing))
                {
                    found[at] = passed_over();
                }
            }
            for some in absent(&found).chunks(UNION_SIZE).filter(|_| loose && !visible.is_empty()) {
                for (at, stored) in self.spellings(session, ids, some).await? {
                    found[at] = match question_marks(&stored) > question_marks(&ids[at]) {
                        _ if stored == ids[at] => passed_over(),
                        true => Located::Mangled,
                        false => Located::Misspelt(stored),
                    };
                }
            }
        }
        if any_row && !self.model.unique {
            let sent = ids.iter().zip(&found).filter(|(_, at)| !matches!(at, Located::Mangled));
            for row in self.twins(session, sent.map(|(id, _)| id).collect()).await? {
                position(&row, 0)?.inspect(|at| found[*at] = Located::Several);
            }
        }
        Ok(found)
    }

    /// The positions of the ids that would fail any statement which names them.
    async fn untranslatable(&self, session: &mut Session<'_>, ids: &[RowId]) -> Result<Vec<usize>> {
        let (mut positions, mut texts) = (Vec::new(), Vec::new());
        for (at, id) in ids.iter().enumerate() {
            for (column, part) in self.keyed.columns.iter().zip(id) {
                if let (IdType::Text { .. }, Part::Bytes(text)) = (&column.id_type, part)
                    && !text.is_ascii()
                {
                    positions.push(at);
                    texts.push(text.as_slice());
                }
            }
        }
        let unfit = session.catalog.untranslatable(session, &texts).await?;
        Ok(unfit.into_iter().filter_map(|at| positions.get(at).copied()).collect())
    }

    /// For those of the positions whose id matches a row, that row's id.
    async fn spellings(
        &self,
        session: &mut Session<'_>,
        ids: &[RowId],
        positions: &[usize],
    ) -> Result<Vec<(usize, RowId)>> {
        let (id, table) = (self.selected_id(), self.by_id());
        let select = |at: &usize| {
            format!("SELECT {at}, {id} FROM {table} WHERE {}", self.id_in([&ids[*at]]))
        };
        let rows =
            session.rows(self.in_utc(positions.iter().map(select).join(" UNION ALL "))).await?;
        rows.iter().map(|row| Ok((row.number(0)?, self.keyed.read(row, 1)?))).collect()
    }

    /// The ids of rows that have the same id as another, by the server's comparison. One of the two
    /// may be locked, or spelt otherwise, so the rows that were returned do not tell.
    async fn twins(&self, session: &mut Session<'_>, ids: Vec<&RowId>) -> Result<Vec<Row>> {
        if ids.is_empty() {
            return Ok(Vec::new());
        }
        let parts = self.keyed.columns.iter().enumerate();
        let parts = parts.map(|(at, column)| format!("{} AS part_{at}", self.sql.selected(column)));
        let query = format!(
            "SELECT * FROM (SELECT {}, COUNT(*) OVER (PARTITION BY {}) AS matches FROM {} WHERE {}) \
             AS candidates WHERE matches > 1",
            parts.format(", "),
            self.keyed.operands(),
            self.by_id(),
            self.id_in(ids)
        );
        session.rows(self.in_utc(query)).await
    }

    async fn select(
        &self,
        session: &mut Session<'_>,
        ids: Vec<&RowId>,
        expressions: &[String],
        locking: Locking,
    ) -> Result<Vec<Row>> {
        if ids.is_empty() {
            return Ok(Vec::new());
        }
        let lock = match locking {
            Locking::None => String::new(),
            Locking::Skip | Locking::Probe => format!(" {} SKIP LOCKED", self.sql.row_lock()),
            Locking::Wait => format!(" {}", self.sql.row_lock()),
        };
        let list = expressions.iter().cloned().chain([self.selected_id()]).join(", ");
        let query = format!("SELECT {list} FROM {} WHERE {}{lock}", self.by_id(), self.id_in(ids));
        let mut query = self.in_utc(query);
        // SKIP LOCKED waits for a partition that is locked as a whole, as by VACUUM FULL. That lock
        // concerns only some of the rows, so it is treated as theirs.
        let is_partitioned = self.keyed.all_columns().any(|column| column.is_partition_key);
        if is_partitioned && locking == Locking::Probe {
            query = self.sql.without_waiting(&query).unwrap_or(query);
        }
        let blames_rows = locking == Locking::Wait || is_partitioned;
        session.rows(query).await.map_err(|e| if blames_rows { e.or_contended() } else { e })
    }

    /// [`locate`](Self::locate), following `on_other_spelling`. If that has changed the ids, it
    /// returns the new position of each.
    pub(super) async fn find_rows(
        &self,
        session: &mut Session<'_>,
        rows: &mut Rows,
        expressions: &[String],
        locking: Locking,
    ) -> Result<Option<Vec<usize>>> {
        rows.located = self.locate(session, &rows.ids, expressions, locking).await?;
        let is_misspelt = |located: &Located| matches!(located, Located::Misspelt(_));
        if !(self.model.applies_other_spellings() && rows.located.iter().any(is_misspelt)) {
            return Ok(None);
        }
        let stored = rows.ids.iter().zip(&rows.located).map(|(id, located)| match located {
            Located::Misspelt(stored) => stored,
            _ => id,
        });
        let moved;
        (*rows, moved) = Rows::of(&stored.collect_vec());
        rows.located = self.locate(session, &rows.ids, expressions, locking).await?;
        Ok(Some(moved))
    }
}

/// Sorted, distinct ids, and what the table has for each.
pub(super) struct Rows {
    pub ids: Vec<RowId>,
    pub located: Vec<Located>,
}

impl Rows {
    /// Nothing is located yet. Also returns the position of each id among the distinct ones.
    pub fn of(named: &[&RowId]) -> (Self, Vec<usize>) {
        let (mut ids, mut positions) = (Vec::with_capacity(named.len()), vec![0; named.len()]);
        for (at, id) in named.iter().enumerate().sorted_unstable_by_key(|(_, id)| **id) {
            if ids.last() != Some(*id) {
                ids.push((*id).clone());
            }
            positions[at] = ids.len() - 1;
        }
        (Self { ids, located: Vec::new() }, positions)
    }
}
