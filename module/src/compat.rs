//! This file has the code that exists only so that the module can run beside releases 0.1.0 and
//! 0.2.0.

use counter_protocol::key::Parts;

use crate::state::{LeaseRequest, Op};

/// The `protocol` field of `COUNTER.BACKLOG`, which tells a syncer what options it may send. A
/// module of release 0.1.0 has no such field, and counts as 1.
pub const PROTOCOL: i64 = 4;

/// The longest id that a syncer of release 0.1.0 can read.
const SHORT_ID: usize = 191;

/// Returns whether two counters may be in the same lease.
///
/// A syncer that names no database may be of release 0.1.0, which fails a whole lease if one id is
/// too long for it. So such a syncer gets long ids in leases of their own.
pub fn may_share_lease(request: &LeaseRequest, key: &[u8], other: &[u8]) -> bool {
    let has_long_id = |key: &[u8]| {
        key.len() > SHORT_ID && Parts::split(key).is_some_and(|parts| parts.id.len() > SHORT_ID)
    };
    request.database.is_some() || has_long_id(key) == has_long_id(other)
}

/// Returns whether every release can read these changes to a counter. If so, they are encoded in
/// format version 1, so that a replica of an older release can follow this primary.
#[inline]
pub fn fits_first_version(ops: &[Op]) -> bool {
    !ops.iter().any(|op| matches!(op, Op::PutTokens { .. }))
}
