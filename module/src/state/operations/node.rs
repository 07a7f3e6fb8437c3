//! Changes to the node as a whole. They have no key, so they travel as [`NodeOp`]s.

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

    /// The caller publishes these records, before any later change to a counter.
    pub fn take_announcements(&mut self) -> Vec<Vec<u8>> {
        std::mem::take(&mut self.announcements)
    }

    /// Applies a record from the primary, the AOF or a snapshot.
    pub fn replay_node(&mut self, record: &[u8], now: Ms) -> Result {
        decode_node(record)?.into_iter().try_for_each(|op| self.apply_to_node(op, now))
    }

    pub fn apply_to_node(&mut self, op: NodeOp, now: Ms) -> Result {
        match op {
            NodeOp::BeginImport(slots) => self.imports.begin(slots),
            NodeOp::AdoptImport(slots) => self.adopt_import(&slots, now)?,
            NodeOp::DiscardImport(slots) => self.discard_import(&slots),
            NodeOp::Bind(model, binding) => _ = self.bindings.insert(model.into(), binding),
        }
        Ok(())
    }

    /// All that earlier [`NodeOp`]s have left in force, if anything.
    pub fn node_record(&self) -> Option<Vec<u8>> {
        let bindings =
            self.bindings.iter().map(|(model, b)| NodeOp::Bind(model.to_vec(), b.clone()));
        let ops: Vec<NodeOp> = bindings.chain(self.imports.node_op()).collect();
        (!ops.is_empty()).then(|| encode_node(&ops))
    }

    /// Queues the node's record, for an AOF that may lack it. Only strict mode keeps the bindings,
    /// as it would refuse every increment without them. Otherwise an AOF with no counter in it must
    /// load without the module, as that is how the module is removed.
    pub fn announce_again(&mut self) {
        let record = if self.settings.strict {
            self.node_record()
        } else {
            self.imports.node_op().map(|op| encode_node(&[op]))
        };
        self.announcements.extend(record);
    }
}
