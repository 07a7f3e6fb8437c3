//! This module handles atomic slot migration (Redis 8.4, Valkey 9).
//!
//! The exporting node keeps counting while it forwards every change to the importing node. So an
//! imported delta may still grow. If it were flushed early, the ledger would record its id with
//! only part of its amount, and the rest would be skipped. The data that arrives for an importing
//! slot is therefore *staged*: it is kept apart, where no flush can reach it, until the import
//! ends.
//!
//! If the import completes, the staged data joins the node's counters. If it ends in any other way,
//! the staged data is discarded. That loses nothing, because the exporting node keeps its own
//! deltas in every case.

use std::collections::BTreeMap;

use counter_protocol::key::slot_of;

use crate::state::formats::record::{NodeOp, Slots};
use crate::state::{Error, Hold, MarkedDelta, Ms, Op, Result, State};

/// The slots that this node is importing, and the data that has arrived for them so far.
#[derive(Default)]
pub(crate) struct Imports {
    /// The slots that are being imported.
    slots: Slots,
    staged: BTreeMap<Box<[u8]>, Staged>,
}

/// The deltas and holds (notices of an SQL write) that have arrived for one counter while its slot
/// is being imported.
#[derive(Default)]
struct Staged {
    deltas: Vec<MarkedDelta>,
    holds: Vec<Hold>,
}

impl Staged {
    fn ops(&self) -> impl Iterator<Item = Op<'static>> {
        let deltas = self.deltas.iter().copied().map(Op::PutDelta);
        deltas.chain(self.holds.iter().copied().map(Op::PutHold))
    }
}

fn covers(slots: &Slots, key: &[u8]) -> bool {
    slots.contains(&slot_of(key))
}

impl Imports {
    #[inline]
    pub fn covers(&self, key: &[u8]) -> bool {
        !self.slots.is_empty() && covers(&self.slots, key)
    }

    pub fn len(&self) -> usize {
        self.staged.len()
    }

    pub fn stage(&mut self, key: &[u8], ops: &[Op]) {
        let staged = self.staged.entry(key.into()).or_default();
        for op in ops {
            match *op {
                Op::PutDelta(delta) => match staged.deltas.iter_mut().find(|d| d.id == delta.id) {
                    Some(known) => *known = delta,
                    None => staged.deltas.push(delta),
                },
                Op::DropDelta(id) => staged.deltas.retain(|delta| delta.id != id),
                Op::PutHold(hold) if !staged.holds.contains(&hold) => staged.holds.push(hold),
                Op::DropHold(token) => staged.holds.retain(|hold| hold.token != token),
                Op::PutHold(_) | Op::Key { .. } | Op::PutToken { .. } | Op::PutTokens { .. } => {}
            }
        }
        if staged.ops().next().is_none() {
            self.staged.remove(key);
        }
    }

    /// Adds `amount` to the newest delta that has arrived for the counter, as the exporting node
    /// has done. If no delta has arrived, nothing changes, and the exporting node flushes the
    /// amount.
    pub fn extend(&mut self, key: &[u8], amount: i64) -> Result {
        if let Some(newest) = self.staged.get_mut(key).and_then(|staged| staged.deltas.last_mut()) {
            newest.amount = newest.amount.checked_add(amount).ok_or(Error::Corrupt)?;
        }
        Ok(())
    }

    pub fn ops_of(&self, key: &[u8]) -> impl Iterator<Item = Op<'static>> {
        self.staged.get(key).into_iter().flat_map(Staged::ops)
    }

    pub fn keys(&self) -> impl Iterator<Item = &[u8]> {
        self.staged.keys().map(|key| &**key)
    }

    /// Returns the op that begins the import of the slots that are being imported now. A snapshot
    /// must contain this op before those slots' counters, so that they are loaded as part of an
    /// import.
    pub fn node_op(&self) -> Option<NodeOp> {
        (!self.slots.is_empty()).then(|| NodeOp::BeginImport(self.slots.clone()))
    }

    pub fn begin(&mut self, slots: Slots) {
        self.slots.extend(slots);
    }

    fn end(&mut self, slots: &Slots) -> Vec<(Box<[u8]>, Staged)> {
        slots.iter().for_each(|range| self.slots.remove(range.clone()));
        self.staged.extract_if(.., |key, _| covers(slots, key)).collect()
    }
}

impl State {
    pub(crate) fn discard_import(&mut self, slots: &Slots) {
        self.leases.end_import();
        self.imports.end(slots);
    }

    pub(crate) fn adopt_import(&mut self, slots: &Slots, now: Ms) -> Result {
        self.leases.end_import();
        // Column values that syncers are reading for these slots are discarded, because the
        // exporting node may have flushed more since.
        for handle in self.leases.all_joined() {
            if self.table.get(handle).is_some_and(|entry| covers(slots, &entry.key)) {
                self.table[handle].void_values_in_flight();
            }
        }
        for (key, staged) in self.imports.end(slots) {
            self.adopt(&key, staged.ops().collect(), now)?;
        }
        Ok(())
    }

    /// Discards all unfinished slot imports, because an import does not survive a restart or a
    /// failover of the importing node.
    pub(crate) fn abandon_imports(&mut self, now: Ms) -> Result {
        if self.imports.slots.is_empty() {
            return Ok(());
        }
        self.announce(NodeOp::DiscardImport(self.imports.slots.clone()), now)
    }

    /// Stops all deltas from growing, and cancels all running flushes and loads, after this node
    /// has exported a slot. The importing node may now flush its copies of the deltas. So their
    /// amounts must not change, and a column value that a syncer is reading here may be outdated.
    pub fn end_export(&mut self) {
        self.models.seal();
        self.lapse_leases(Ms::MAX, usize::MAX);
    }
}
