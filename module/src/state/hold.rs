//! Holds, which an application takes while it writes a counter's column itself.

use smallvec::smallvec;

use super::effect::Ops;
use super::{Cap, Error, Hold, HoldToken, Ms, Op, Slot, State, model_of};

impl State {
    pub fn hold(
        &mut self,
        key: &[u8],
        slot: &mut impl Slot,
        hold: Hold,
        now: Ms,
    ) -> Result<(), Error> {
        let model = model_of(key)?;
        self.lapse_holds(key, slot, now)?;
        match self.entry(key).map_or(0, |entry| entry.holds().len()) {
            0 => self.room(Cap::Holds, self.holds.len())?,
            holds => self.room(Cap::CounterHolds, holds)?,
        }
        self.admit_model(model, now)?;
        let column = self.view(key, slot.cached(), now).column;
        // The key is created even when cold: it carries the hold through a resharding.
        self.commit(key, slot, smallvec![Op::PutHold(hold)], Some(column), now)
    }

    /// Returns whether the hold was live. The cached value goes either way: a holder that outlasted
    /// its hold, or lost it in a failover, has still written the column.
    pub fn release(
        &mut self,
        key: &[u8],
        slot: &mut impl Slot,
        token: HoldToken,
        now: Ms,
    ) -> Result<bool, Error> {
        model_of(key)?;
        self.lapse_holds(key, slot, now)?;
        let live =
            self.entry(key).is_some_and(|e| e.holds().iter().any(|hold| hold.token == token));
        self.end_holds(key, slot, live.then_some(Op::DropHold(token)).into_iter().collect(), now)?;
        Ok(live)
    }

    /// A counter that needs [`lapse_holds`](Self::lapse_holds), and how many holds that will visit.
    pub fn next_lapsed(&self, now: Ms) -> Option<(Vec<u8>, usize)> {
        let (_, handle) = self.holds.first().filter(|(until, _)| *until <= now)?;
        let entry = &self.table[*handle];
        Some((entry.key.to_vec(), entry.holds().len()))
    }

    /// Releases the holds whose time is up. Every write that caches a value starts with this.
    pub fn lapse_holds(&mut self, key: &[u8], slot: &mut impl Slot, now: Ms) -> Result<(), Error> {
        if self.holds.first().is_none_or(|(until, _)| *until > now) {
            return Ok(());
        }
        let holds = self.entry(key).map_or(&[][..], |entry| entry.holds());
        let ops: Ops =
            holds.iter().filter(|hold| hold.until <= now).map(|h| Op::DropHold(h.token)).collect();
        if ops.is_empty() {
            return Ok(());
        }
        slot.note_lapse();
        self.end_holds(key, slot, ops, now)
    }

    fn end_holds(
        &mut self,
        key: &[u8],
        slot: &mut impl Slot,
        ops: Ops,
        now: Ms,
    ) -> Result<(), Error> {
        self.history.note_gone_cold(key, now);
        self.forget(key, slot, ops, now)
    }
}
