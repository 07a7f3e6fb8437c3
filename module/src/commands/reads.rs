//! This module implements the commands that read counters.

use super::waiting::{Read, Shape};
use super::{admit_keys, in_database_zero, open};
use crate::Module;
use crate::ffi::{self, Context, DelayedInvalidation, Key, Mode, Str};
use crate::state::{ColumnState, Result, Store};

pub fn get(module: &mut Module, ctx: Context, names: &[Str]) -> Result {
    read_and_wait(module, ctx, names, Shape::Value)
}

pub fn mget(module: &mut Module, ctx: Context, names: &[Str]) -> Result {
    read_and_wait(module, ctx, names, Shape::Array)
}

pub fn peek(module: &mut Module, ctx: Context, names: &[Str]) -> Result {
    look(module, ctx, names, Shape::Array)?.0.reply(ctx);
    Ok(())
}

/// Reads the counters in `names` from Redis's cache, and requests a load for each whose cached
/// column is absent or out of date. Returns the values, and the positions in `names` of the
/// counters whose loads the reader should wait for.
fn look(
    module: &mut Module,
    ctx: Context,
    names: &[Str],
    shape: Shape,
) -> Result<(Read, Vec<usize>)> {
    in_database_zero(ctx)?;
    let state = &mut module.state;
    admit_keys(state, names.len())?;
    let now = ffi::now();
    let (mut read, mut wanting) = (Read::new(names.len(), shape), Vec::new());
    for (position, name) in names.iter().enumerate() {
        let key = Key::open(ctx, name, Mode::Read);
        let view = state.view(name.as_ref(), key.cached(), now);
        read.values.push(view.value());
        // The key is validated only if the counter needs a load. Otherwise the key has a cached
        // value, and values are only ever cached under valid keys.
        if view.needs_load() {
            super::check(name, &key)?;
            if !ctx.flags().replica() {
                // The request for a load fails if one of the module's limits is reached. A GET then
                // returns the error. An MGET or PEEK only adds the error to the statistics, so that
                // it can still return the values of its other keys.
                match state.request_load(name.as_ref(), &view, now) {
                    Err(full) if shape == Shape::Array => state.gauges.note_error(&full),
                    requested => requested?,
                }
                if state.is_worth_waiting(name.as_ref(), &view) {
                    wanting.push(position);
                }
            }
        }
    }
    Ok((read, wanting))
}

fn read_and_wait(module: &mut Module, ctx: Context, names: &[Str], shape: Shape) -> Result {
    let (mut read, wanting) = look(module, ctx, names, shape)?;
    if wanting.is_empty() || module.state.settings.load_timeout_ms == 0 {
        read.reply(ctx);
        return Ok(());
    }
    // A client with CLIENT TRACKING caches each reply until Redis sends it an invalidation. A load
    // causes an invalidation, and if the client is waiting for that load, the invalidation must be
    // delayed until after the reply. The module can do that only for a read of a single cold
    // counter. So in any other read, such a client does not wait. It gets the values that are
    // cached now, and an invalidation when the load arrives.
    let is_tracking = ctx.client_is_tracking();
    if !is_tracking || read.values.as_slice() == [None] {
        let now = ffi::now();
        let wanted = wanting.into_iter().map(|position| (position, names[position].as_ref()));
        let expected = wanted.filter(|(_, name)| module.state.expects_load(name, now));
        read.awaited = expected.map(|(position, name)| (position, name.into())).collect();
    }
    if read.awaited.is_empty() {
        read.reply(ctx);
    } else {
        read.delayed = is_tracking.then(|| DelayedInvalidation::new(ctx, names[0].as_ref()));
        module.waiting.block_reader(ctx, &mut module.state, read);
    }
    Ok(())
}

pub fn info(module: &mut Module, ctx: Context, args: &[Str]) -> Result {
    in_database_zero(ctx)?;
    let cached = open(ctx, &args[0], Mode::Inspect)?.cached();
    let counter = module.state.describe(args[0].as_ref(), cached, ffi::now());
    let (state, column) = match counter.view.column {
        ColumnState::Cold => ("cold", None),
        ColumnState::Missing => ("missing", None),
        ColumnState::Value(column) => ("loaded", Some(column)),
    };
    let is_fresh = !counter.view.needs_load();
    let fields = [
        ("value", counter.view.value()),
        ("column", column),
        ("pending", i64::try_from(counter.view.pending).ok()),
        ("dirty", Some(i64::from(!counter.deltas.is_empty()))),
        ("handlers", Some((counter.deltas.len() + counter.holds) as i64)),
        ("holds", Some(counter.holds as i64)),
        ("leased", Some(i64::from(counter.leased))),
        ("loaded_at", is_fresh.then_some(counter.loaded_at)),
    ];
    ctx.reply_map(fields.len() + 2);
    ctx.reply_texts(&[("state", state)]);
    ctx.reply_fields(&fields);
    ctx.reply_text("deltas");
    super::leases::reply_deltas(ctx, counter.deltas);
    Ok(())
}
