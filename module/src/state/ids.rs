//! The numbers by which the parts of the state refer to each other. They are local to a node.

/// An entry's place in the table. Once the entry is dropped, another may get the same handle.
pub type Handle = u32;
pub type LeaseId = u32;
pub type ModelId = u32;
