//! This module is INCR's fast path. It adds to a counter's newest delta without allocating memory
//! or encoding the change for the replicas.
//!
//! Instead, the caller replicates the INCR command itself. The command does not say when its `ID`
//! token expires, but a node that replays an AOF hours later must know that time. This is solved by
//! rounding expiry times, so that they change only every half second or so. The first increment
//! with a new expiry takes the slow path, which replicates the time. The commands that follow share
//! that expiry.

use crate::state::containers::tokens::{Located, Owner, Tokens};
use crate::state::{Cached, Cap, ColumnState, Error, Handle, Increment, Ms, Op, Result, State};

/// An addition to a counter's newest delta that has passed all checks, but has not been applied
/// yet.
struct Extension {
    handle: Handle,
    /// The delta's amount after the increment.
    amount: i64,
    reply: Option<i64>,
}

impl State {
    #[inline]
    fn extension(&self, key: &[u8], cached: Cached, request: &Increment) -> Option<Extension> {
        let handle = cached.published()?;
        let entry = self.table.get(handle).filter(|entry| *entry.key == *key)?;
        let amount =
            self.models[entry.model].open_delta(entry)?.amount.checked_add(request.delta)?;
        if request.is_bounded() || self.is_void(Some(entry), cached) || !entry.holds().is_empty() {
            return None;
        }
        let pending = i64::try_from(entry.pending() + i128::from(request.delta)).ok()?;
        let reply = match cached.column() {
            ColumnState::Value(column) => Some(column.checked_add(pending)?),
            ColumnState::Cold | ColumnState::Missing => None,
        };
        Some(Extension { handle, amount, reply })
    }

    #[inline]
    fn make(&mut self, Extension { handle, amount, reply }: Extension) -> Option<Option<i64>> {
        self.table[handle].deltas.last_mut()?.amount = amount;
        Some(reply)
    }

    /// Counts an increment that has no `ID` token by the fast path, and returns the reply. Returns
    /// `None`, and changes nothing, if the fast path does not apply. The caller must then use the
    /// slow path, [`increment`](Self::increment).
    #[inline]
    pub fn extend(
        &mut self,
        key: &[u8],
        cached: Cached,
        request: &Increment,
    ) -> Option<Option<i64>> {
        if request.token.is_some() {
            return None;
        }
        self.make(self.extension(key, cached, request)?)
    }

    /// Looks up an `ID` token among a counter's tokens, so that [`extend_once`](Self::extend_once)
    /// can add it there. Returns `None` if the counter has no tokens yet.
    #[inline]
    pub fn locate_token(&self, key: &[u8], token: &[u8]) -> Option<Located> {
        self.tokens.locate(key, token)
    }

    /// Counts an increment that has a new `ID` token by the fast path, and returns the reply.
    /// Returns `None`, and changes nothing, if the fast path does not apply. The caller must then
    /// use the slow path, [`increment`](Self::increment).
    #[inline]
    pub fn extend_once(
        &mut self,
        key: &[u8],
        cached: Cached,
        request: &Increment,
        token: Located,
        now: Ms,
    ) -> Option<Option<i64>> {
        let extension = self.extension(key, cached, request)?;
        let until = Tokens::expiry(self.settings.token_window_ms, now);
        if self.published_expiry != Some(until)
            || self.tokens.count(now) >= Cap::Tokens.limit(&self.settings)
        {
            return None;
        }
        let count = self.tokens.add(token, until, Cap::CounterTokens.limit(&self.settings), now)?;
        self.gauges.note_use(Cap::CounterTokens, count);
        self.make(extension)
    }

    /// Remembers when the `ID` token expires, if the replayed `ops` are an increment with a token.
    /// The INCR commands that are replayed next carry no expiry, so their tokens get this one.
    pub(crate) fn note_replayed_expiry(&mut self, key: &[u8], ops: &[Op]) {
        if let [Op::PutToken { until, .. }, Op::PutDelta(_), ..] = ops
            && !self.imports.covers(key)
        {
            self.replayed_expiry = Some(*until);
        }
    }

    /// Replays an increment that the primary has counted by its fast path, by adding it to the
    /// counter's newest delta. Calls `clock` only if the increment has an `ID` token.
    #[inline]
    pub fn replay_extend(
        &mut self,
        key: &[u8],
        request: &Increment,
        clock: impl FnOnce() -> Ms,
    ) -> Result {
        let is_imported = self.imports.covers(key);
        if let Some(token) = request.token {
            // The token's expiry was sent with an earlier change, which this node may have missed:
            // a slot import gets only the changes to its own slots, and a new replica joins the
            // stream midway. The token is then kept for a full `counter.token-window-ms` from now,
            // so it never expires too early.
            let now = clock();
            let until = match self.replayed_expiry {
                Some(until) if !is_imported => until,
                _ => Tokens::expiry(self.settings.token_window_ms, now),
            };
            self.tokens.apply(Owner::of(key), &Op::PutToken { token, until }, now);
        }
        if is_imported {
            return self.imports.extend(key, request.delta);
        }
        let handle = self.table.find(key).ok_or(Error::NoDelta)?;
        let newest = self.table[handle].deltas.last_mut().ok_or(Error::NoDelta)?;
        newest.amount = newest.amount.checked_add(request.delta).ok_or(Error::Corrupt)?;
        Ok(())
    }
}
