//! This module defines how far a cached column value can be trusted, and what lowers that trust.
//!
//! A read gives the column value plus the pending deltas. That sum is right only if the value has
//! all of the deltas that were acknowledged, and none of those that are pending. These events put
//! that in doubt:
//!
//! | Event | Is noted in | Makes the value |
//! |---|---|---|
//! | `counter.refresh-ms` passes | The key's time of loading | `Old` |
//! | The value came from disk, another node or a former primary | The same | `Inherited` |
//! | The value is a seed, and the column may have changed since | The same | `Inherited` |
//! | A hold lapses, or a missing row has been cached for long enough | The clock | `Void` |
//! | SWAPDB takes the key out of database 0, where it misses ACKs | The key's swap count | `Void` |
//! | RESTORE under another name brings back deltas of this counter | `Entry::key_trust` | `Void` |
//! | The counter changes while a syncer reads the value | The `trust` of its lease | `Void` |
//!
//! The last two events are noted by `transfer`, and by the callers of
//! `Entry::void_values_in_flight`. `State::trust_in` weighs them all.

/// How far a column value can be relied on. The variants go from least to most trust, so that `min`
/// combines two reasons for doubt.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Trust {
    /// There is no value, or it may be wrong by an unknown amount. The counter reads as cold.
    Void,
    /// The value may lack flushes that another node has made. Reads get the value while a refresh
    /// runs, but it must not decide a bounded increment or a SET.
    Inherited,
    /// The value is due for a refresh, but lacks at most SQL writes that were made without a hold.
    /// All commands use it meanwhile.
    Old,
    Fresh,
}
