//! This module implements SET. A SET increments the counter by the difference between the new value
//! and the current one, so it is flushed like any other increment.

use smallvec::smallvec;

use crate::state::containers::tokens::{Owner, Tokens};
use crate::state::error::Need;
use crate::state::formats::fingerprint::reply_token;
use crate::state::{Error, Increment, Ms, Op, Result, State, Store, model_of};

/// The arguments of a SET.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Set<'a> {
    pub value: i64,
    pub if_equal: Option<i64>,
    pub token: Option<&'a [u8]>,
}

impl State {
    /// Sets a counter. Returns its previous value, and whether the call was a retry. A retry has an
    /// `ID` token that was seen before, and changes nothing.
    pub fn set(
        &mut self,
        key: &[u8],
        store: &mut impl Store,
        request: &Set,
        now: Ms,
    ) -> Result<(Option<i64>, bool)> {
        let model = model_of(key)?;
        self.lapse_holds(key, store, now)?;
        let Set { value, if_equal, token } = *request;
        let owner = Owner::of(key);
        if let Some(token) = token.filter(|token| self.tokens.seen(owner, token, now).is_some()) {
            let repeat = Increment { token: Some(token), ..Increment::default() };
            let current = self.increment(key, store, &repeat, now)?.value;
            let first = self.tokens.reply_to(owner, token, now);
            return Ok((first.or(current), true));
        }

        self.require_not_retired(now)?;
        self.require_declared(model, key)?;
        let view = self.view(key, store.cached(), now);
        let previous = self.trusted_value(key, &view, Need::Set, now)?;
        if let Some(expected) = if_equal.filter(|expected| *expected != previous) {
            return Err(Error::Mismatch { value: previous, expected });
        }
        let delta = value.checked_sub(previous).ok_or(Error::Overflow)?;
        self.increment(key, store, &Increment { delta, token, ..Increment::default() }, now)?;
        if let Some(token) = token {
            // The reply, which is the previous value, is stored so that a retry gets it too.
            // Otherwise a caller that uses SET to read and reset the counter would lose that value
            // whenever the first reply is lost.
            let reply = reply_token(token, previous);
            let until = Tokens::expiry(self.settings.token_window_ms, now);
            self.commit(key, store, smallvec![Op::PutToken { token: &reply, until }], None, now)?;
        }
        Ok((Some(previous), false))
    }
}
