//! How far a column value can be trusted, and what lowers that trust.
//!
//! A read gives the column value plus the pending deltas. That sum is right only if the value has
//! all of the deltas that were acknowledged, and none of those that are pending. These events put
//! that in doubt:
//!
//! | Event | Is noted in | Makes the value |
//! |---|---|---|
//! | `counter.refresh-ms` passes | The key's time of loading | `Old` |
//! | It came from disk, another node or a former primary | The same | `Inherited` |
//! | It is a seed, and the column may have changed since it was read | The same | `Inherited` |
//! | A hold lapses, or a missing row has been cached for long enough | The clock | `Void` |
//! | SWAPDB takes the key out of database 0, where it misses ACKs | The key's swap count | `Void` |
//! | RESTORE under another name brings back deltas of this counter | `Entry::key_trust` | `Void` |
//! | The counter changes while a syncer is reading the value | The `trust` of the entry's lease | `Void` |
//!
//! The last two are noted by `transfer`, and by the callers of `Entry::void_values_in_flight`.
//! `State::trust_in` weighs them all.

/// From least to most, so that `min` combines two reasons for doubt.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Trust {
    /// There is no value, or it may be wrong by an unknown amount. The counter reads as cold.
    Void,
    /// The value may lack flushes that another node has made. It is served while a refresh runs,
    /// but a bound or a SET must not be decided by it.
    Inherited,
    /// The value lacks at most SQL writes that had no hold. It is used while a refresh runs.
    Old,
    Fresh,
}
