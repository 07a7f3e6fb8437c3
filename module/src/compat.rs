//! This file has the code that exists only so that the module can run beside releases 0.1.0 and
//! 0.2.0.

use counter_protocol::key::Parts;

use crate::state::{LeaseRequest, Op};

/// The version of the module's command set, which `COUNTER.BACKLOG` reports in its `protocol`
/// field. A syncer reads it to learn which command options it may send. Release 0.1.0 of the module
/// reports no such field, and the syncer then assumes version 1.
pub const PROTOCOL: i64 = 4;

/// The length in bytes of the longest row id that a syncer of release 0.1.0 can read.
const SHORT_ID: usize = 191;

/// Returns whether the counters `key` and `other` may be in the same lease (a batch of counters
/// that is handed to a syncer).
///
/// A syncer of release 0.1.0 fails a whole lease if one row id in it is longer than `SHORT_ID`.
/// That release never names its database in a request. So if a request names no database, counters
/// with long ids are leased separately, where they cannot make the others fail.
pub fn may_share_lease(request: &LeaseRequest, key: &[u8], other: &[u8]) -> bool {
    let has_long_id = |key: &[u8]| {
        key.len() > SHORT_ID && Parts::split(key).is_some_and(|parts| parts.id.len() > SHORT_ID)
    };
    request.database.is_some() || has_long_id(key) == has_long_id(other)
}

/// Returns whether `ops`, a list of changes to a counter, can be written in version 1 of the
/// replication format, which every release can read. That version is used whenever possible, so
/// that a replica that runs an older release can follow this primary.
#[inline]
pub fn fits_first_version(ops: &[Op]) -> bool {
    !ops.iter().any(|op| matches!(op, Op::PutTokens { .. }))
}
