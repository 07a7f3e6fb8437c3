//! This module splits a list of items over several Redis commands. The Redis setting
//! `counter.max-batch` limits the items per command, and an operator can lower it at any moment.

use counter_connection::batch_limit;

use crate::error::{Error, Result};

/// Checks whether Redis refused a command because its `size` items were too many. If so, returns
/// the maximum number of items per command that Redis now accepts.
pub fn lower_limit<T>(outcome: &Result<T>, size: usize) -> Option<usize> {
    match outcome {
        Err(Error::Redis(error)) => batch_limit(error, size),
        _ => None,
    }
}

/// A list of items that is handed out in parts, each small enough for one Redis command. If Redis
/// refuses a part as too large, its items are handed out again in smaller parts.
pub struct Chunks<'a, T> {
    left: &'a [T],
    size: usize,
}

impl<'a, T> Chunks<'a, T> {
    pub fn new(items: &'a [T], size: usize) -> Self {
        Self { left: items, size }
    }

    /// Returns the part to send now. The part stays the same until [`note`](Self::note) is called.
    pub fn next(&self) -> Option<&'a [T]> {
        self.left.chunks(self.size).next()
    }

    /// Records the outcome of sending the current part of the list to Redis. If Redis refused the
    /// part as too large, its items will be handed out again in smaller parts. Otherwise the list
    /// moves on to the next part, and an error in `outcome` is returned.
    pub fn note<R>(&mut self, outcome: Result<R>) -> Result<()> {
        let sent = self.size.min(self.left.len());
        if let Some(limit) = lower_limit(&outcome, sent) {
            self.size = limit;
            return Ok(());
        }
        self.left = &self.left[sent..];
        outcome.map(drop)
    }
}
