//! This module works out what a read sees of a counter: its column value, its pending deltas, and
//! how far the column value can be trusted.

use super::entry::Entry;
use crate::state::{Cached, ColumnState, Handle, Ms, State, Trust};

/// A counter as a read sees it.
#[derive(Debug, Clone, Copy)]
pub struct View {
    pub column: ColumnState,
    pub pending: i128,
    pub trust: Trust,
}

impl View {
    pub fn fresh(column: ColumnState, pending: i128) -> Self {
        Self { column, pending, trust: Trust::Fresh }
    }

    /// Returns whether the cached column value can still be read, but is due for a reload.
    pub fn is_stale(&self) -> bool {
        matches!(self.trust, Trust::Old | Trust::Inherited)
    }

    pub fn value(&self) -> Option<i64> {
        let ColumnState::Value(column) = self.column else { return None };
        i64::try_from(i128::from(column) + self.pending).ok()
    }

    pub fn needs_load(&self) -> bool {
        self.is_stale() || self.column == ColumnState::Cold
    }
}

impl State {
    pub fn view(&self, key: &[u8], cached: Option<Cached>, now: Ms) -> View {
        self.view_of(self.table.find(key), cached, now)
    }

    /// Returns the value that a read would give. Without a cached column value the result is always
    /// `None`, so the pending deltas are then not looked up.
    pub fn value_of(&self, key: &[u8], cached: Option<Cached>, now: Ms) -> Option<i64> {
        let ColumnState::Value(_) = cached?.column() else { return None };
        self.view(key, cached, now).value()
    }

    pub(crate) fn view_of(&self, entry: Option<Handle>, cached: Option<Cached>, now: Ms) -> View {
        let entry = entry.map(|handle| &self.table[handle]);
        let cached = cached.unwrap_or_default();
        let trust = self.trust_in(entry, cached, now);
        let column = if trust == Trust::Void { ColumnState::Cold } else { cached.column() };
        View { column, pending: entry.map_or(0, Entry::pending), trust }
    }

    /// Returns how far the value in a counter's key can be trusted at this moment.
    pub(crate) fn trust_in(&self, entry: Option<&Entry>, cached: Cached, now: Ms) -> Trust {
        let age_ms = cached.age_ms(now);
        // The value is unusable once a hold (a notice of an SQL write to the column) has expired.
        // The expiry is checked here because the module's periodic timer removes such holds late,
        // and never on a replica.
        let lapsed = entry.is_some_and(|entry| entry.holds().iter().any(|hold| hold.until <= now));
        match self.usable_column(entry, cached) {
            ColumnState::Cold => Trust::Void,
            _ if lapsed => Trust::Void,
            ColumnState::Missing if age_ms > self.settings.missing_ttl_ms => Trust::Void,
            _ if age_ms > now - self.inherited_until => Trust::Inherited,
            _ if age_ms > self.settings.refresh_ms => Trust::Old,
            _ => Trust::Fresh,
        }
    }

    /// Returns the column value in a counter's key, or `Cold` if a SWAPDB or a RESTORE has made
    /// that value unusable. Unlike [`trust_in`](Self::trust_in), this function ignores the clock,
    /// so a primary and its replicas get the same result.
    pub(crate) fn usable_column(&self, entry: Option<&Entry>, cached: Cached) -> ColumnState {
        if self.is_void(entry, cached) { ColumnState::Cold } else { cached.column() }
    }

    #[inline]
    pub(crate) fn is_void(&self, entry: Option<&Entry>, cached: Cached) -> bool {
        self.was_swapped_out(cached) || entry.is_some_and(|entry| entry.key_trust == Trust::Void)
    }

    /// Returns whether SWAPDB has swapped database 0 since the key was written.
    #[inline]
    pub(crate) fn was_swapped_out(&self, cached: Cached) -> bool {
        cached.swaps() != self.swaps
    }
}
