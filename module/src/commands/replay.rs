//! This module implements `COUNTER.APPLY` and `COUNTER.APPLYNODE`, which carry a primary's changes
//! to replicas, to the AOF, and to nodes that import its slots.

use crate::Module;
use crate::ffi::{self, Context, Flags, Key, Mode, Str};
use crate::state::{Error, Result, Store};

/// Fails unless the command comes from a primary or from the AOF, rather than from a client. An ACL
/// rule could not enforce this: Redis replays the AOF as the default user, so denying the command
/// to that user would also break the replay.
fn from_a_server(ctx: Context) -> Result<Flags> {
    let (flags, refusal) = (ctx.flags(), "this command is accepted only from a primary or the AOF");
    if flags.replayed() { Ok(flags) } else { Err(Error::Invalid(refusal)) }
}

pub fn apply(module: &mut Module, ctx: Context, args: &[Str]) -> Result {
    let flags = from_a_server(ctx)?;
    let mut key = Key::open(ctx, &args[0], Mode::Write);
    if ctx.database() == 0 {
        let applied = module.state.replay(args[0].as_ref(), &mut key, args[1].as_ref(), ffi::now());
        replayed(flags, applied)?;
    } else {
        key.put(Default::default());
    }
    key.touch();
    ctx.replicate_verbatim();
    ctx.reply_ok();
    Ok(())
}

pub fn apply_node(module: &mut Module, ctx: Context, args: &[Str]) -> Result {
    replayed(from_a_server(ctx)?, module.state.replay_node(args[0].as_ref(), ffi::now()))?;
    ctx.replicate_verbatim();
    ctx.reply_ok();
    Ok(())
}

/// Returns `outcome`, the result of applying a change that came from a primary or from the AOF. If
/// the change failed while Redis is loading the AOF, this stops the server instead. Redis itself
/// would ignore the error, and start up without the deltas in that change.
pub(super) fn replayed(flags: Flags, outcome: Result) -> Result {
    if flags.loading()
        && let Err(error) = &outcome
    {
        ffi::refuse_to_start(&format!("cannot replay the AOF: {error}"));
    }
    outcome
}
