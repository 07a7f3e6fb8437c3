//! This module defines how far a cached column value can be trusted, and what lowers that trust.
//!
//! A read gives the column value plus the pending deltas. That sum is right only if the value
//! includes every delta whose flush was acknowledged, and no delta that is still pending. The
//! events below put that in doubt. They make the value `Old` (due for a reload), `Inherited`
//! (readable, but not safe for SET, MIN or MAX) or `Void` (unusable).
//!
//! | Event | Is detected by | Makes the value |
//! |---|---|---|
//! | The value gets older than `counter.refresh-ms` | The key's load time | `Old` |
//! | It came from disk, another node or a former primary | The key's load time | `Inherited` |
//! | It came from SEED, and the column may have changed | The key's load time | `Inherited` |
//! | A hold (a notice of an SQL write to the column) expires | The clock | `Void` |
//! | The cached fact that the row is missing expires | The clock | `Void` |
//! | SWAPDB moves the key away, so that it misses flushes | The key's swap count | `Void` |
//! | RESTORE under another name brings back the counter's deltas | `Entry::key_trust` | `Void` |
//! | The counter changes while a syncer reads the value | `Flush` and `Load` | `Void` |
//!
//! `operations::transfer` notes the RESTORE. The callers of `Entry::void_values_in_flight` note a
//! change during a syncer's read. `State::trust_in` works out the trust in a key's value.

/// How far a column value can be relied on. The variants go from least to most trust, so that `min`
/// combines two reasons for doubt.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Trust {
    /// There is no value, or it may be wrong by an unknown amount. The counter reads as cold.
    Void,
    /// The value came from elsewhere, such as disk or a former primary, and may lack flushes that
    /// another node has made. Reads get the value while it is reloaded. A SET, or an increment with
    /// MIN or MAX, must not be checked against it.
    Inherited,
    /// The value is due for a reload. It can be wrong only if an application wrote the column with
    /// SQL and did not announce that with `COUNTER.HOLD`. All commands go on using the value.
    Old,
    Fresh,
}
