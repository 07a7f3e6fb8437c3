//! Setting a counter. It is an increment by the difference, so it is flushed like any other.

use smallvec::smallvec;

use super::error::Need;
use super::tokens::{Owner, Tokens, reply_token};
use super::{Error, Increment, Ms, Op, Slot, State, model_of};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Set<'a> {
    pub value: i64,
    pub if_equal: Option<i64>,
    pub token: Option<&'a [u8]>,
}

impl State {
    /// Returns the previous value, and whether the token had been seen, so that nothing changed.
    pub fn set(
        &mut self,
        key: &[u8],
        slot: &mut impl Slot,
        request: &Set,
        now: Ms,
    ) -> Result<(Option<i64>, bool), Error> {
        let model = model_of(key)?;
        self.lapse_holds(key, slot, now)?;
        let Set { value, if_equal, token } = *request;
        let owner = Owner::of(key);
        if let Some(token) = token.filter(|token| self.tokens.seen(owner, token, now).is_some()) {
            let repeat = Increment { token: Some(token), ..Increment::default() };
            let current = self.increment(key, slot, &repeat, now)?.value;
            let first = self.tokens.reply_to(owner, token, now);
            return Ok((first.or(current), true));
        }

        self.require_current(now)?;
        self.require_declared(model, key)?;
        let view = self.view(key, slot.cached(), now);
        let previous = self.trusted_value(key, &view, Need::Set, now)?;
        if let Some(expected) = if_equal.filter(|expected| *expected != previous) {
            return Err(Error::Mismatch { value: previous, expected });
        }
        let delta = value.checked_sub(previous).ok_or(Error::Overflow)?;
        self.increment(key, slot, &Increment { delta, token, ..Increment::default() }, now)?;
        if let Some(token) = token {
            // A retry must get this reply, or a "read and reset" would lose what it read.
            let reply = reply_token(token, previous);
            let until = Tokens::expiry(self.settings.token_window_ms, now);
            self.commit(key, slot, smallvec![Op::PutToken { token: &reply, until }], None, now)?;
        }
        Ok((Some(previous), false))
    }
}
