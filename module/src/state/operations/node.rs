//! This module applies changes to the node as a whole. Such a change has no key, so it is
//! replicated as a [`NodeOp`].

use crate::state::formats::record::{NodeOp, decode_node, encode_node};
use crate::state::{Ms, Result, State};

impl State {
    /// Applies a node-wide change on a primary, and queues it for the replicas and the AOF.
    pub fn announce(&mut self, op: NodeOp, now: Ms) -> Result {
        self.announcements.push(encode_node(std::slice::from_ref(&op)));
        self.apply_to_node(op, now)
    }

    #[inline]
    pub fn has_announcements(&self) -> bool {
        !self.announcements.is_empty()
    }

    /// Takes the encoded node-wide changes that are queued for the replicas and the AOF. The caller
    /// must send them before any later change to a counter.
    pub fn take_announcements(&mut self) -> Vec<Vec<u8>> {
        std::mem::take(&mut self.announcements)
    }

    /// Applies an encoded list of node-wide changes from the primary, the AOF or a snapshot.
    pub fn replay_node(&mut self, record: &[u8], now: Ms) -> Result {
        decode_node(record)?.into_iter().try_for_each(|op| self.apply_to_node(op, now))
    }

    pub fn apply_to_node(&mut self, op: NodeOp, now: Ms) -> Result {
        match op {
            NodeOp::BeginImport(slots) => self.imports.begin(slots),
            NodeOp::AdoptImport(slots) => self.adopt_import(&slots, now)?,
            NodeOp::DiscardImport(slots) => self.discard_import(&slots),
            NodeOp::Bind(model, binding) => _ = self.bindings.insert(model.into(), binding),
            NodeOp::Unbind(model) => _ = self.bindings.remove(&*model),
        }
        Ok(())
    }

    /// Encodes the node-wide state: the bindings (which database each model belongs to) and the
    /// running slot imports. Returns `None` if the node has neither.
    pub fn node_record(&self) -> Option<Vec<u8>> {
        let bindings =
            self.bindings.iter().map(|(model, b)| NodeOp::Bind(model.to_vec(), b.clone()));
        let ops: Vec<NodeOp> = bindings.chain(self.imports.node_op()).collect();
        (!ops.is_empty()).then(|| encode_node(&ops))
    }

    /// Queues the node-wide state for the AOF again, because a rewritten AOF may lack it.
    ///
    /// Running slot imports are always included. The bindings (each model's database and declared
    /// columns) are included only if `counter.strict` is on, which refuses every increment without
    /// them. With that setting off they are left out, so that an AOF without counters has no module
    /// command. Redis can then load that AOF without the module, which is how the module is
    /// removed.
    pub fn announce_again(&mut self) {
        let record = if self.settings.strict {
            self.node_record()
        } else {
            self.imports.node_op().map(|op| encode_node(&[op]))
        };
        self.announcements.extend(record);
    }
}
