//! This module has the facts about deadlines (the times at which rows expire) that the Redis module
//! and the syncer both rely on.

/// The length of a day in seconds. Redis keeps a model's deadlines in one sorted set per UTC day.
pub const DAY: i64 = 86_400;

/// The latest time that `COUNTER.DEADLINE` accepts, 9999-01-01, in Unix seconds. This limit catches
/// a time that was given in milliseconds by mistake, because such a number is far larger. The
/// syncer treats a row with a later deadline as having none.
pub const LAST_SECOND: i64 = 253_370_764_800;
