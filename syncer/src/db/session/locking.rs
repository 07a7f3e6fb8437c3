//! This module lists what a statement can do when it meets another transaction's lock.

/// What a statement does about the locks of other transactions.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Locking {
    /// The statement only reads, and so meets no row lock.
    None,
    /// A SELECT skips locked rows, so that they do not delay the rest of the batch. A write waits
    /// up to a second for a lock.
    Skip,
    /// A SELECT skips locked rows, and a write fails at once on any lock, such as one that a
    /// trigger needs.
    Probe,
    /// A SELECT waits for locked rows, just as a write does.
    Wait,
}
