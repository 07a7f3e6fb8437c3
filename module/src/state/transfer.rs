//! Counters leaving and arriving: snapshots, AOF rewrites, DUMP and RESTORE.

use itertools::Itertools;

use super::entry::Entry;
use super::record::{MAX_DELTAS, MAX_HOLDS};
use super::{Cached, Cell, Column, Error, Ms, Op, State, decode, encode, model_of};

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
    pub fn decode(origin: Vec<u8>, record: Vec<u8>) -> Result<Self, Error> {
        let ops = decode(&record)?;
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
            && model_of(&origin).is_ok();
        if plausible { Ok(Self::Arriving(Box::new((origin, record)))) } else { Err(Error::Corrupt) }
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
    }

    /// Takes one record of a [`snapshot`](Self::snapshot).
    pub fn load(&mut self, key: &[u8], record: &[u8], now: Ms) -> Result<(), Error> {
        self.apply_to_entry(key, &decode(record)?, now)
    }

    /// The key's share of a snapshot.
    pub fn key_op(&self, key: &[u8], cached: Cached) -> Op<'static> {
        Op::Key { column: self.trusted(self.entry(key), cached), expires: None }
    }

    /// The key with its deltas and holds: what a primary and its replicas must agree on.
    pub fn counter_ops(&self, key: &[u8], cached: Cached) -> Vec<Op<'_>> {
        let owed = self.entry(key).into_iter().flat_map(owed);
        std::iter::once(self.key_op(key, cached)).chain(owed).collect()
    }

    /// The whole counter, for a format that has no place for anything but keys.
    pub fn export(&self, key: &[u8], cached: Cached) -> Vec<u8> {
        let mut ops = self.counter_ops(key, cached);
        ops.extend(self.tokens.of(key).map(|(token, until)| Op::PutToken { token, until }));
        encode(&ops)
    }

    /// Exports a counter to a live node, whose copy of a delta may reach MySQL first. So the delta
    /// must stop growing, and a column value being read may or may not include it.
    pub fn dump(&mut self, key: &[u8], cached: Cached) -> Vec<u8> {
        if let Some(handle) = self.table.find(key) {
            let entry = &mut self.table[handle];
            if std::mem::take(&mut entry.open) {
                entry.taint();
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
        let mut ops = decode(&record)?;
        let column = column_in(&ops)?;

        let known = self
            .entry(&origin)
            .map_or(Vec::new(), |e| e.deltas.iter().map(|d| d.id).sorted().collect());
        // A sealed delta never changes, but an import that starts over brings its newer amount.
        let reimported = self.entry(&origin).is_some_and(|entry| entry.imported);

        let is_known =
            |op: &Op| matches!(op, Op::PutDelta(delta) if known.binary_search(&delta.id).is_ok());
        // A delta that stayed here but did not travel may have been flushed into the arriving
        // value.
        let agrees = ops.iter().filter(|op| is_known(op)).count() == known.len();
        ops.retain(|op| reimported || !is_known(op));
        let adopts = ops.iter().any(|op| matches!(op, Op::PutDelta(_)));
        self.apply_to_entry(&origin, &ops, now)?;

        let at_home = key == Some(&*origin);
        if let Some(handle) = self.table.find(&origin) {
            let entry = &mut self.table[handle];
            entry.taint();
            // A DUMP that a forked child made has sealed nothing here.
            entry.open = false;
            entry.distrusted = !at_home && (adopts || entry.distrusted);
        }
        if at_home && agrees {
            *cell = Cell::Ready(Cached::new(column, self.swaps));
        }
        Ok(())
    }
}
