//! This module writes many rows in one transaction, and singles out those that the server refuses.

use super::search::Search;
use crate::db::{Locking, Reply, Session};
use crate::error::{Error, Result};

pub const SKIPPED: &str =
    "a trigger or a row-level security policy kept the row from being written";

/// The result of [`write_or_refuse`]: the statements that passed, and the items that were refused.
pub struct Written<'i, T> {
    /// For each statement that passed, its items and its reply.
    pub passed: Vec<(&'i [T], Reply)>,
    pub refused: Vec<(&'i T, Error)>,
}

/// Writes the items, at most `most` of them per statement. If the server refuses a statement's
/// data, the statement is split until the refused items stand alone. Any other error is returned,
/// and ends the transaction.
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
