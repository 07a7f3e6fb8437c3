//! This module is the slow path of INCR and DECR, which handles every case. `extend` is the fast
//! path, for the common case.

use smallvec::smallvec;

use super::effect::{Ops, annotate};
use crate::state::containers::tokens::{Owner, Tokens};
use crate::state::counter::entry::Seal;
use crate::state::error::Need;
use crate::state::{
    Cap, ColumnState, DeltaId, Error, Handle, MarkedDelta, Ms, Op, Result, State, Store, View,
    model_of,
};

/// The arguments of an INCR or a DECR.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Increment<'a> {
    pub delta: i64,
    pub token: Option<&'a [u8]>,
    pub min: Option<i64>,
    pub max: Option<i64>,
}

impl Increment<'_> {
    pub const MAX_TOKEN: usize = 128;

    #[inline]
    pub(crate) fn is_bounded(&self) -> bool {
        self.min.is_some() || self.max.is_some()
    }

    /// Refuses an increment that crosses MIN or MAX. A step back towards the allowed range is
    /// accepted, even if it ends outside that range.
    fn check_bounds(&self, value: i64, next: i64) -> Result {
        match (self.min, self.max) {
            (Some(bound), _) if self.delta < 0 && next < bound => {
                Err(Error::Bound { value, name: "MIN", bound })
            }
            (_, Some(bound)) if self.delta > 0 && next > bound => {
                Err(Error::Bound { value, name: "MAX", bound })
            }
            _ => Ok(()),
        }
    }
}

/// The outcome of an increment.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Counted {
    pub value: Option<i64>,
    /// Whether the increment's token had been seen before, so that nothing changed.
    pub repeated: bool,
}

impl State {
    /// Counts an increment by the slow path, which handles every case. [`extend`](Self::extend) is
    /// the fast path.
    pub fn increment(
        &mut self,
        key: &[u8],
        store: &mut impl Store,
        request: &Increment,
        now: Ms,
    ) -> Result<Counted> {
        let model = model_of(key)?;
        self.lapse_holds(key, store, now)?;
        let mut entry = self.table.find(key);
        let view = self.view_of(entry, store.cached(), now);
        let token = request.token.map(|token| (token, Owner::of(key)));
        if let Some((token, owner)) = token
            && let Some(until) = self.tokens.seen(owner, token, now)
        {
            // This is a retry, so nothing is counted. The token is still replicated again, so that
            // a Redis WAIT after the retry also waits for the first attempt to reach replicas.
            self.commit(key, store, smallvec![Op::PutToken { token, until }], None, now)?;
            self.stats.repeats += 1;
            return Ok(Counted { value: view.value(), repeated: true });
        }

        // A former primary refuses writes, but only after the token check above. Suppose that it
        // refused the retry of an increment that it has already counted. The client would then send
        // the retry to the new primary, which would count it again.
        self.require_not_retired(now)?;
        // Redis sends no client to this node for a slot that it is still importing. If it did, the
        // new delta would be kept with the imported data, and be lost if the import failed.
        if self.imports.covers(key) {
            return Err(Error::Importing);
        }
        self.require_declared(model, key)?;
        let pending = view.pending + i128::from(request.delta);
        i64::try_from(pending).map_err(|_| Error::Overflow)?;
        let value = View { pending, ..view }.value();
        if value.is_none() && matches!(view.column, ColumnState::Value(_)) {
            return Err(Error::Overflow);
        }
        if request.is_bounded() {
            let before = self.trusted_value(key, &view, Need::Bound, now)?;
            // The counter's entry is looked up again, because `trusted_value` may have created the
            // entry by requesting a load.
            entry = self.table.find(key);
            request.check_bounds(before, value.ok_or(Error::Overflow)?)?;
        }

        let mut ops: Ops = smallvec![];
        let until = Tokens::expiry(self.settings.token_window_ms, now);
        if let Some((token, owner)) = token {
            let used = self.tokens.count(now);
            self.room(Cap::Tokens, used)?;
            let used = self.tokens.count_of(owner, Cap::CounterTokens.limit(&self.settings), now);
            self.room(Cap::CounterTokens, used)?;
            ops.push(Op::PutToken { token, until });
        }
        // No check may refuse the increment after `next_delta`, which can use up a sequence number
        // for a new delta's id. The ledger stores flushed ids as ranges, so a number that is never
        // flushed would leave a gap there for ever.
        let (handle, delta) = self.next_delta(entry, key, model, request.delta, now)?;
        ops.push(Op::PutDelta(delta));
        self.commit_to(Some(handle), key, store, ops, Some(view.column), now)?;
        if token.is_some() {
            self.published_expiry = Some(until);
        }
        self.table[handle].last_delta = Seal::Open;
        annotate(store, |cached| cached.note_published(handle));
        Ok(Counted { value, repeated: false })
    }

    /// Returns the counter's entry, and the delta that results from adding `amount`. That is the
    /// counter's newest delta if it may still grow, and otherwise a new delta.
    fn next_delta(
        &mut self,
        known: Option<Handle>,
        key: &[u8],
        model: &[u8],
        amount: i64,
        now: Ms,
    ) -> Result<(Handle, MarkedDelta)> {
        match known.map(|handle| (handle, &self.table[handle])) {
            Some((handle, entry)) if !entry.deltas.is_empty() => {
                if let Some(open) = self.models[entry.model].open_delta(entry) {
                    let amount = open.amount.checked_add(amount).ok_or(Error::Overflow)?;
                    return Ok((handle, MarkedDelta { amount, ..*open }));
                }
                self.room(Cap::CounterDeltas, entry.deltas.len())?;
            }
            _ => self.room(Cap::Dirty, self.dirty)?,
        }
        let model = self.admit_model(model, now)?;
        let handle = known.unwrap_or_else(|| self.add_entry_to(model, key));
        let model = &mut self.models[model];
        model.last_sequence += 1;
        let id = DeltaId { run: model.run, sequence: model.last_sequence };
        self.stats.deltas += 1;
        Ok((handle, MarkedDelta { id, amount, mark: self.next_mark(now) }))
    }
}
