//! Changes to the node as a whole. They have no key, so they travel as [`NodeOp`]s.

use super::record::{NodeOp, decode_node, encode_node};
use super::{Error, Ms, State};

impl State {
    /// Applies a change on a primary, and queues it for the replicas and the AOF.
    pub fn announce(&mut self, op: NodeOp, now: Ms) -> Result<(), Error> {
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
    pub fn replay_node(&mut self, record: &[u8], now: Ms) -> Result<(), Error> {
        decode_node(record)?.into_iter().try_for_each(|op| self.apply_to_node(op, now))
    }

    pub fn apply_to_node(&mut self, op: NodeOp, now: Ms) -> Result<(), Error> {
        match op {
            NodeOp::BeginImport(slots) => self.imports.begin(slots),
            NodeOp::AdoptImport(slots) => self.adopt_import(&slots, now)?,
            NodeOp::DiscardImport(slots) => self.discard_import(&slots),
        }
        Ok(())
    }

    /// All that earlier [`NodeOp`]s have left in force, if anything.
    pub fn node_record(&self) -> Option<Vec<u8>> {
        let ops: Vec<NodeOp> = self.imports.node_op().into_iter().collect();
        (!ops.is_empty()).then(|| encode_node(&ops))
    }

    /// Queues the [`node_record`](Self::node_record), for an AOF that may lack it.
    pub fn announce_again(&mut self) {
        self.announcements.extend(self.node_record());
    }
}
