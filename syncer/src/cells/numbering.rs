//! This module limits the ids of the rows that the syncer inserts, in tables where the database
//! gives out ids itself, as with AUTO_INCREMENT.
//!
//! Inserting a row with a high id moves the table's next automatic id past that id. So anybody who
//! can make the application increment a counter with a huge id could use up all ids, and the
//! application's own INSERTs would fail. To prevent that, a row that the syncer inserts may move
//! the next id only by a short step, and never into the upper half of the possible ids.

use crate::db::{Column, IdType, Numbering, Part, Preset, RowId, Session};
use crate::error::Result;
use crate::table::Table;

/// The maximum number of unused ids that a table's automatic numbering may skip because the syncer
/// inserts a row with a high id.
const MOST_SKIPPED: i128 = 100_000;
/// A limit for AUTO_INCREMENT ids of a small integer type. One row that the syncer inserts may skip
/// at most the type's highest id divided by this number, so that a few rows cannot use up all ids.
const FEWEST_STEPS: i128 = 16;

/// An id column that the database fills automatically, as with AUTO_INCREMENT, and the highest
/// value that the syncer may insert into that column.
struct Limit {
    /// The position of this column among the columns that form the row's id.
    at: usize,
    numbering: Numbering,
    highest: i128,
}

/// The highest ids that the syncer may give to new rows of a table at this moment. There is one
/// limit for each id column that the database fills automatically, as with AUTO_INCREMENT.
pub struct Limits(Vec<Limit>);

impl Limit {
    fn number_of(&self, id: &RowId) -> Option<i128> {
        if let Part::Integer(number) = id[self.at] { Some(number) } else { None }
    }
}

impl Table {
    /// Returns the id columns that the database fills automatically, as with AUTO_INCREMENT, each
    /// with its position among the id columns.
    pub fn numbered_ids(&self) -> impl Iterator<Item = (usize, &Column)> {
        let columns = self.keyed.columns.iter().enumerate();
        let columns = columns.filter_map(|(at, id)| Some((at, self.described.column_of(id)?)));
        columns.filter(|(_, column)| column.preset == Preset::Number)
    }
}

impl Limits {
    pub async fn read(session: &mut Session, table: &Table) -> Result<Self> {
        let mut limits = Vec::new();
        for (at, column) in table.numbered_ids().collect::<Vec<_>>() {
            let Some(IdType::Integer(range)) = &column.id_type else { continue };
            let numbering = session.catalog.numbering(session, &table.described.name, &column.name);
            let Some(numbering) = numbering.await? else { continue };
            let last = numbering.last.min(*range.end());
            let reach = numbering.next + MOST_SKIPPED.min(last / FEWEST_STEPS);
            let highest = reach.min(last / 2).max(numbering.next - 1);
            limits.push(Limit { at, numbering, highest });
        }
        Ok(Self(limits))
    }

    /// Returns a message that refuses a new row, if its `id` is so high that inserting it would use
    /// up too many of the table's automatic ids.
    pub fn refusal(&self, id: &RowId) -> Option<String> {
        let limit = self.0.iter().find(|limit| limit.number_of(id) > Some(limit.highest))?;
        Some(format!(
            "no row has this id, and none is inserted above {}, as that would use up the ids which \
             the table gives out",
            limit.highest
        ))
    }

    /// Moves the table's next automatic id past the ids in `inserted`, so that the database does
    /// not give one of those ids to a row that the application inserts later.
    pub async fn pass(&self, session: &mut Session, inserted: &[&RowId]) -> Result<()> {
        for limit in &self.0 {
            let highest = inserted.iter().filter_map(|id| limit.number_of(id)).max();
            if let Some(highest) = highest
                && highest >= limit.numbering.next
                && let Some(statement) =
                    session.sql.for_rows().pass_number(&limit.numbering, highest)
            {
                session.execute(statement).await?;
            }
        }
        Ok(())
    }
}
