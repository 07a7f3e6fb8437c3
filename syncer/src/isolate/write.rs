//! This module writes many rows in one transaction, and finds out which of them the database server
//! refuses.

use super::search::Search;
use crate::db::{Locking, Reply, Session};
use crate::error::{Error, Result};

pub const SKIPPED: &str =
    "a trigger or a row-level security policy kept the row from being written";

/// The result of [`write_or_refuse`]: the SQL statements that succeeded, and the items whose data
/// the database refused.
pub struct Written<'i, T> {
    /// For each SQL statement that succeeded, the items that it wrote and the database's reply.
    pub passed: Vec<(&'i [T], Reply)>,
    pub refused: Vec<(&'i T, Error)>,
}

/// Writes the items to the database. `most` is the maximum number of items per statement. If the
/// server refuses a statement's data, its items are retried in ever smaller statements, until each
/// refused item is identified. An error that is not about the data is returned, and ends the
/// transaction.
pub async fn write_or_refuse<'i, T>(
    session: &mut Session,
    items: &'i [T],
    most: usize,
    locking: Locking,
    same_row: impl Fn(&T, &T) -> bool,
    statement: impl Fn(&[T]) -> String,
) -> Result<Written<'i, T>> {
    let mut search = Search::new(items, most, same_row);
    let mut written = Written { passed: Vec::new(), refused: Vec::new() };
    while let Some(part) = search.next_part().map(|part| &items[part]) {
        match session.write(statement(part), part.len(), locking).await {
            Ok(reply) => {
                written.passed.push((part, reply));
                search.passed();
            }
            Err(error) if error.belongs_to_row() => {
                written.refused.extend(search.failed(true).map(|at| (&items[at], error.clone())));
            }
            Err(error) => return Err(error.or_contended()),
        }
    }
    Ok(written)
}
