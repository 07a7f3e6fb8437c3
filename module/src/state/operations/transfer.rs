//! This module saves and restores counters, for snapshots, AOF rewrites, DUMP and RESTORE.

use std::collections::BTreeSet;

use itertools::{Itertools, izip};

use crate::state::containers::tokens::Owner;
use crate::state::counter::entry::{Entry, Seal};
use crate::state::formats::record::{MAX_DELTAS, MAX_HOLDS, decode_payload};
use crate::state::formats::tokens::PackedTokens;
use crate::state::{
    Cached, Cap, Cell, ColumnState, Error, Ms, Op, Result, State, Trust, Wakeup, decode, encode,
    model_of,
};

/// The name under which a snapshot stores the node's own record, which says what database each
/// model belongs to and which cluster slots are being imported. No counter's key has this name.
const NODE: &[u8] = b"node";
/// The first byte of the name under which a snapshot stores a counter's `ID` tokens. The rest of
/// the name is the [`Owner`], a hash of the counter's key. No counter's key starts with this byte.
const TOKENS: u8 = 1;
/// The factor by which a RESTORE may exceed the usual limits on one counter's deltas and holds
/// (notices that an application is writing the column with SQL). The extra room is needed because a
/// counter that returns to a node is merged with the deltas and holds that stayed on that node.
const MERGED: usize = 2;

/// Returns the ops (replicable changes) that recreate a counter's pending deltas and its holds. A
/// hold is an application's notice that it is writing the column with SQL.
fn owed(entry: &Entry) -> impl Iterator<Item = Op<'static>> {
    let deltas = entry.deltas.iter().copied().map(Op::PutDelta);
    deltas.chain(entry.holds().iter().copied().map(Op::PutHold))
}

fn column_in(ops: &[Op]) -> Result<ColumnState> {
    match ops.first() {
        Some(Op::Key { column, .. }) => Ok(*column),
        _ => Err(Error::Corrupt),
    }
}

impl Cell {
    /// Decodes the stored value of a counter's Redis key. This has no side effect, because Redis
    /// may still discard the value. `origin` is the name of the key that a DUMP was taken from. It
    /// is empty if `record` contains only the cached column value.
    pub fn decode(origin: &[u8], record: &[u8]) -> Result<Self> {
        let ops = decode_payload(record)?;
        let column = column_in(&ops)?;
        if origin.is_empty() {
            let ready = Self::Ready(Cached::new(column, 0));
            return if ops.len() == 1 { Ok(ready) } else { Err(Error::Corrupt) };
        }
        let deltas = ops.iter().filter(|op| matches!(op, Op::PutDelta(_))).count();
        let holds = ops.iter().filter(|op| matches!(op, Op::PutHold(_))).count();
        let tokens = ops.iter().filter(|op| op.brings_tokens()).count();
        let plausible = 1 + deltas + holds + tokens == ops.len()
            && deltas <= MERGED * MAX_DELTAS
            && holds <= MERGED * MAX_HOLDS
            && model_of(origin).is_ok();
        if !plausible {
            return Err(Error::Corrupt);
        }
        Ok(Self::Arriving(Box::new((origin.to_vec(), record.to_vec()))))
    }
}

impl State {
    /// Produces the data that an RDB snapshot needs besides the Redis keys, such as pending deltas
    /// and `ID` tokens. Calls `save` once per record, with the record's name and its bytes.
    pub fn snapshot(&self, now: Ms, mut save: impl FnMut(&[u8], &[u8])) {
        for entry in self.table.iter().filter(|entry| entry.handlers() > 0) {
            save(&entry.key, &encode(&owed(entry).collect_vec()));
        }
        for (owner, tokens) in self.tokens.all(now) {
            save(&[&[TOKENS], owner].concat(), &encode(&[tokens.op()]));
        }
        // The node's record lists the cluster slots that are being imported. Once a node has loaded
        // it, any further counter in those slots is set aside as part of the import, and is not
        // flushed. So the node's own counters must be saved before this record.
        if let Some(record) = self.node_record() {
            save(NODE, &record);
        }
        for key in self.imports.keys() {
            save(key, &encode(&self.imports.ops_of(key).collect_vec()));
        }
    }

    /// Applies one record of a [`snapshot`](Self::snapshot).
    pub fn replay_snapshot(&mut self, key: &[u8], record: &[u8], now: Ms) -> Result {
        match key {
            NODE => self.replay_node(record, now),
            [TOKENS, owner @ ..] => {
                let owner = Owner(owner.try_into().map_err(|_| Error::Corrupt)?);
                decode(record)?.iter().for_each(|op| self.tokens.apply(owner, op, now));
                Ok(())
            }
            _ => self.apply_to_entry(key, &decode(record)?, now),
        }
    }

    /// Returns the op (a replicable change) that stores a counter's cached column value in its key.
    pub fn key_op(&self, key: &[u8], cached: Cached) -> Op<'static> {
        Op::Key { column: self.usable_column(self.entry(key), cached), expires: None }
    }

    /// Returns the ops (replicable changes) that recreate a counter's cached value, its deltas and
    /// its holds (notices that an application is writing the column with SQL). A primary and its
    /// replicas must return the same ops.
    pub fn counter_ops(&self, key: &[u8], cached: Cached) -> Vec<Op<'_>> {
        let owed = self.entry(key).into_iter().flat_map(owed);
        std::iter::once(self.key_op(key, cached)).chain(owed).collect()
    }

    /// Encodes the whole counter as one record, including its deltas and `ID` tokens. This is for
    /// formats that can store only Redis keys, such as a DUMP payload or a plain AOF.
    pub fn export(&self, key: &[u8], cached: Cached, now: Ms) -> Vec<u8> {
        let tokens = self.tokens.of(Owner::of(key), now).collect_vec();
        let mut ops = if self.imports.covers(key) {
            std::iter::once(self.key_op(key, cached)).chain(self.imports.ops_of(key)).collect()
        } else {
            self.counter_ops(key, cached)
        };
        ops.extend(tokens.iter().map(PackedTokens::op));
        encode(&ops)
    }

    /// Encodes a counter for DUMP, which copies its deltas to another node.
    ///
    /// That node may flush a copied delta first, and the ledger then skips this node's copy. So the
    /// newest delta is sealed: later increments go into a new delta. Column values that syncers are
    /// reading now are discarded too, because they may miss that node's flush.
    pub fn dump(&mut self, key: &[u8], cached: Cached, now: Ms) -> Vec<u8> {
        if let Some(handle) = self.table.find(key) {
            let entry = &mut self.table[handle];
            if std::mem::replace(&mut entry.last_delta, Seal::Sealed) == Seal::Open {
                entry.void_values_in_flight();
            }
        }
        self.export(key, cached, now)
    }

    /// Refuses a client's RESTORE if its payload would exceed one of the module's limits, such as
    /// the number of dirty counters. Payloads from a primary, the AOF or an atomic slot migration
    /// cannot be refused, so they are not checked.
    pub fn admit(&mut self, cell: &Cell, now: Ms) -> Result {
        let Cell::Arriving(arrival) = cell else { return Ok(()) };
        let (key, record) = &**arrival;
        if self.imports.covers(key) {
            return Ok(());
        }
        let ops = decode(record)?;
        let admitted =
            self.admit_owed(key, &ops, now).and_then(|()| self.admit_tokens(key, &ops, now));
        admitted.inspect_err(|refusal| self.gauges.note_error(refusal))
    }

    fn admit_owed(&mut self, key: &[u8], ops: &[Op], now: Ms) -> Result {
        let known = self.entry(key).into_iter().flat_map(owed).collect_vec();
        let count = |ops: &[&[Op]]| {
            let (mut deltas, mut holds) = (BTreeSet::new(), BTreeSet::new());
            for op in ops.iter().copied().flatten() {
                match op {
                    Op::PutDelta(delta) => _ = deltas.insert(delta.id),
                    Op::PutHold(hold) => _ = holds.insert((hold.token, hold.until)),
                    _ => {}
                }
            }
            [deltas.len(), holds.len()]
        };
        let caps = [
            (Cap::CounterDeltas, Cap::Dirty, self.dirty),
            (Cap::CounterHolds, Cap::Holds, self.holds.len()),
        ];
        for (before, after, (own, all, counters)) in
            izip!(count(&[&known]), count(&[&known, ops]), caps)
        {
            let most = MERGED * own.limit(&self.settings);
            if after > before.max(most) {
                return Err(own.refusal(most));
            }
            if before == 0 && after > 0 {
                self.room(all, counters)?;
                self.admit_model(model_of(key)?, now)?;
            }
        }
        Ok(())
    }

    fn admit_tokens(&mut self, key: &[u8], ops: &[Op], now: Ms) -> Result {
        let (owner, all) = (Owner::of(key), self.tokens.count(now));
        let own = self.tokens.count_of(owner, 0, now);
        for (cap, used) in [(Cap::Tokens, all), (Cap::CounterTokens, own)] {
            // If the counter has no `ID` tokens on this node, the RESTORE may exceed the limit on
            // tokens per counter, because the sending node may have a higher limit. The counter
            // then accepts no new tokens until some expire.
            if cap == Cap::CounterTokens && own == 0 {
                continue;
            }
            let limit = cap.limit(&self.settings);
            if self.tokens.exceed(owner, ops, limit.saturating_sub(used), now) {
                return Err(cap.refusal(limit));
            }
        }
        Ok(())
    }

    /// Merges the counter data of a restored, renamed or moved Redis key into this node's state.
    /// `key` is the key's new name, or `None` if the key is outside Redis database 0. The cached
    /// column value is kept only if a DUMP is restored under the name that it was taken from.
    pub fn arrive(&mut self, key: Option<&[u8]>, cell: &mut Cell, now: Ms) -> Result {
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

    /// Merges another node's copy of a counter into this node's copy. A delta that both copies have
    /// keeps this node's amount, because a delta stops growing once it has been copied.
    pub(crate) fn adopt(&mut self, key: &[u8], mut ops: Vec<Op>, now: Ms) -> Result<Merged> {
        let deltas = self.entry(key).map_or(&[][..], |entry| &entry.deltas);
        let known = deltas.iter().map(|delta| delta.id).sorted().collect_vec();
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

/// How far each cached column value can be trusted after two copies of a counter are merged.
///
/// One copy's value is unusable (`Trust::Void`) if the other copy has a delta that the first lacks.
/// That delta may already have been flushed, so nobody knows whether the value includes it.
pub(crate) struct Merged {
    /// How far the cached column value that came from the other node can be trusted.
    theirs: Trust,
    /// How far the cached column value in this node's own Redis key can be trusted.
    ours: Trust,
}
