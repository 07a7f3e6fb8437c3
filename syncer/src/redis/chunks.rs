//! This module splits a list of items over several commands, so that none exceeds the Redis setting
//! `counter.max-batch`, which can be lowered at any moment.

use counter_connection::batch_limit;

use crate::error::{Error, Result};

/// Returns the node's lower limit on items per command, if it refused a command because `size`
/// items were too many.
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

    /// Records the outcome of sending the current part. If Redis refused the part's size, its items
    /// come again in smaller parts. Any other error is returned.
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
