//! The ways in which a statement can treat locks.

/// What a statement does about the locks of other transactions.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Locking {
    /// Only reads, and so meets none.
    None,
    /// A SELECT passes over locked rows, so that they delay only themselves. A write waits for a
    /// lock, up to a second.
    Skip,
    /// As `Skip`, and fails at once on any other lock too, such as one that a trigger needs.
    Probe,
    /// A SELECT waits for locked rows too.
    Wait,
}
