//! Applying ops: the same code runs on a primary, on a replica and while loading.

use smallvec::SmallVec;

use super::entry::{Claim, Entry};
use super::{Cached, Column, Error, Ms, Op, Slot, State, decode, encode, model_of};

pub(super) type Ops<'a> = SmallVec<[Op<'a>; 3]>;

impl State {
    /// Applies and publishes a change on a primary. With a `column` the key is written, created if
    /// need be, and given the TTL that its handler refcount calls for.
    pub(super) fn commit(
        &mut self,
        key: &[u8],
        slot: &mut impl Slot,
        mut ops: Ops,
        column: Option<Column>,
        now: Ms,
    ) -> Result<(), Error> {
        self.apply_to_entry(key, &ops, now)?;
        if let Some(column) = column {
            let handlers = self.entry(key).map_or(0, Entry::handlers);
            let expires = (handlers == 0).then(|| now + self.ttl_ms(key, column));
            self.apply_to_key(key, slot, column, expires);
            ops.push(Op::Key { column, expires });
        }
        if !ops.is_empty() {
            slot.publish(&encode(&ops));
        }
        Ok(())
    }

    /// Applies a record from the primary or the AOF. It is `imported` if this node is a primary
    /// too, and is taking over the key's slot.
    pub fn replay(
        &mut self,
        key: &[u8],
        slot: &mut impl Slot,
        record: &[u8],
        imported: bool,
        now: Ms,
    ) -> Result<(), Error> {
        let ops = decode(record)?;
        self.apply_to_entry(key, &ops, now)?;
        for op in ops {
            if let Op::Key { column, expires } = op {
                self.apply_to_key(key, slot, column, expires);
            }
        }
        if imported {
            self.mark_imported(key);
        }
        Ok(())
    }

    pub fn mark_imported(&mut self, key: &[u8]) {
        if let Some(handle) = self.table.find(key) {
            self.table[handle].imported = true;
        }
    }

    pub(super) fn apply_to_entry(&mut self, key: &[u8], ops: &[Op], now: Ms) -> Result<(), Error> {
        for op in ops {
            if let Op::PutToken { token, until } = op {
                model_of(key)?;
                // Expiring more than is added keeps pace with any rate of increments.
                self.tokens.expire(now, 2);
                self.tokens.put(key, token, *until);
            }
        }
        if ops.iter().all(|op| matches!(op, Op::Key { .. } | Op::PutToken { .. })) {
            return Ok(());
        }
        let latest = self.stamp(now);
        let handle = self.entry_for(key)?;
        self.edit(handle, |entry| ops.iter().for_each(|op| apply(entry, op, latest)));
        Ok(())
    }

    fn apply_to_key(&mut self, key: &[u8], slot: &mut impl Slot, column: Column, at: Option<Ms>) {
        let mut cached = slot
            .cached()
            .filter(|c| c.swaps() == self.swaps)
            .unwrap_or(Cached::new(column, self.swaps));
        cached.set(column);
        slot.store(cached);
        slot.expire_at(at);
        if let Some(handle) = self.table.find(key) {
            self.table[handle].distrusted = false;
        }
    }

    fn ttl_ms(&mut self, key: &[u8], column: Column) -> Ms {
        let ttl = match column {
            Column::Missing => self.settings.missing_ttl_ms,
            // The jitter keeps counters that were flushed together from missing together.
            _ => self.settings.ttl_ms - self.random.i64(0..=self.settings.ttl_ms / 10),
        };
        // Tokens follow a resharding only inside their key.
        match self.tokens.of(key).next() {
            Some(_) => ttl.max(self.settings.token_window_ms),
            None => ttl,
        }
    }
}

/// Changes a part of the key that is local to this node.
pub(super) fn annotate(slot: &mut impl Slot, change: impl FnOnce(&mut Cached)) {
    if let Some(mut cached) = slot.cached() {
        change(&mut cached);
        slot.store(cached);
    }
}

fn apply(entry: &mut Entry, op: &Op, latest: u64) {
    match *op {
        Op::PutDelta(mut delta) => {
            entry.open = false;
            // A clock that ran ahead elsewhere must not hide the delta from `DRAIN UPTO`.
            delta.born = delta.born.min(latest);
            match entry.deltas.iter_mut().rev().find(|known| known.id == delta.id) {
                Some(known) => known.amount = delta.amount,
                None => entry.deltas.push(delta),
            }
        }
        Op::DropDelta(id) => {
            entry.deltas.retain(|delta| delta.id != id);
            // Both kinds of lease speak of the deltas that were there when they began.
            if let Claim::Flush { .. } = entry.claim {
                entry.claim = Claim::Free;
            }
            entry.taint();
        }
        Op::PutHold(hold) => {
            if !entry.holds().contains(&hold) {
                entry.rare().holds.push(hold);
            }
        }
        Op::DropHold(token) => entry.rare().holds.retain(|hold| hold.token != token),
        Op::Key { .. } | Op::PutToken { .. } => {}
    }
}
