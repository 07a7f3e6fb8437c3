//! Counters leaving and arriving: snapshots, AOF rewrites, DUMP and RESTORE.

use itertools::Itertools;

use super::entry::{Entry, Seal};
use super::record::{MAX_DELTAS, MAX_HOLDS};
use super::{Cached, Cell, Column, Error, Ms, Op, State, Trust, Wakeup, decode, encode, model_of};

/// What a snapshot has in place of a key for the node's record. No counter has this name.
const NODE: &[u8] = b"node";

/// An entry's deltas and holds, as ops.
fn owed(entry: &Entry) -> impl Iterator<Item = Op<'static>> {
    let deltas = entry.deltas.iter().copied().map(Op::PutDelta);
    deltas.chain(entry.holds().iter().copied().map(Op::PutHold))
}

fn column_in(ops: &[Op]) -> Result<Column, Error> {
    match ops.first() {
        Some(Op::Key { column, .. }) => Ok(*column),
        _ => Err(Error::Corrupt),
    }
}

impl Cell {
    /// Decodes a key's stored value, with no side effect: Redis may still discard it. `origin` is
    /// the key that a DUMP was taken from, and is empty if the record holds only the column.
    pub fn decode(origin: &[u8], record: &[u8]) -> Result<Self, Error> {
        let ops = decode(record)?;
        let column = column_in(&ops)?;
        if origin.is_empty() {
            return if ops.len() == 1 {
                Ok(Self::Ready(Cached::new(column, 0)))
            } else {
                Err(Error::Corrupt)
            };
        }
        let deltas = ops.iter().filter(|op| matches!(op, Op::PutDelta(_))).count();
        let holds = ops.iter().filter(|op| matches!(op, Op::PutHold(_))).count();
        let tokens = ops.iter().filter(|op| matches!(op, Op::PutToken { .. })).count();
        // Twice the limits: a counter that returns to a node is merged with what stayed there.
        let plausible = 1 + deltas + holds + tokens == ops.len()
            && deltas <= 2 * MAX_DELTAS
            && holds <= 2 * MAX_HOLDS
            && model_of(origin).is_ok();
        let arriving = || Self::Arriving(Box::new((origin.to_vec(), record.to_vec())));
        plausible.then(arriving).ok_or(Error::Corrupt)
    }
}

impl State {
    /// Everything but the keys, as a record per counter, for a snapshot.
    pub fn snapshot(&self, mut save: impl FnMut(&[u8], &[u8])) {
        for entry in self.table.iter().filter(|entry| entry.handlers() > 0) {
            save(&entry.key, &encode(&owed(entry).collect_vec()));
        }
        for (key, token, until) in self.tokens.iter() {
            save(key, &encode(&[Op::PutToken { token, until }]));
        }
        // Last, because from here on the records of importing slots are staged.
        if let Some(record) = self.node_record() {
            save(NODE, &record);
        }
        for key in self.imports.keys() {
            save(key, &encode(&self.imports.ops_of(key).collect_vec()));
        }
    }

    /// Takes one record of a [`snapshot`](Self::snapshot).
    pub fn load(&mut self, key: &[u8], record: &[u8], now: Ms) -> Result<(), Error> {
        match key {
            NODE => self.replay_node(record, now),
            _ => self.apply_to_entry(key, &decode(record)?, now),
        }
    }

    /// The key's share of a snapshot.
    pub fn key_op(&self, key: &[u8], cached: Cached) -> Op<'static> {
        Op::Key { column: self.usable_column(self.entry(key), cached), expires: None }
    }

    /// The key with its deltas and holds: what a primary and its replicas must agree on.
    pub fn counter_ops(&self, key: &[u8], cached: Cached) -> Vec<Op<'_>> {
        let owed = self.entry(key).into_iter().flat_map(owed);
        std::iter::once(self.key_op(key, cached)).chain(owed).collect()
    }

    /// The whole counter, for a format that has no place for anything but keys.
    pub fn export(&self, key: &[u8], cached: Cached) -> Vec<u8> {
        if self.imports.covers(key) {
            let key_op = std::iter::once(self.key_op(key, cached));
            return encode(&key_op.chain(self.imports.ops_of(key)).collect_vec());
        }
        let mut ops = self.counter_ops(key, cached);
        ops.extend(self.tokens.of(key).map(|(token, until)| Op::PutToken { token, until }));
        encode(&ops)
    }

    /// Exports a counter to a live node, whose copy of a delta may reach the ledger first. So the
    /// delta must stop growing, and a column value being read may or may not include it.
    pub fn dump(&mut self, key: &[u8], cached: Cached) -> Vec<u8> {
        if let Some(handle) = self.table.find(key) {
            let entry = &mut self.table[handle];
            if std::mem::replace(&mut entry.last_delta, Seal::Sealed) == Seal::Open {
                entry.void_values_in_flight();
            }
        }
        self.export(key, cached)
    }

    /// Takes over what a restored, renamed or moved key brought. `key` is its new name, or `None`
    /// outside database 0. Only a DUMP that arrives under its own name keeps its column value.
    pub fn arrive(&mut self, key: Option<&[u8]>, cell: &mut Cell, now: Ms) -> Result<(), Error> {
        let Cell::Arriving(arrival) = std::mem::replace(cell, Cell::Ready(Cached::default()))
        else {
            return Ok(());
        };
        let (origin, record) = *arrival;
        let ops = decode(&record)?;
        let column = column_in(&ops)?;

        // The deltas go to the counter that was dumped, whatever the key is called now.
        let merged = if self.imports.covers(&origin) {
            self.apply_to_entry(&origin, &ops, now)?;
            let theirs =
                if self.clashes_with_import(&origin) { Trust::Void } else { Trust::Inherited };
            Merged { theirs, ours: Trust::Fresh }
        } else {
            self.adopt(&origin, ops, now)?
        };

        let replaces_our_key = key == Some(&*origin);
        if replaces_our_key && merged.theirs != Trust::Void {
            *cell = Cell::Ready(Cached::new(column, self.swaps));
        }
        if !replaces_our_key && merged.ours == Trust::Void {
            self.wakeups.push(Wakeup::Outdated(origin.as_slice().into()));
        }
        if let Some(handle) = self.table.find(&origin) {
            let trust = &mut self.table[handle].key_trust;
            *trust = if replaces_our_key { Trust::Fresh } else { merged.ours.min(*trust) };
        }
        Ok(())
    }

    /// Merges another node's copy of a counter into this node's. A delta that is here already keeps
    /// its amount, as it was sealed when it was copied.
    pub(super) fn adopt(&mut self, key: &[u8], mut ops: Vec<Op>, now: Ms) -> Result<Merged, Error> {
        let known = self
            .entry(key)
            .map_or(Vec::new(), |e| e.deltas.iter().map(|d| d.id).sorted().collect());
        let is_known =
            |op: &Op| matches!(op, Op::PutDelta(delta) if known.binary_search(&delta.id).is_ok());
        let knew_all_deltas = ops.iter().filter(|op| is_known(op)).count() == known.len();
        ops.retain(|op| !is_known(op));
        self.apply_to_entry(key, &ops, now)?;
        if let Some(handle) = self.table.find(key) {
            let entry = &mut self.table[handle];
            entry.void_values_in_flight();
            entry.last_delta = Seal::Sealed;
        }
        let brought_deltas = ops.iter().any(|op| matches!(op, Op::PutDelta(_)));
        Ok(Merged {
            theirs: if knew_all_deltas { Trust::Inherited } else { Trust::Void },
            ours: if brought_deltas { Trust::Void } else { Trust::Fresh },
        })
    }
}

/// What a merge of two copies of a counter does to their column values. A value is void if the
/// other copy adds a delta, because that delta may have been flushed into the value already.
pub(super) struct Merged {
    /// The value that came with the other node's copy.
    theirs: Trust,
    /// The value in this node's key.
    ours: Trust,
}
