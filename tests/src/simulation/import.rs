//! Atomic slot migration: the owner keeps counting while it forwards a row's changes.

use counter::state::{NodeOp, Slots};

use super::node::Effect;
use super::rows::row_with;
use super::world::World;
use crate::harness::slot_of;

/// The running import of one row's slot.
pub struct Import {
    /// One of the row's counters.
    pub counter: usize,
    /// How much of the owner's stream has been forwarded.
    forwarded: usize,
    /// The row's counters that have no key, so that their deltas, holds and tokens stay behind.
    keyless: Vec<usize>,
}

impl World<'_> {
    fn slots(&self, counter: usize) -> Slots {
        let slot = slot_of(&self.truths[counter].name);
        Slots::from_iter([slot..=slot])
    }

    /// Starts an import of the counter, or moves the running one on.
    pub fn step_import(&mut self, counter: usize, lossy: bool) {
        let Some(mut import) = self.import.take() else { return self.start_import(counter, lossy) };
        match self.random.u32(..8) {
            0 => {
                self.end_import(&import, Some(NodeOp::DiscardImport));
                self.note("import cancelled", import.counter);
            }
            1..3 => self.complete_import(import),
            _ => {
                let effects = self.random.usize(..6);
                self.forward(&mut import, effects);
                self.import = Some(import);
            }
        }
    }

    fn start_import(&mut self, counter: usize, lossy: bool) {
        let keyless: Vec<usize> = row_with(counter).filter(|at| self.lacks_key(*at)).collect();
        if !keyless.is_empty() && !lossy {
            return;
        }
        let from = self.truths[counter].owner;
        let forwarded = self.shards[from].primary.stream.len();
        // Redis sends RESTORE, and Valkey the commands of an AOF.
        let effect = if self.random.bool() { Effect::Restore } else { Effect::Apply };
        let slots = self.slots(counter);
        self.shards[1 - from].primary.announce(NodeOp::BeginImport(slots), self.now);
        for name in row_with(counter).map(|at| &self.truths[at].name) {
            let source = &self.shards[from].primary;
            if let Some(cached) = source.cached(name) {
                // A forked child writes this, so it seals nothing.
                let record = source.state.export(name, cached, self.now);
                self.shards[1 - from].primary.execute(effect(name.clone(), record), self.now);
            }
        }
        self.note("import started", (counter, &keyless));
        self.import = Some(Import { counter, forwarded, keyless });
    }

    fn forward(&mut self, import: &mut Import, effects: usize) {
        let from = self.truths[import.counter].owner;
        let unsent = self.shards[from].primary.stream[import.forwarded..].iter().take(effects);
        for effect in unsent.cloned().collect::<Vec<_>>() {
            import.forwarded += 1;
            if row_with(import.counter).any(|at| effect.concerns(&self.truths[at].name)) {
                self.shards[1 - from].primary.execute(effect, self.now);
            }
        }
    }

    fn complete_import(&mut self, mut import: Import) {
        self.forward(&mut import, usize::MAX);
        let slots = self.slots(import.counter);
        let from = self.truths[import.counter].owner;
        self.shards[1 - from].primary.announce(NodeOp::AdoptImport(slots), self.now);
        let source = &mut self.shards[from].primary;
        source.state.end_export();
        for at in row_with(import.counter) {
            source.execute(Effect::Delete(self.truths[at].name.clone()), self.now);
            self.truths[at].owner = 1 - from;
        }
        for at in import.keyless {
            (self.truths[at].disturbed, self.truths[at].tokens) = (true, Vec::new());
            self.exempt_row(at);
        }
        self.note("import completed", import.counter);
    }

    /// The servers' own cleaning up. `op` is what the importing node is told, if it is still there.
    fn end_import(&mut self, import: &Import, op: Option<fn(Slots) -> NodeOp>) {
        let (slots, truth) = (self.slots(import.counter), &self.truths[import.counter]);
        self.shards[truth.owner].primary.state.end_export();
        let target = &mut self.shards[1 - truth.owner].primary;
        if let Some(op) = op {
            target.announce(op(slots), self.now);
        }
        for at in row_with(import.counter) {
            target.execute(Effect::Delete(self.truths[at].name.clone()), self.now);
        }
    }

    /// The primary of a shard has been replaced or restarted.
    pub fn break_import(&mut self, shard: usize) {
        let Some(import) = self.import.take() else { return };
        if self.truths[import.counter].owner == shard {
            self.end_import(&import, Some(NodeOp::DiscardImport));
            self.note("exporter failed in mid-import", import.counter);
        } else {
            self.end_import(&import, None);
            self.note("importer failed in mid-import", import.counter);
        }
    }

    pub fn finish_import(&mut self) {
        if let Some(import) = self.import.take() {
            self.complete_import(import);
        }
    }
}
