//! This file handles server events: the loading of a data set, a change between primary and
//! replica, keys that are restored, renamed or moved, Redis's periodic cron, and INFO.

use std::ffi::{CStr, c_char, c_int, c_void};

use redis_module::raw;

use super::announce::is_paused;
use super::context::{OwnedStr, server_flags};
use super::{
    Context, Key, Mode, OK, Str, c_string, log_failure, now, observe, serve, succeeded, warn,
    with_module,
};
use crate::Module;
use crate::lifecycle::Saving;
use crate::state::{Error, Result, Role};

/// The most holds that one tick of Redis's cron examines while it releases expired holds. A hold is
/// an application's notice that it is writing a column with SQL. The remaining holds can wait for a
/// later tick, because a read notices by itself that a hold has expired.
const HOLDS_PER_TICK: usize = 8_192;
/// The fixed cost of releasing one counter's expired holds (notices that an application is writing
/// the column with SQL). It stands for opening the key and replicating the change. Each counter
/// uses up this much of `HOLDS_PER_TICK`, plus one for each of its holds.
const HOLDS_PER_COUNTER: usize = 16;

pub fn register_events(ctx: Context) -> Result<(), &'static str> {
    const REFUSED: &str = "the server refused a subscription";
    for id in [
        raw::REDISMODULE_EVENT_LOADING,
        raw::REDISMODULE_EVENT_REPLICATION_ROLE_CHANGED,
        raw::REDISMODULE_EVENT_REPLICA_CHANGE,
        raw::REDISMODULE_EVENT_MASTER_LINK_CHANGE,
        raw::REDISMODULE_EVENT_PERSISTENCE,
        raw::REDISMODULE_EVENT_FORK_CHILD,
        raw::REDISMODULE_EVENT_SWAPDB,
        raw::REDISMODULE_EVENT_CRON_LOOP,
    ] {
        let event = raw::RedisModuleEvent { id, dataver: 1 };
        // SAFETY: a `Context` is valid throughout the callback that Redis passed it to.
        let status =
            unsafe { api!(RedisModule_SubscribeToServerEvent)(ctx.0, event, Some(on_event)) };
        succeeded(status, REFUSED)?;
    }
    let generic = raw::REDISMODULE_NOTIFY_GENERIC;
    // SAFETY: a `Context` is valid throughout the callback that Redis passed it to.
    let status =
        unsafe { api!(RedisModule_SubscribeToKeyspaceEvents)(ctx.0, generic, Some(on_key_event)) };
    succeeded(status, REFUSED)?;
    // SAFETY: a `Context` is valid throughout the callback that Redis passed it to.
    succeeded(unsafe { api!(RedisModule_RegisterInfoFunc)(ctx.0, Some(on_info)) }, REFUSED)
}

unsafe extern "C" fn on_event(
    ctx: *mut raw::RedisModuleCtx,
    event: raw::RedisModuleEvent,
    kind: u64,
    data: *mut c_void,
) {
    // SAFETY: Redis passed the context to this callback.
    let ctx = unsafe { Context::new(ctx) };
    let result = observe(ctx, |module| {
        match event.id {
            raw::REDISMODULE_EVENT_CRON_LOOP => tick(module, ctx)?,
            raw::REDISMODULE_EVENT_LOADING => on_loading(module, ctx, kind)?,
            raw::REDISMODULE_EVENT_REPLICATION_ROLE_CHANGED => {
                module.waiting.unblock_all(ctx);
                let promoted = kind == raw::REDISMODULE_EVENT_REPLROLECHANGED_NOW_MASTER;
                let role = if promoted { Role::Primary } else { Role::Replica };
                module.lifecycle.role_changes(role);
                module.state.change_role(role, now())?;
            }
            raw::REDISMODULE_EVENT_REPLICA_CHANGE
                if kind == raw::REDISMODULE_SUBEVENT_REPLICA_CHANGE_OFFLINE =>
            {
                module.state.replica_left();
            }
            raw::REDISMODULE_EVENT_MASTER_LINK_CHANGE
                if kind == raw::REDISMODULE_SUBEVENT_MASTER_LINK_UP =>
            {
                module.lifecycle.link_is_up();
            }
            raw::REDISMODULE_EVENT_PERSISTENCE => {
                // `saving` tracks which kind of save is under way. The start of an AOF rewrite sets
                // it, and every other persistence event, such as the end of a save, resets it. The
                // `aux_save` callback normally resets it after the last key, but a failed save
                // never gets that far.
                module.lifecycle.saving = match kind {
                    raw::REDISMODULE_SUBEVENT_PERSISTENCE_AOF_START
                    | raw::REDISMODULE_SUBEVENT_PERSISTENCE_SYNC_AOF_START => {
                        Saving::PlainAof { is_first_key: true }
                    }
                    _ => Saving::Keys,
                };
            }
            // With `aof-use-rdb-preamble no`, an AOF rewrite can store the node-wide state only
            // together with a key. A node without keys would lose that state. So the state is also
            // appended to the AOF as soon as the rewrite has forked.
            raw::REDISMODULE_EVENT_FORK_CHILD
                if kind == raw::REDISMODULE_SUBEVENT_FORK_CHILD_BORN && writes_plain_aof(ctx) =>
            {
                module.state.announce_again();
            }
            raw::REDISMODULE_EVENT_SWAPDB => {
                // SAFETY: this event's data is a `RedisModuleSwapDbInfo`.
                let swap = unsafe { data.cast::<raw::RedisModuleSwapDbInfo>().as_ref() };
                if swap.is_none_or(|swap| (swap.dbnum_first == 0) != (swap.dbnum_second == 0)) {
                    module.state.swap_database(now());
                }
            }
            _ => {}
        }
        Ok(())
    });
    log_failure("server event", result);
}

fn writes_plain_aof(ctx: Context) -> bool {
    let preamble = || ctx.call(c"CONFIG", &[b"GET", b"aof-use-rdb-preamble"]);
    server_flags().has_aof()
        && !server_flags().replica()
        && preamble().is_ok_and(|reply| reply.strings().contains(&b"no".to_vec()))
}

/// Handles the start and the end of loading a data set. A new data set is what clears the module's
/// state. Redis's event for emptying a database never does, because FLUSHALL must keep the deltas.
fn on_loading(module: &mut Module, ctx: Context, kind: u64) -> Result {
    let Module { state, waiting, lifecycle } = module;
    waiting.unblock_all(ctx);
    match kind {
        raw::REDISMODULE_SUBEVENT_LOADING_REPL_START => lifecycle.sync_starts(),
        raw::REDISMODULE_SUBEVENT_LOADING_FAILED => lifecycle.load_failed(state, now()),
        raw::REDISMODULE_SUBEVENT_LOADING_ENDED => {
            let flags = server_flags();
            let discarded = lifecycle.load_ended(state, flags.role(), flags.in_cluster(), now())?;
            if discarded > 0 {
                warn(&format!(
                    "discarded {discarded} unflushed deltas that this node had as a primary, and \
                     that its successor lacks: they are lost, unless that has flushed them"
                ));
            }
        }
        _ => lifecycle.data_arrives(state, now()),
    }
    Ok(())
}

fn tick(module: &mut Module, ctx: Context) -> Result {
    module.state.tick(now());
    module.waiting.tick(ctx, &mut module.state);
    ctx.publish_announcements(&mut module.state);
    if is_paused()
        || module.state.next_lapsed(now()).is_none()
        || server_flags().replica()
        || server_flags().loading()
    {
        return Ok(());
    }
    // SAFETY: a `Context` is valid throughout the callback that Redis passed it to.
    let status = unsafe { api!(RedisModule_SelectDb)(ctx.0, 0) };
    succeeded(status, "the server has no database 0").map_err(Error::Invalid)?;
    let mut visited = 0;
    while visited < HOLDS_PER_TICK
        && let Some((name, holds)) = module.state.next_lapsed(now())
    {
        visited += holds + HOLDS_PER_COUNTER;
        let string = OwnedStr::new(&name);
        let mut key = Key::open(ctx, &string.0, Mode::Maintain);
        module.state.lapse_holds(&name, &mut key, now())?;
    }
    Ok(())
}

unsafe extern "C" fn on_key_event(
    ctx: *mut raw::RedisModuleCtx,
    _: c_int,
    event: *const c_char,
    name: *mut raw::RedisModuleString,
) -> c_int {
    // SAFETY: Redis passed the context, the event's name and the key's name to this callback.
    let (ctx, event, name) = unsafe { (Context::new(ctx), CStr::from_ptr(event), Str(name)) };
    if !matches!(event.to_bytes(), b"restore" | b"rename_to" | b"move_to") {
        return OK;
    }
    let mut key = Key::open(ctx, &name, Mode::Inspect);
    let Some(cell) = key.cell() else { return OK };
    let result = serve(ctx, |module| {
        ctx.publish_announcements(&mut module.state);
        module.state.arrive((ctx.database() == 0).then(|| name.as_ref()), cell, now())
    });
    log_failure("cannot take over a key", result);
    OK
}

unsafe extern "C" fn on_info(info: *mut raw::RedisModuleInfoCtx, _for_crash_report: c_int) {
    // Redis also calls this function for a crash report, when the interrupted command may still
    // have the module's state borrowed. The module's INFO section is then left out.
    let fields = with_module(|module| Ok((module.state.info(now()), module.lifecycle.discarded)));
    let Ok((fields, discarded)) = fields else { return };
    // SAFETY: Redis passed the context to this callback, and copies the names of the fields.
    unsafe {
        // Redis refuses to add the module's section if the INFO command did not ask for that
        // section.
        if api!(RedisModule_InfoAddSection)(info, c"".as_ptr()) != OK {
            return;
        }
        for (name, value) in fields.into_iter().chain([("total_discarded", discarded)]) {
            api!(RedisModule_InfoAddFieldULongLong)(info, c_string(name).as_ptr(), value);
        }
    }
}
