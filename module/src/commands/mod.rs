//! This module contains the command handlers, and the checks that they share.

mod backlog;
pub(crate) mod catalog;
mod counters;
mod deadlines;
mod leases;
pub mod parse;
mod patterns;
mod reads;
mod replay;
pub(crate) mod waiting;

use crate::ffi::{self, Context, Key, Mode, Str};
use crate::state::{Cap, Error, Result, State, model_of};

fn in_database_zero(ctx: Context) -> Result {
    match ctx.database() {
        0 => Ok(()),
        _ => Err(Error::Invalid(
            "counters live in database 0: run SELECT 0, and keep environments apart by a key prefix, as in staging:{posts:1}:likes",
        )),
    }
}

/// Requires a primary, and database 0. A writable replica is refused too: no syncer drains a
/// replica, so its own deltas would be lost.
fn on_primary(ctx: Context) -> Result {
    in_database_zero(ctx)?;
    if ctx.flags().replica() { Err(Error::Replica) } else { Ok(()) }
}

/// Requires that a counter's key has a valid name, and is either absent or of the module's type.
fn check(name: &Str, key: &Key) -> Result {
    if key.is_foreign() { Err(Error::WrongType) } else { model_of(name.as_ref()).map(drop) }
}

fn open<'a>(ctx: Context<'a>, name: &'a Str, mode: Mode) -> Result<Key<'a>> {
    let key = Key::open(ctx, name, mode);
    check(name, &key)?;
    Ok(key)
}

fn within_batch(count: usize, limit: i64) -> Result {
    if count > limit as usize { Err(Cap::Batch.refusal(limit as usize)) } else { Ok(()) }
}

/// Checks the number of keys in an application's command against `counter.max-batch`, and records
/// it for the report of how close that limit is. A syncer's batches are not recorded, because a
/// syncer fills them to the limit on purpose.
fn admit_keys(state: &mut State, count: usize) -> Result {
    state.gauges.note_use(Cap::Batch, count.min(state.settings.max_batch as usize));
    within_batch(count, state.settings.max_batch)
}

/// Requires a primary that still takes applications' writes. After a failover, a syncer retires the
/// former primary, which then refuses them.
fn on_active_primary(state: &State, ctx: Context) -> Result {
    on_primary(ctx)?;
    state.require_not_retired(ffi::now())
}
