//! This module lists what a statement can do when it meets another transaction's lock.

/// What a statement does about the locks of other transactions.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Locking {
    /// The statement is a plain read, which neither takes row locks nor waits for them.
    None,
    /// A SELECT skips locked rows, so that they do not delay the rest of the batch. A write waits
    /// up to a second for a lock.
    Skip,
    /// The statement never waits for a lock. A SELECT skips locked rows. A write fails at once if
    /// it needs a lock that another transaction has, even if only a trigger needs that lock.
    Probe,
    /// A SELECT waits for locked rows, just as a write does.
    Wait,
}
