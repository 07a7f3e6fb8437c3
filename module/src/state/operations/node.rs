//! This module applies changes to the node as a whole. Such a change has no key, so it is
//! replicated as a [`NodeOp`].

use crate::state::formats::record::{NodeOp, decode_node, encode_node};
use crate::state::{Ms, Result, State};

impl State {
    /// Applies a change on a primary, and queues it for the replicas and the AOF.
    pub fn announce(&mut self, op: NodeOp, now: Ms) -> Result {
        self.announcements.push(encode_node(std::slice::from_ref(&op)));
        self.apply_to_node(op, now)
    }

    #[inline]
    pub fn has_announcements(&self) -> bool {
        !self.announcements.is_empty()
    }

    /// Returns the queued node records. The caller must publish them before any later change to a
    /// counter.
    pub fn take_announcements(&mut self) -> Vec<Vec<u8>> {
        std::mem::take(&mut self.announcements)
    }

    /// Applies a node record from the primary, the AOF or a snapshot.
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

    /// Returns one record with the node's bindings and running imports, or `None` if there are
    /// none.
    pub fn node_record(&self) -> Option<Vec<u8>> {
        let bindings =
            self.bindings.iter().map(|(model, b)| NodeOp::Bind(model.to_vec(), b.clone()));
        let ops: Vec<NodeOp> = bindings.chain(self.imports.node_op()).collect();
        (!ops.is_empty()).then(|| encode_node(&ops))
    }

    /// Queues the node's record again, for a rewritten AOF that may lack it. The bindings are
    /// included only in strict mode, which would refuse every increment without them. Otherwise an
    /// AOF with no counter in it must load without the module, because that is how the module is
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
