//! This module applies changes to counters (`Op`s), and publishes them to replicas and the AOF. The
//! same code applies them on a primary, on a replica and while Redis loads its data.

use std::collections::BTreeSet;

use smallvec::SmallVec;

use crate::state::containers::tokens::Owner;
use crate::state::counter::entry::{Entry, Flush, Seal};
use crate::state::formats::record::encode_in;
use crate::state::{
    Cached, ColumnState, Handle, MarkedDelta, Ms, Op, Result, State, Store, Trust, decode, model_of,
};

/// The operations (`Op`s) that make up one change to a counter. There are rarely more than three.
pub(crate) type Ops<'a> = SmallVec<[Op<'a>; 3]>;

/// The buffer in which changes are encoded is kept for reuse only up to this size, in bytes.
const KEPT_RECORD: usize = 1_024;
/// Up to this many operations in one change, it is quicker to scan the counter's deltas for each
/// operation than to build a set of the deltas' ids.
const FEW_OPS: usize = 64;

impl State {
    /// Applies a change to a counter on a primary, and sends it to the replicas and the AOF. If
    /// `column` is given, it is cached in the counter's key, which is created if need be. The key
    /// then gets a TTL, unless the counter has pending deltas or holds (notices of an SQL write).
    pub(crate) fn commit(
        &mut self,
        key: &[u8],
        store: &mut impl Store,
        ops: Ops,
        column: Option<ColumnState>,
        now: Ms,
    ) -> Result {
        self.commit_to(self.table.find(key), key, store, ops, column, now).map(drop)
    }

    /// Applies and replicates a change as [`commit`](Self::commit) does, for a caller that has
    /// already looked up the counter's entry in module memory. Returns the entry after the change,
    /// if the counter still has one.
    pub(crate) fn commit_to(
        &mut self,
        entry: Option<Handle>,
        key: &[u8],
        store: &mut impl Store,
        mut ops: Ops,
        column: Option<ColumnState>,
        now: Ms,
    ) -> Result<Option<Handle>> {
        let entry = self.apply_to(entry, key, &ops, now)?;
        if let Some(column) = column {
            let handlers = entry.map_or(0, |handle| self.table[handle].handlers());
            let expires = (handlers == 0).then(|| now + self.ttl_ms(key, column));
            self.apply_to_key(entry, key, store, column, expires);
            ops.push(Op::Key { column, expires });
        }
        if !ops.is_empty() {
            let record = encode_in(std::mem::take(&mut self.record), &ops);
            store.publish(&record);
            if record.capacity() <= KEPT_RECORD {
                self.record = record;
            }
        }
        Ok(entry)
    }

    /// Applies an encoded change to a counter. The change comes from the primary, from the AOF, or
    /// from a node whose cluster slot this node is importing.
    pub fn replay(&mut self, key: &[u8], store: &mut impl Store, record: &[u8], now: Ms) -> Result {
        // A key that was renamed to an invalid counter name stays cold. The replayed change is
        // ignored: if an older release wrote it, it may contain another counter's tokens.
        if model_of(key).is_err() {
            store.put(Cached::default());
            return Ok(());
        }
        let ops = decode(record)?;
        self.note_replayed_expiry(key, &ops);
        let entry = self.apply_to(self.table.find(key), key, &ops, now)?;
        for op in ops {
            if let Op::Key { column, expires } = op {
                self.apply_to_key(entry, key, store, column, expires);
            }
        }
        Ok(())
    }

    pub(crate) fn apply_to_entry(&mut self, key: &[u8], ops: &[Op], now: Ms) -> Result {
        self.apply_to(self.table.find(key), key, ops, now).map(drop)
    }

    /// Applies changes to the part of a counter that is in module memory: its entry and its `ID`
    /// tokens. `entry` is the counter's entry before the changes. Returns the entry after them.
    fn apply_to(
        &mut self,
        entry: Option<Handle>,
        key: &[u8],
        ops: &[Op],
        now: Ms,
    ) -> Result<Option<Handle>> {
        if ops.iter().any(|op| matches!(op, Op::DropHold(_))) {
            self.changes.note_gone_cold(key, now);
        }
        // Tokens are stored at once, even while the counter's slot is being imported. If the import
        // fails they do no harm, because the exporting node did count their increments.
        if ops.iter().any(Op::brings_tokens) {
            model_of(key)?;
            let owner = Owner::of(key);
            let bringing = ops.iter().filter(|op| op.brings_tokens());
            bringing.for_each(|op| self.tokens.apply(owner, op, now));
        }
        if self.imports.covers(key) {
            model_of(key)?;
            self.imports.stage(key, ops);
            // During an import, changes come from the exporting node, and are only set aside above.
            // The one exception is the expiry of a hold (a notice of an SQL write) that this node
            // has had since before the import. That hold is removed here.
            if let Some(handle) = entry {
                self.edit(handle, |entry| drop_holds(entry, ops));
            }
            return Ok(self.table.find(key));
        }
        if ops.iter().all(|op| matches!(op, Op::Key { .. }) || op.brings_tokens()) {
            return Ok(entry);
        }
        let latest = self.next_mark(now);
        let handle = entry.map_or_else(|| self.add_entry(key, now), Ok)?;
        self.edit(handle, |entry| {
            apply_all(entry, ops, latest);
            drop_holds(entry, ops);
        });
        Ok(self.table.get(handle).map(|_| handle))
    }

    /// Returns whether this node is importing the counter's slot, and also has deltas of its own
    /// for that counter. The imported column value may or may not include those deltas, so that
    /// value cannot be used.
    pub(crate) fn clashes_with_import(&self, key: &[u8]) -> bool {
        self.imports.covers(key) && self.entry(key).is_some_and(|entry| !entry.deltas.is_empty())
    }

    fn apply_to_key(
        &mut self,
        entry: Option<Handle>,
        key: &[u8],
        store: &mut impl Store,
        column: ColumnState,
        at: Option<Ms>,
    ) {
        let column = if self.clashes_with_import(key) { ColumnState::Cold } else { column };
        let existing = store.cached();
        let mut cached = existing
            .filter(|cached| !self.was_swapped_out(*cached))
            .unwrap_or(Cached::new(column, self.swaps));
        cached.set(column);
        store.put(cached);
        store.expire_at(at);
        if let Some(handle) = entry {
            let entry = &mut self.table[handle];
            entry.key_trust = Trust::Fresh;
            // While the key was absent, its slot may have been on another node that flushed more
            // deltas. The value that a running flush has read here may therefore be outdated.
            if existing.is_none() && self.settings.in_cluster {
                entry.void_flushed_value();
            }
        }
    }

    fn ttl_ms(&mut self, key: &[u8], column: ColumnState) -> Ms {
        let ttl = match column {
            ColumnState::Missing => self.settings.missing_ttl_ms,
            // The TTL is shortened by a random amount, so that counters that were flushed together
            // do not expire together.
            _ => self.settings.ttl_ms - self.random.i64(0..=self.settings.ttl_ms / 10),
        };
        // When a slot moves to another node, a counter's `ID` tokens move only with its key. So a
        // key that has tokens must live for at least `counter.token-window-ms`, the time for which
        // a token is remembered.
        let window = self.settings.token_window_ms;
        if ttl < window && self.tokens.has_any(Owner::of(key)) { window } else { ttl }
    }
}

/// Changes this node's own notes in a counter's key, such as the time of the last load. The change
/// is not replicated.
pub(crate) fn annotate(store: &mut impl Store, change: impl FnOnce(&mut Cached)) {
    if let Some(mut cached) = store.cached() {
        change(&mut cached);
        store.put(cached);
    }
}

/// Applies changes to a counter's entry, except for `DropHold`, which `drop_holds` applies. The
/// mark (creation time) of a new delta is capped at `latest`.
fn apply_all(entry: &mut Entry, ops: &[Op], latest: u64) {
    // When there are many ops, a set of the existing delta ids is built. That saves a scan of all
    // deltas for each new delta.
    let mut known: Option<BTreeSet<_>> =
        (ops.len() > FEW_OPS).then(|| entry.deltas.iter().map(|delta| delta.id).collect());
    for op in ops {
        match *op {
            Op::PutDelta(delta) => {
                entry.last_delta = Seal::Sealed;
                let is_new = known.as_mut().is_some_and(|known| known.insert(delta.id));
                if !is_new && let Some(old) = entry.deltas.iter_mut().rfind(|d| d.id == delta.id) {
                    old.amount = delta.amount;
                } else {
                    // The delta's mark (creation time) may come from a node whose clock ran ahead.
                    // It is capped, because `DRAIN UPTO` skips deltas newer than a given time.
                    entry.deltas.push(MarkedDelta { mark: delta.mark.min(latest), ..delta });
                }
            }
            Op::DropDelta(id) => {
                entry.deltas.retain(|delta| delta.id != id);
                // A running flush or load relies on the list of deltas that the counter had when it
                // began. With one delta gone, the end of the flush would drop the wrong deltas, and
                // the load would subtract the wrong ones. So neither result is used.
                if let Flush::Leased { .. } = entry.flush {
                    entry.flush = Flush::Idle;
                }
                entry.void_values_in_flight();
                if entry.stuck().is_some() {
                    entry.rare().stuck = None;
                }
            }
            Op::PutHold(hold) if !entry.holds().contains(&hold) => entry.rare().holds.push(hold),
            Op::PutHold(_) | Op::DropHold(_) => {}
            Op::Key { .. } | Op::PutToken { .. } | Op::PutTokens { .. } => {}
        }
    }
}

/// Removes the holds (notices of an SQL write) that the `DropHold` ops name. It takes a single
/// pass, because a thousand holds can expire together.
fn drop_holds(entry: &mut Entry, ops: &[Op]) {
    if !entry.holds().is_empty() {
        let token = |op: &Op| if let Op::DropHold(token) = op { Some(*token) } else { None };
        let dropped: BTreeSet<_> = ops.iter().filter_map(token).collect();
        entry.rare().holds.retain(|hold| !dropped.contains(&hold.token));
    }
}
