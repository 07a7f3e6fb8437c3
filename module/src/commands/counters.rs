//! The commands that applications send, and the effect that replicas get in their place.

use super::waiting::Readers;
use super::{Outcome, in_database_zero, on_primary, open, parse, within_batch};
use crate::Module;
use crate::ffi::{self, Context, Flags, Key, Mode, Str};
use crate::state::{Column, Error, Hold, Reader, Slot};

pub fn incr(module: &mut Module, ctx: Context, args: &[Str]) -> Outcome {
    count(module, ctx, args, false)
}

pub fn decr(module: &mut Module, ctx: Context, args: &[Str]) -> Outcome {
    count(module, ctx, args, true)
}

#[inline]
fn count(module: &mut Module, ctx: Context, args: &[Str], subtract: bool) -> Outcome {
    let event = if subtract { c"counter.decr" } else { c"counter.incr" };
    let request = parse::increment(&args[1..], subtract)?;
    let name = args[0].as_ref();
    in_database_zero(ctx)?;
    let mut key = Key::open(ctx, &args[0], Mode::Write);

    // Only a primary has open deltas, and only under valid keys, so this needs no other check.
    let cached = key.cached().filter(|_| request.is_plain());
    let value =
        if let Some(value) = cached.and_then(|c| module.state.extend(name, c, request.delta)) {
            ctx.replicate_verbatim();
            value
        } else {
            let flags = ctx.flags();
            if flags.replayed() {
                replayed(flags, module.state.replay_extend(name, request.delta))?;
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
    key.announce(event);
    ctx.reply_value(value);
    Ok(())
}

pub fn get(module: &mut Module, ctx: Context, args: &[Str]) -> Outcome {
    read(module, ctx, args, false, true)
}

pub fn mget(module: &mut Module, ctx: Context, args: &[Str]) -> Outcome {
    read(module, ctx, args, true, true)
}

pub fn peek(module: &mut Module, ctx: Context, args: &[Str]) -> Outcome {
    read(module, ctx, args, true, false)
}

fn read(module: &mut Module, ctx: Context, names: &[Str], array: bool, wait: bool) -> Outcome {
    in_database_zero(ctx)?;
    let state = &mut module.state;
    within_batch(names.len(), state.settings.max_batch)?;
    let now = ffi::now();
    let mut readers = Readers::new(names.len(), array);
    let mut cold = Vec::new();
    for (position, name) in names.iter().enumerate() {
        let key = Key::open(ctx, name, Mode::Read);
        let view = state.view(name.as_ref(), key.cached(), now);
        readers.values.push(view.value());
        // A value is only ever cached under a valid key, so a hit needs no validation.
        if view.needs_load() {
            super::check(name, &key)?;
            if !ctx.flags().replica() {
                // A page keeps its other values when there is no room for one more load.
                state
                    .request_load(name.as_ref(), &view, now)
                    .or_else(|full| if array { Ok(()) } else { Err(full) })?;
                cold.extend((view.column == Column::Cold).then_some(position));
            }
        }
    }

    let timeout_ms = state.settings.load_timeout_ms;
    if wait && !cold.is_empty() && timeout_ms > 0 && ctx.flags().may_block() {
        let client = module.waiting.next_client();
        for position in cold {
            let name = names[position].as_ref();
            if state.await_load(name, Reader { client, position }, now) {
                readers.awaited.insert(position, name.into());
            }
        }
        if !readers.awaited.is_empty() {
            module.waiting.block_reader(ctx, client, readers, timeout_ms);
            return Ok(());
        }
    }
    readers.reply(ctx);
    Ok(())
}

pub fn seed(module: &mut Module, ctx: Context, args: &[Str]) -> Outcome {
    on_primary(ctx)?;
    let column = parse::integer(args[1].as_ref(), "value")?;
    let mut key = open(ctx, &args[0], Mode::Write)?;
    let value = module.state.seed(args[0].as_ref(), &mut key, column, ffi::now())?;
    key.announce_if_published(c"counter.seed");
    ctx.reply_value(value);
    Ok(())
}

pub fn invalidate(module: &mut Module, ctx: Context, names: &[Str]) -> Outcome {
    on_primary(ctx)?;
    within_batch(names.len(), module.state.settings.max_batch)?;
    for name in names {
        open(ctx, name, Mode::Inspect)?;
    }
    let mut forgotten = 0;
    for name in names {
        let mut key = Key::open(ctx, name, Mode::Write);
        forgotten += i64::from(module.state.invalidate(name.as_ref(), &mut key, ffi::now())?);
        key.announce_if_published(c"counter.invalidate");
    }
    ctx.reply_integer(forgotten);
    Ok(())
}

pub fn hold(module: &mut Module, ctx: Context, args: &[Str]) -> Outcome {
    on_primary(ctx)?;
    let now = ffi::now();
    let hold = Hold { token: ffi::random(), until: now + parse::hold_ms(args[1].as_ref())? };
    let mut key = open(ctx, &args[0], Mode::Write)?;
    module.state.hold(args[0].as_ref(), &mut key, hold, now)?;
    key.announce(c"counter.hold");
    ctx.reply_text(format!("{:032x}", hold.token));
    Ok(())
}

pub fn release(module: &mut Module, ctx: Context, args: &[Str]) -> Outcome {
    on_primary(ctx)?;
    let mut key = open(ctx, &args[0], Mode::Write)?;
    let released = match parse::hold_token(args[1].as_ref()) {
        Some(token) => module.state.release(args[0].as_ref(), &mut key, token, ffi::now())?,
        None => false,
    };
    key.announce_if_published(c"counter.release");
    ctx.reply_integer(i64::from(released));
    Ok(())
}

pub fn info(module: &mut Module, ctx: Context, args: &[Str]) -> Outcome {
    in_database_zero(ctx)?;
    let cached = open(ctx, &args[0], Mode::Inspect)?.cached();
    let counter = module.state.describe(args[0].as_ref(), cached, ffi::now());
    let (state, column) = match counter.view.column {
        Column::Cold => ("cold", None),
        Column::Missing => ("missing", None),
        Column::Value(column) => ("loaded", Some(column)),
    };
    let fields = [
        ("value", counter.view.value()),
        ("column", column),
        ("pending", i64::try_from(counter.view.pending).ok()),
        ("dirty", Some(i64::from(!counter.deltas.is_empty()))),
        ("handlers", Some((counter.deltas.len() + counter.holds) as i64)),
        ("holds", Some(counter.holds as i64)),
        ("leased", Some(i64::from(counter.leased))),
        ("loaded_at", Some(counter.loaded_at).filter(|_| state != "cold" && !counter.view.stale)),
    ];
    ctx.reply_map(fields.len() + 2);
    ctx.reply_text("state");
    ctx.reply_text(state);
    ctx.reply_fields(&fields);
    ctx.reply_text("deltas");

    super::leases::reply_deltas(ctx, counter.deltas);
    Ok(())
}

pub fn apply(module: &mut Module, ctx: Context, args: &[Str]) -> Outcome {
    let flags = ctx.flags();
    // Not left to ACLs: an AOF is replayed as the default user.
    if !flags.replayed() {
        return Err(Error::Invalid("COUNTER.APPLY is accepted only from a primary or the AOF"));
    }
    let mut key = Key::open(ctx, &args[0], Mode::Write);
    if ctx.database() == 0 {
        let imported = !flags.replica() && !flags.loading();
        let applied =
            module.state.replay(args[0].as_ref(), &mut key, args[1].as_ref(), imported, ffi::now());
        replayed(flags, applied)?;
    } else {
        key.store(Default::default());
    }
    key.touch();
    ctx.replicate_verbatim();
    ctx.reply_ok();
    Ok(())
}

/// Redis ignores errors while it replays an AOF, and would start without these deltas.
fn replayed(flags: Flags, outcome: Outcome) -> Outcome {
    if let (Err(error), true) = (&outcome, flags.loading()) {
        ffi::refuse_to_start(&format!("cannot replay the AOF: {error}"));
    }
    outcome
}
