//! Atomic slot migration: the owner keeps counting while it forwards a counter's changes.

use counter::state::{NodeOp, Slots};

use super::node::Effect;
use super::world::World;
use crate::harness::slot_of;

pub struct Import {
    pub counter: usize,
    /// How much of the owner's stream has been forwarded.
    forwarded: usize,
    /// With no key to carry them, the owner's deltas, holds and tokens stay behind.
    lacks_key: bool,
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
        let (name, from) = (self.truths[counter].name.clone(), self.truths[counter].owner);
        let source = &self.shards[from].primary;
        // A forked child writes this, so it seals nothing.
        let record =
            source.cached(&name).map(|cached| source.state.export(&name, cached, self.now));
        if record.is_none() && !lossy {
            return;
        }
        let (forwarded, lacks_key) = (source.stream.len(), record.is_none());
        // Redis sends RESTORE, and Valkey the commands of an AOF.
        let effect = if self.random.bool() { Effect::Restore } else { Effect::Apply };
        let slots = self.slots(counter);
        let target = &mut self.shards[1 - from].primary;
        target.announce(NodeOp::BeginImport(slots), self.now);
        if let Some(record) = record {
            target.execute(effect(name, record), self.now);
        }
        self.import = Some(Import { counter, forwarded, lacks_key });
        self.note("import started", (counter, lacks_key));
    }

    fn forward(&mut self, import: &mut Import, effects: usize) {
        let (name, from) = (&self.truths[import.counter].name, self.truths[import.counter].owner);
        let unsent = self.shards[from].primary.stream[import.forwarded..].iter().take(effects);
        for effect in unsent.cloned().collect::<Vec<_>>() {
            import.forwarded += 1;
            if effect.concerns(name) {
                self.shards[1 - from].primary.execute(effect, self.now);
            }
        }
    }

    fn complete_import(&mut self, mut import: Import) {
        self.forward(&mut import, usize::MAX);
        let slots = self.slots(import.counter);
        let truth = &mut self.truths[import.counter];
        self.shards[1 - truth.owner].primary.announce(NodeOp::AdoptImport(slots), self.now);
        let source = &mut self.shards[truth.owner].primary;
        source.state.end_export();
        source.execute(Effect::Delete(truth.name.clone()), self.now);
        truth.owner = 1 - truth.owner;
        if import.lacks_key {
            (truth.disturbed, truth.tokens) = (true, Vec::new());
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
        target.execute(Effect::Delete(truth.name.clone()), self.now);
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
