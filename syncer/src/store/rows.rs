//! Finding the rows of a batch.

use super::session::Session;
use super::table::Table;
use crate::backend::{Row, RowId};
use crate::error::{Error, Result};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Locking {
    None,
    /// Passes over rows that others have locked, so that they delay only themselves.
    Skip,
    /// Skips, and does not wait for a lock beyond the rows either.
    Probe,
    Wait,
}

pub(super) enum Located {
    /// The id, then the requested expressions.
    Row(Row),
    Locked,
    Missing,
    /// The collation matches the id to a row that is spelt otherwise.
    Misspelt,
    /// This user may read the row, but not write it.
    Forbidden,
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
        let mut found: Vec<Located> = ids.iter().map(|_| Located::Missing).collect();
        let position = |row: &Row| Ok::<_, Error>(ids.binary_search(&self.id_of(row)?).ok());
        let mut any_row = false;
        for row in self.select(session, ids.iter().collect(), expressions, locking).await? {
            any_row = true;
            if let Some(at) = position(&row)?
                && let Located::Row(_) = std::mem::replace(&mut found[at], Located::Row(row))
            {
                return Err(Error::Overtaken("two rows have the same id"));
            }
        }
        let absent = |found: &[Located]| -> Vec<usize> {
            (0..ids.len()).filter(|at| matches!(found[*at], Located::Missing)).collect()
        };
        let loose = self.keyed.id_type.compares_loosely();
        // Having waited for its lock, a row that is there and was not returned is not locked.
        let is_filtered = locking == Locking::Wait && self.quirks.may_hide_rows;
        let passed_over = || if is_filtered { Located::Forbidden } else { Located::Locked };
        if matches!(locking, Locking::Skip | Locking::Probe) || is_filtered || loose && any_row {
            let rest = absent(&found).into_iter().map(|at| &ids[at]).collect();
            let visible = self.select(session, rest, &[], Locking::None).await?;
            for row in &visible {
                if let Some(at) = position(row)?.filter(|at| matches!(found[*at], Located::Missing))
                {
                    found[at] = passed_over();
                }
            }
            if loose && !visible.is_empty() {
                for at in absent(&found) {
                    let rows = self.select(session, vec![&ids[at]], &[], Locking::None).await?;
                    if let Some(row) = rows.first() {
                        found[at] = if position(row)? == Some(at) {
                            passed_over()
                        } else {
                            Located::Misspelt
                        };
                    }
                }
            }
        }
        Ok(found)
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
        let list = std::iter::once(&self.keyed.id)
            .chain(expressions)
            .map(String::as_str)
            .collect::<Vec<_>>()
            .join(", ");
        let query = format!("SELECT {list} FROM {} WHERE {}{lock}", self.by_id(), self.id_in(ids));
        session.rows(query).await.map_err(|error| match locking {
            Locking::Wait => error.or_contended(),
            _ => error,
        })
    }
}
