//! Keeping commands within `counter.max-batch`, which can be lowered at any moment.

use counter_connection::batch_limit;

use crate::error::{Error, Result};

/// If the node refused a command for having `size` items, returns how many it takes.
pub fn lower_limit<T>(outcome: &Result<T>, size: usize) -> Option<usize> {
    match outcome {
        Err(Error::Redis(error)) => batch_limit(error, size),
        _ => None,
    }
}

/// A walk over items in parts that each fit one command. A part that is refused for its size comes
/// again in smaller ones.
pub struct Chunks<'a, T> {
    left: &'a [T],
    size: usize,
}

impl<'a, T> Chunks<'a, T> {
    pub fn new(items: &'a [T], size: usize) -> Self {
        Self { left: items, size }
    }

    /// The part to send now. It stays the same until [`note`](Self::note).
    pub fn next(&self) -> Option<&'a [T]> {
        self.left.chunks(self.size).next()
    }

    /// Takes the outcome of sending the part. It returns every error but a refusal of the size.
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
