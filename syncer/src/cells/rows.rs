//! This module looks up the table rows for a batch of ids. When the lookup returns no row for an
//! id, the module finds out why: the row may be missing or locked, for example.

use itertools::Itertools;

use crate::db::{IdType, Locking, Part, Row, RowId, Session};
use crate::error::{Error, Result};
use crate::table::Table;

/// The maximum number of SELECTs that are joined into one UNION query.
pub const UNION_SIZE: usize = 200;

/// The result of looking up one id in the table.
pub enum Located {
    /// The row was found. Its fields are the values that the caller asked to select, and then the
    /// id.
    Row(Row),
    Locked,
    Missing,
    /// The database's collation matches the id to a row that spells it differently, such as `Bob`
    /// for `bob`. The field is the row's spelling.
    Misspelt(RowId),
    /// The id has a character that the database cannot store. Either the database's encoding lacks
    /// the character, or the column's charset does. In the second case, the server has replaced the
    /// character with `?`, and so matched the wrong row.
    Mangled,
    /// More than one row has the id, which is possible without a unique index.
    Several,
    /// The syncer's database user may read the row, but not write it.
    Forbidden,
}

fn question_marks(id: &RowId) -> usize {
    let count = |part: &Part| match part {
        Part::Bytes(text) => text.iter().filter(|byte| **byte == b'?').count(),
        Part::Integer(_) => 0,
    };
    id.iter().map(count).sum()
}

/// Returns the ids whose entry in `found` still says that no row was found.
fn absent<'a>(ids: &'a [RowId], found: &[Located]) -> Vec<&'a RowId> {
    let pairs = ids.iter().zip(found);
    pairs.filter(|(_, located)| matches!(located, Located::Missing)).map(|(id, _)| id).collect()
}

impl Table {
    /// Looks up the row of each id, and selects the `expressions` from it. The ids must be sorted
    /// and distinct.
    pub async fn locate(
        &self,
        session: &mut Session,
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

    /// Looks up the row of each id, as [`locate`](Self::locate) does, for a list of ids that is
    /// short enough for one SQL statement.
    async fn locate_some(
        &self,
        session: &mut Session,
        ids: &[RowId],
        expressions: &[String],
        locking: Locking,
    ) -> Result<Vec<Located>> {
        let mut found: Vec<Located> = ids.iter().map(|_| Located::Missing).collect();
        for at in self.untranslatable(session, ids).await? {
            found[at] = Located::Mangled;
        }
        let mut rows = self.select(session, absent(ids, &found), expressions, locking).await?;
        let mut any_row = !rows.is_empty();
        self.place(rows, expressions.len(), ids, &mut found)?;
        // While a SELECT waits for a row's lock, the transaction that has the lock may delete the
        // row and insert another with the same id. The SELECT misses the new row, which is newer
        // than the statement. So the ids that were not found are selected a second time.
        if locking == Locking::Wait {
            rows = self.select(session, absent(ids, &found), expressions, locking).await?;
            any_row |= !rows.is_empty();
            self.place(rows, expressions.len(), ids, &mut found)?;
        }
        if locking != Locking::None || any_row && self.keyed.compares_loosely() {
            any_row |= self.explain_absent(session, ids, &mut found, locking).await?;
        }
        if any_row && !self.model.unique {
            let sent = ids.iter().zip(&found).filter(|(_, at)| !matches!(at, Located::Mangled));
            for row in self.twins(session, sent.map(|(id, _)| id).collect()).await? {
                if let Ok(at) = ids.binary_search(&self.keyed.read(&row, 0)?) {
                    found[at] = Located::Several;
                }
            }
        }
        Ok(found)
    }

    /// Stores each row in `found`, at the position that the row's id has in `ids`. In a row, the id
    /// starts at the field `id_at`. A row is left out if its id is not spelt exactly like one of
    /// `ids`.
    fn place(
        &self,
        rows: Vec<Row>,
        id_at: usize,
        ids: &[RowId],
        found: &mut [Located],
    ) -> Result<()> {
        for row in rows {
            let Ok(at) = ids.binary_search(&self.keyed.read(&row, id_at)?) else { continue };
            found[at] = match found[at] {
                Located::Row(_) if self.model.unique => {
                    return Err(Error::Overtaken("two rows have the same id"));
                }
                Located::Row(_) => Located::Several,
                _ => Located::Row(row),
            };
        }
        Ok(())
    }

    /// Finds out why the first lookup returned no row for some ids, and corrects their entries in
    /// `found`. Such a row may exist but be locked, be unwritable for the syncer's database user,
    /// or spell its id differently. Returns whether any of those rows exists.
    async fn explain_absent(
        &self,
        session: &mut Session,
        ids: &[RowId],
        found: &mut [Located],
        locking: Locking,
    ) -> Result<bool> {
        // A row may exist although the earlier SELECTs did not return it. Normally they skipped it
        // because it was locked. But with `Locking::Wait` they waited for locks, so the cause is
        // then a row-level security policy that forbids writing the row.
        let is_filtered = locking == Locking::Wait && self.quirks.may_hide_rows;
        let passed_over = || if is_filtered { Located::Forbidden } else { Located::Locked };
        // This SELECT takes no lock, because a locking SELECT can miss a row that another
        // transaction is deleting and inserting again.
        let visible = self.select(session, absent(ids, found), &[], Locking::None).await?;
        for row in &visible {
            if let Ok(at) = ids.binary_search(&self.keyed.read(row, 0)?)
                && matches!(found[at], Located::Missing)
            {
                found[at] = passed_over();
            }
        }
        if visible.is_empty() || !self.keyed.compares_loosely() {
            return Ok(!visible.is_empty());
        }
        let unexplained = found.iter().positions(|at| matches!(at, Located::Missing)).collect_vec();
        for some in unexplained.chunks(UNION_SIZE) {
            for (at, stored) in self.spellings(session, ids, some).await? {
                found[at] = if stored == ids[at] {
                    passed_over()
                } else if question_marks(&stored) > question_marks(&ids[at]) {
                    Located::Mangled
                } else {
                    Located::Misspelt(stored)
                };
            }
        }
        Ok(true)
    }

    /// Returns the positions of the ids that contain a character which the database's encoding
    /// lacks. Any SQL statement that includes such an id would fail.
    async fn untranslatable(&self, session: &mut Session, ids: &[RowId]) -> Result<Vec<usize>> {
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

    /// Finds out how the table spells some ids, such as `Bob` for `bob`. `positions` says which
    /// entries of `ids` to look up. For each id that matches a row, the result has the id's
    /// position and the row's spelling.
    async fn spellings(
        &self,
        session: &mut Session,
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

    /// Finds duplicates: returns each row that matches one of `ids` and has the same id as another
    /// row, by the database's rules of comparison. This needs its own query, because the normal
    /// lookup misses a second row that is locked or that spells the id differently.
    async fn twins(&self, session: &mut Session, ids: Vec<&RowId>) -> Result<Vec<Row>> {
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
        session: &mut Session,
        ids: Vec<&RowId>,
        expressions: &[String],
        locking: Locking,
    ) -> Result<Vec<Row>> {
        if ids.is_empty() {
            return Ok(Vec::new());
        }
        let lock = match locking {
            Locking::None => String::new(),
            Locking::Skip | Locking::Probe => {
                format!(" {} SKIP LOCKED", self.sql.keywords().row_lock)
            }
            Locking::Wait => format!(" {}", self.sql.keywords().row_lock),
        };
        let list = expressions.iter().cloned().chain([self.selected_id()]).join(", ");
        let query = format!("SELECT {list} FROM {} WHERE {}{lock}", self.by_id(), self.id_in(ids));
        let query = self.in_utc(query);
        // SKIP LOCKED still waits if a whole partition is locked, as by VACUUM FULL. Such a lock
        // affects only some of the table's rows, so the syncer treats it like a row lock.
        let is_partitioned = self.keyed.all_columns().any(|column| column.is_partition_key);
        let rows = if is_partitioned && locking == Locking::Probe {
            session.rows_without_waiting(query).await
        } else {
            session.rows(query).await
        };
        let blames_rows = locking == Locking::Wait || is_partitioned;
        rows.map_err(|e| if blames_rows { e.or_contended() } else { e })
    }

    /// Looks up the ids in `rows`, and stores the results in `rows.located`.
    ///
    /// An id may match a row that spells it differently, such as `Bob` for `bob`. If the config
    /// accepts that (`on_other_spelling = "apply"`), such ids are replaced by the table's spelling,
    /// and all ids are sorted again. Only then is a list returned, which maps each id's old
    /// position to its new one.
    pub async fn find_rows(
        &self,
        session: &mut Session,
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

/// The sorted, distinct row ids of a batch, and the result of looking up each id in the table.
pub struct Rows {
    pub ids: Vec<RowId>,
    pub located: Vec<Located>,
}

impl Rows {
    /// Builds the list of rows from the ids in `named`, sorted and without duplicates. The rows are
    /// not looked up yet. Also returns, for each entry of `named`, its position in the sorted list.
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
