//! This module implements the commands that change counters.

use super::parse::Sign;
use super::replay::replayed;
use super::{admit_keys, in_database_zero, on_active_primary, on_primary, open, parse};
use crate::Module;
use crate::ffi::{self, Context, Key, Mode, RELEASE_EVENT, Str};
use crate::state::{Error, Hold, Result, Store};

pub fn incr(module: &mut Module, ctx: Context, args: &[Str]) -> Result {
    count(module, ctx, args, Sign::Plus)
}

pub fn decr(module: &mut Module, ctx: Context, args: &[Str]) -> Result {
    count(module, ctx, args, Sign::Minus)
}

#[inline]
fn count(module: &mut Module, ctx: Context, args: &[Str], sign: Sign) -> Result {
    let event = if sign == Sign::Minus { c"counter.decr" } else { c"counter.incr" };
    let request = parse::increment(&args[1..], sign)?;
    let name = args[0].as_ref();
    in_database_zero(ctx)?;
    // `locate_token` works out where the increment's `ID` token belongs in memory, and starts to
    // fetch that memory into the CPU's cache. It is called before the key is opened, so that the
    // fetch overlaps with that work.
    let located = request.token.and_then(|token| module.state.locate_token(name, token));
    let mut key = Key::open(ctx, &args[0], Mode::Write);

    // This is the fast path: it adds the increment to the counter's existing delta, if that delta
    // still accepts increments. Such a delta exists only on a primary and under a valid key, so
    // this path need not check the node's role or the key's name.
    let extended = key.cached().and_then(|cached| match located {
        Some(token) => module.state.extend_once(name, cached, &request, token, ffi::now()),
        None => module.state.extend(name, cached, &request),
    });
    let value = if let Some(value) = extended {
        ctx.replicate_verbatim();
        value
    } else {
        module.state.prefetch(name);
        let flags = ctx.flags();
        if flags.replayed() {
            replayed(flags, module.state.replay_extend(name, &request, ffi::now))?;
            ctx.replicate_verbatim();
            None
        } else if flags.replica() {
            return Err(Error::Replica);
        } else if key.is_foreign() {
            return Err(Error::WrongType);
        } else {
            let counted = module.state.increment(name, &mut key, &request, ffi::now())?;
            if counted.repeated {
                ctx.reply_value(counted.value);
                return Ok(());
            }
            counted.value
        }
    };
    key.notify(event);
    ctx.reply_value(value);
    Ok(())
}

pub fn set(module: &mut Module, ctx: Context, args: &[Str]) -> Result {
    on_primary(ctx)?;
    let request = parse::set(&args[1..])?;
    let mut key = open(ctx, &args[0], Mode::Write)?;
    let (previous, repeated) =
        module.state.set(args[0].as_ref(), &mut key, &request, ffi::now())?;
    if !repeated {
        key.notify(c"counter.set");
    }
    ctx.reply_value(previous);
    Ok(())
}

pub fn seed(module: &mut Module, ctx: Context, args: &[Str]) -> Result {
    on_active_primary(&module.state, ctx)?;
    let column = parse::integer(args[1].as_ref(), "value")?;
    let mut key = open(ctx, &args[0], Mode::Write)?;
    let value = module.state.seed(args[0].as_ref(), &mut key, column, ffi::now())?;
    key.notify_if_published(c"counter.seed");
    ctx.reply_value(value);
    Ok(())
}

pub fn invalidate(module: &mut Module, ctx: Context, names: &[Str]) -> Result {
    on_active_primary(&module.state, ctx)?;
    admit_keys(&mut module.state, names.len())?;
    for name in names {
        open(ctx, name, Mode::Inspect)?;
    }
    let mut forgotten = 0;
    for (position, name) in names.iter().enumerate() {
        let mut key = Key::open(ctx, name, Mode::Write);
        forgotten += i64::from(module.state.invalidate(name.as_ref(), &mut key, ffi::now())?);
        if position == 0 {
            key.publish_for_wait();
        }
        key.notify_if_published(c"counter.invalidate");
    }
    ctx.reply_integer(forgotten);
    Ok(())
}

pub fn hold(module: &mut Module, ctx: Context, args: &[Str]) -> Result {
    on_active_primary(&module.state, ctx)?;
    let now = ffi::now();
    let hold = Hold { token: ffi::random(), until: now + parse::hold_ms(args[1].as_ref())? };
    let mut key = open(ctx, &args[0], Mode::Write)?;
    module.state.hold(args[0].as_ref(), &mut key, hold, now)?;
    key.notify(c"counter.hold");
    ctx.reply_text(format!("{:032x}", hold.token));
    Ok(())
}

pub fn release(module: &mut Module, ctx: Context, args: &[Str]) -> Result {
    on_active_primary(&module.state, ctx)?;
    let mut key = open(ctx, &args[0], Mode::Write)?;
    let released = match parse::hold_token(args[1].as_ref()) {
        Some(token) => module.state.release(args[0].as_ref(), &mut key, token, ffi::now())?,
        None => false,
    };
    key.publish_for_wait();
    key.notify_if_published(RELEASE_EVENT);
    ctx.reply_integer(i64::from(released));
    Ok(())
}
