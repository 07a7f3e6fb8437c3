//! This module implements the commands with which a syncer takes and returns leases. A lease is a
//! syncer's temporary right to flush or load a batch of counters.

use counter_protocol::packed;

use super::patterns::Patterns;
use super::{on_primary, open, parse, within_batch};
use crate::Module;
use crate::ffi::{self, Access, Context, Key, Mode, OwnedStr, Str};
use crate::state::{
    Answer, Bind, Delivery, DeltaId, Error, LeaseKind, LeaseRequest, MarkedDelta, PREFETCHED,
    Permits, Result, Selection, State, Store, model_of,
};

/// Fails unless this node is a primary, and the command runs outside MULTI and scripts. A syncer's
/// command may open keys of any cluster slot without declaring them. Inside MULTI or a script,
/// Redis would look for all those keys in the slot of the transaction or script.
fn standing_alone(ctx: Context) -> Result {
    on_primary(ctx)?;
    if ctx.flags().nested() {
        return Err(Error::Invalid("this command is not allowed inside MULTI or a script"));
    }
    Ok(())
}

pub fn drain(module: &mut Module, ctx: Context, args: &[Str]) -> Result {
    // `COUNTER.DRAIN` normally hands out counters to flush, but has two other forms. RETIRE makes a
    // former primary refuse applications' writes, and BIND assigns a model to a database. They are
    // not separate commands, so that the syncer's user needs no extra ACL rules.
    if let Some((ms, history)) = parse::retirement(args)? {
        standing_alone(ctx)?;
        // `history` is the replication id that the syncer saw when it decided that this node is a
        // former primary. If the node's id differs now, the node has been restarted or promoted
        // since then, and must not be made to refuse writes.
        if ctx.history().own != history {
            return Err(Error::Invalid("HISTORY is not this node's replication id"));
        }
        module.state.retire(ms, ffi::now());
        ctx.reply_ok();
        return Ok(());
    }
    let Some(bind) = parse::binding(args)? else {
        return lease(module, ctx, args, LeaseKind::Flush);
    };
    standing_alone(ctx)?;
    let mut patterns = Patterns::of(ctx, Access::Write);
    // The user's ACL key patterns must allow some column of the model that the request lists. BIND
    // NONE, which frees the model from its database, need not list any columns. So it is also
    // accepted if the patterns allow a column that an earlier BIND has recorded.
    if bind.how != Bind::None || !patterns.model(&module.state, bind.model) {
        patterns.require_model(bind.model, &bind.columns)?;
    }
    module.state.bind(&bind, ffi::now())?;
    ctx.reply_ok();
    Ok(())
}

pub fn load(module: &mut Module, ctx: Context, args: &[Str]) -> Result {
    lease(module, ctx, args, LeaseKind::Load)
}

fn lease(module: &mut Module, ctx: Context, args: &[Str], kind: LeaseKind) -> Result {
    standing_alone(ctx)?;
    let (mut request, block_ms) = parse::lease(args, kind, module.state.settings.max_batch)?;
    if kind == LeaseKind::Flush {
        if module.lifecycle.is_rejoining(ffi::now(), || cluster_is_up(ctx)) {
            return Err(Error::Rejoining);
        }
        if request.lessee.is_empty() {
            request.lessee = ctx.client_address().as_bytes().into();
        }
    }
    if !grant(&mut module.state, ctx, &request)? {
        match block_ms {
            Some(block_ms) => module.waiting.block_syncer(ctx, request, block_ms),
            None => ctx.reply_value(None),
        }
    }
    Ok(())
}

/// Returns whether this node sees its cluster as up. A primary that has just started reports the
/// cluster as down until it has heard from the other nodes.
fn cluster_is_up(ctx: Context) -> bool {
    let info = ctx.call(c"CLUSTER", &[b"INFO"]).map(|reply| reply.strings().concat());
    info.is_ok_and(|info| String::from_utf8_lossy(&info).contains("cluster_state:ok"))
}

/// Tries to grant a lease: a syncer's temporary right to flush or load a batch of counters. Replies
/// with the lease and returns true. If no counter is available, returns false without replying.
pub(super) fn grant(state: &mut State, ctx: Context, request: &LeaseRequest) -> Result<bool> {
    // If the syncer names its database, the reply includes the model's witnesses (the ids of
    // recently flushed deltas). The flush checks that the ledger has them all, which shows that the
    // database is not an outdated copy.
    let binding = match (&request.models, &request.database) {
        (Selection::One(model), Some(_)) => state.bindings().get(model),
        _ => None,
    };
    let witnesses = binding.map(|binding| binding.witnesses.clone());
    let Some(lease) = state.lease(request, &mut Patterns::of(ctx, Access::Write), ffi::now())?
    else {
        return Ok(false);
    };
    ctx.reply_array(2 + usize::from(witnesses.is_some()));
    ctx.reply_text(format!("{:016x}", lease.token));
    if request.is_packed {
        ctx.reply_text(packed::write_lease(&lease.counters));
    } else {
        ctx.reply_array(lease.counters.len());
        for (key, deltas) in lease.counters {
            ctx.reply_array(2);
            ctx.reply_text(key);
            reply_deltas(ctx, deltas);
        }
    }
    if let Some(ids) = witnesses {
        reply_ids(ctx, &ids);
    }
    Ok(true)
}

pub(super) fn reply_ids(ctx: Context, ids: &[DeltaId]) {
    ctx.reply_array(ids.len());
    ids.iter().for_each(|id| ctx.reply_text(id.to_string()));
}

pub(super) fn reply_deltas(ctx: Context, deltas: &[MarkedDelta]) {
    ctx.reply_array(deltas.len() * 2);
    for delta in deltas {
        ctx.reply_text(delta.id.to_string());
        ctx.reply_integer(delta.amount);
    }
}

/// Runs `change`, which applies a syncer's report of a flush (ACK) or a load (FILL) to one counter.
/// Redis is told that the key was modified only if a read of the counter now gives a different
/// value. So an unchanged value aborts no WATCH, and invalidates no client-side cache.
fn apply_answer(
    state: &mut State,
    mut key: Key,
    name: &[u8],
    now: i64,
    change: impl FnOnce(&mut State, &mut Key) -> Result<bool>,
) -> Result<i64> {
    let before = state.value_of(name, key.cached(), now);
    let done = change(state, &mut key)?;
    if state.value_of(name, key.cached(), now) != before {
        key.notify(c"counter.load");
    }
    Ok(i64::from(done))
}

pub fn ack(module: &mut Module, ctx: Context, args: &[Str]) -> Result {
    standing_alone(ctx)?;
    let token = parse::lease_token(args[0].as_ref())?;
    let (state, now, mut settled) = (&mut module.state, ffi::now(), 0);
    let ack_one = |state: &mut State, name: &Str, answer: Answer| {
        let (key, name) = (Key::open(ctx, name, Mode::Maintain), name.as_ref());
        apply_answer(state, key, name, now, |state, key| state.ack(token, name, key, answer, now))
    };
    let mut patterns = Patterns::of(ctx, Access::Write);
    match args[1..].as_chunks::<2>() {
        ([[form, bytes]], []) if form.as_ref().eq_ignore_ascii_case(b"PACKED") => {
            let answers = parse::packed_ack(bytes.as_ref(), state.settings.max_batch)?;
            let keys = answers.iter().filter_map(|(at, _)| state.leased_key(token, *at, now));
            patterns.require_keys(keys)?;
            for some in answers.chunks(PREFETCHED) {
                state.prefetch_leased(token, some.iter().map(|(position, _)| *position));
                for (position, answer) in some {
                    if let Some(name) = state.leased_key(token, *position, now).map(OwnedStr::new) {
                        settled += ack_one(state, &name.0, *answer)?;
                    }
                }
            }
        }
        (pairs, []) => {
            within_batch(pairs.len(), state.settings.max_batch)?;
            let parse = |[name, value]: &[Str; 2]| {
                model_of(name.as_ref()).and(parse::answer(value.as_ref()))
            };
            let answers: Vec<Answer> = pairs.iter().map(parse).collect::<Result<_, _>>()?;
            patterns.require_keys(pairs.iter().map(|[name, _]| name.as_ref()))?;
            for ([name, _], answer) in pairs.iter().zip(answers) {
                settled += ack_one(state, name, answer)?;
            }
        }
        _ => return Err(Error::Invalid("syntax error: expected lease key value [key value ...]")),
    }
    ctx.reply_integer(settled);
    Ok(())
}

pub fn fill(module: &mut Module, ctx: Context, args: &[Str]) -> Result {
    on_primary(ctx)?;
    let token = parse::lease_token(args[1].as_ref())?;
    let column = parse::answer(args[2].as_ref())?.into();
    let once = match &args[3..] {
        [] => false,
        [word] if word.as_ref().eq_ignore_ascii_case(b"ONCE") => true,
        _ => return Err(Error::Invalid("syntax error: expected key lease value [ONCE]")),
    };
    let key = open(ctx, &args[0], Mode::Maintain)?;
    // When Redis is out of memory and the counter has no key yet, the loaded value goes to the
    // waiting readers but is not cached. Otherwise mere reads could create keys that push the
    // server past maxmemory.
    let has_room = key.cached().is_some() || !ctx.flags().out_of_memory();
    let delivery = if has_room && !once { Delivery::Cache } else { Delivery::Once };
    let (name, now) = (args[0].as_ref(), ffi::now());
    ctx.reply_integer(apply_answer(&mut module.state, key, name, now, |state, key| {
        state.fill(token, name, key, column, delivery, now)
    })?);
    Ok(())
}

pub fn nack(module: &mut Module, ctx: Context, args: &[Str]) -> Result {
    standing_alone(ctx)?;
    let token = parse::lease_token(args[0].as_ref())?;
    let nack = parse::nack(&args[1..])?;
    within_batch(nack.keys.len(), module.state.settings.max_batch)?;
    Patterns::of(ctx, Access::Write).require_keys(module.state.keys_of_lease(token))?;
    ctx.reply_integer(module.state.nack(token, &nack, ffi::now()) as i64);
    Ok(())
}
