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
//! | A hold lapses, or a missing row has been cached for long enough | The clock | `Void` |
//! | SWAPDB takes the key out of database 0, where it misses ACKs | The key's swap count | `Void` |
//! | RESTORE under another name brings back deltas of this counter | `Entry::key_trust` | `Void` |
//! | The counter changes while a syncer is reading the value | The `trust` of the entry's lease | `Void` |
//!
//! The last two are noted by `transfer`, and by the callers of `Entry::void_values_in_flight`.

use super::entry::Entry;
use super::{Cached, Column, Ms, State};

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

impl State {
    /// How far the value in a counter's key can be trusted at this moment.
    pub(super) fn trust_in(&self, entry: Option<&Entry>, cached: Cached, now: Ms) -> Trust {
        let age_ms = cached.age_ms(now);
        // The cron ends lapsed holds too, but it is late, and never runs on a replica.
        let lapsed = entry.is_some_and(|entry| entry.holds().iter().any(|hold| hold.until <= now));
        match self.usable_column(entry, cached) {
            Column::Cold => Trust::Void,
            _ if lapsed => Trust::Void,
            Column::Missing if age_ms > self.settings.missing_ttl_ms => Trust::Void,
            _ if age_ms > now - self.inherited_until => Trust::Inherited,
            _ if age_ms > self.settings.refresh_ms => Trust::Old,
            _ => Trust::Fresh,
        }
    }

    /// The value in a counter's key, or `Cold` if an event has made it void. Unlike
    /// [`trust_in`](Self::trust_in) it ignores the clock, so a primary and its replicas agree on it.
    pub(super) fn usable_column(&self, entry: Option<&Entry>, cached: Cached) -> Column {
        if self.is_void(entry, cached) { Column::Cold } else { cached.column() }
    }

    #[inline]
    pub(super) fn is_void(&self, entry: Option<&Entry>, cached: Cached) -> bool {
        self.was_swapped_out(cached) || entry.is_some_and(|entry| entry.key_trust == Trust::Void)
    }

    /// Whether database 0 was swapped since the key was written.
    #[inline]
    pub(super) fn was_swapped_out(&self, cached: Cached) -> bool {
        cached.swaps() != self.swaps
    }
}
