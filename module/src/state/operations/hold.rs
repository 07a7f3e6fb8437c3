//! This module implements holds. A hold is an application's notice that it is writing a counter's
//! column with SQL.

use smallvec::smallvec;

use super::effect::Ops;
use crate::state::{Cap, Hold, HoldToken, Ms, Op, Result, State, Store, model_of};

impl State {
    pub fn hold(&mut self, key: &[u8], store: &mut impl Store, hold: Hold, now: Ms) -> Result {
        let model = model_of(key)?;
        self.lapse_holds(key, store, now)?;
        match self.entry(key).map_or(0, |entry| entry.holds().len()) {
            0 => self.room(Cap::Holds, self.holds.len())?,
            holds => self.room(Cap::CounterHolds, holds)?,
        }
        self.admit_model(model, now)?;
        let column = self.view(key, store.cached(), now).column;
        // The key is created even for a cold counter. When a slot moves to another node, the hold
        // (the application's notice of its SQL write) moves only together with the key.
        self.commit(key, store, smallvec![Op::PutHold(hold)], Some(column), now)
    }

    /// Ends a hold (an application's notice that it is writing the column with SQL), and returns
    /// whether the hold was still in force. The cached column value is forgotten either way. The
    /// application has written the column even if its hold has expired, or was lost in a failover.
    pub fn release(
        &mut self,
        key: &[u8],
        store: &mut impl Store,
        token: HoldToken,
        now: Ms,
    ) -> Result<bool> {
        model_of(key)?;
        self.lapse_holds(key, store, now)?;
        let live =
            self.entry(key).is_some_and(|e| e.holds().iter().any(|hold| hold.token == token));
        let ops = if live { smallvec![Op::DropHold(token)] } else { Ops::new() };
        self.end_holds(key, store, ops, now)?;
        Ok(live)
    }

    /// Finds a counter with an expired hold (a notice of an SQL write to its column). Returns the
    /// counter's key and its total number of holds.
    pub fn next_lapsed(&self, now: Ms) -> Option<(Vec<u8>, usize)> {
        let (_, handle) = self.holds.first().filter(|(until, _)| *until <= now)?;
        let entry = &self.table[*handle];
        Some((entry.key.to_vec(), entry.holds().len()))
    }

    /// Ends a counter's expired holds (notices of an SQL write to its column). Every command that
    /// caches a column value calls this first.
    pub fn lapse_holds(&mut self, key: &[u8], store: &mut impl Store, now: Ms) -> Result {
        if self.holds.first().is_none_or(|(until, _)| *until > now) {
            return Ok(());
        }
        let holds = self.entry(key).map_or(&[][..], |entry| entry.holds());
        let ops: Ops =
            holds.iter().filter(|hold| hold.until <= now).map(|h| Op::DropHold(h.token)).collect();
        if ops.is_empty() {
            return Ok(());
        }
        store.note_lapse();
        self.end_holds(key, store, ops, now)
    }

    fn end_holds(&mut self, key: &[u8], store: &mut impl Store, ops: Ops, now: Ms) -> Result {
        self.changes.note_gone_cold(key, now);
        self.forget(key, store, ops, now)
    }
}
