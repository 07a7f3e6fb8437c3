/// What a statement does about the locks of other transactions.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Locking {
    /// Only reads, and so meets none.
    None,
    /// Passes over rows that others have locked, so that they delay only themselves.
    Skip,
    /// As `Skip`, and fails at once on any other lock too, such as one that a trigger needs.
    Probe,
    Wait,
}
