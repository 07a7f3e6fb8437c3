//! The commands.

mod backlog;
pub(crate) mod catalog;
mod counters;
mod deadlines;
mod leases;
pub mod packed;
pub mod parse;
mod patterns;
mod reads;
mod replay;
pub(crate) mod waiting;

use crate::ffi::{Context, Key, Mode, Str};
use crate::state::{Error, model_of};

type Outcome = Result<(), Error>;

fn in_database_zero(ctx: Context) -> Outcome {
    match ctx.database() {
        0 => Ok(()),
        _ => Err(Error::Invalid(
            "counters live in database 0: run SELECT 0, and keep environments apart by a key prefix, as in staging:{posts:1}:likes",
        )),
    }
}

/// Refuses a writable replica too: nothing drains a replica, so its own deltas would be lost.
fn on_primary(ctx: Context) -> Outcome {
    in_database_zero(ctx)?;
    if ctx.flags().replica() { Err(Error::Replica) } else { Ok(()) }
}

/// A counter's key is well-formed, and absent or of our type.
fn check(name: &Str, key: &Key) -> Outcome {
    if key.is_foreign() { Err(Error::WrongType) } else { model_of(name.as_ref()).map(drop) }
}

fn open<'a>(ctx: Context<'a>, name: &'a Str, mode: Mode) -> Result<Key<'a>, Error> {
    let key = Key::open(ctx, name, mode);
    check(name, &key)?;
    Ok(key)
}

fn within_batch(count: usize, limit: i64) -> Outcome {
    if count as u64 > limit as u64 {
        return Err(Error::Limit {
            what: "the batch is too large",
            setting: "counter.max-batch",
            limit,
        });
    }
    Ok(())
}
