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

/// Fails unless this node is a primary and the client has selected database 0. Even a writable
/// replica is refused: no syncer flushes a replica, so increments made there would be lost.
fn on_primary(ctx: Context) -> Result {
    in_database_zero(ctx)?;
    if ctx.flags().replica() { Err(Error::Replica) } else { Ok(()) }
}

/// Fails if `name` is not a valid counter key, or if the key exists and is not of the module's data
/// type.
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

/// Fails if an application's command has more keys than the setting `counter.max-batch` allows.
/// Also records the number of keys, so that the module can report how close commands come to that
/// limit. A syncer's commands are not recorded, because a syncer fills them to the limit on
/// purpose.
fn admit_keys(state: &mut State, count: usize) -> Result {
    state.gauges.note_use(Cap::Batch, count.min(state.settings.max_batch as usize));
    within_batch(count, state.settings.max_batch)
}

/// Fails unless this node is a primary that still accepts applications' writes. After a failover,
/// the former primary may still act as a primary. A syncer then tells it to refuse those writes,
/// which is called retiring it.
fn on_active_primary(state: &State, ctx: Context) -> Result {
    on_primary(ctx)?;
    state.require_not_retired(ffi::now())
}
