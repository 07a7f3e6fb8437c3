//! What the server tells the module: loading, role changes, arriving keys, the cron and INFO.

use std::ffi::{CStr, c_char, c_int, c_void};

use redis_module::raw;

use super::context::{OwnedStr, server_flags};
use super::{
    Context, Key, Mode, OK, Str, c_string, log_failure, now, serve, succeeded, with_module,
};
use crate::Module;
use crate::state::Error;

/// Counters whose holds one cron run releases. Reads see a lapse without it.
const LAPSES_PER_TICK: usize = 500;

pub fn register_events(ctx: Context) -> Result<(), &'static str> {
    const REFUSED: &str = "the server refused a subscription";
    for id in [
        raw::REDISMODULE_EVENT_LOADING,
        raw::REDISMODULE_EVENT_REPLICATION_ROLE_CHANGED,
        raw::REDISMODULE_EVENT_PERSISTENCE,
        raw::REDISMODULE_EVENT_SWAPDB,
        raw::REDISMODULE_EVENT_CRON_LOOP,
    ] {
        let event = raw::RedisModuleEvent { id, dataver: 1 };
        // SAFETY: the context is valid.
        let status =
            unsafe { api!(RedisModule_SubscribeToServerEvent)(ctx.0, event, Some(on_event)) };
        succeeded(status, REFUSED)?;
    }
    let generic = raw::REDISMODULE_NOTIFY_GENERIC;
    // SAFETY: the context is valid.
    unsafe {
        succeeded(
            api!(RedisModule_SubscribeToKeyspaceEvents)(ctx.0, generic, Some(on_key_event)),
            REFUSED,
        )?;
        succeeded(api!(RedisModule_RegisterInfoFunc)(ctx.0, Some(on_info)), REFUSED)
    }
}

unsafe extern "C" fn on_event(
    ctx: *mut raw::RedisModuleCtx,
    event: raw::RedisModuleEvent,
    kind: u64,
    data: *mut c_void,
) {
    // SAFETY: the context is this callback's.
    let ctx = unsafe { Context::new(ctx) };
    let result = serve(ctx, |module| {
        match event.id {
            raw::REDISMODULE_EVENT_CRON_LOOP => return tick(module, ctx),
            // Never on the flush event: a FLUSHALL must keep the deltas.
            raw::REDISMODULE_EVENT_LOADING if kind != raw::REDISMODULE_SUBEVENT_LOADING_ENDED => {
                module.waiting.release_all(ctx);
                module.state.clear(now());
            }
            raw::REDISMODULE_EVENT_REPLICATION_ROLE_CHANGED => {
                module.waiting.release_all(ctx);
                module.state.change_role(now());
            }
            // A save that failed half-way never reached the aux data after the keys.
            raw::REDISMODULE_EVENT_PERSISTENCE => module.snapshotting = false,
            raw::REDISMODULE_EVENT_SWAPDB => {
                // SAFETY: this event's data is a `RedisModuleSwapDbInfo`.
                let swap = unsafe { &*data.cast::<raw::RedisModuleSwapDbInfo>() };
                if (swap.dbnum_first == 0) != (swap.dbnum_second == 0) {
                    module.state.swap_database(now());
                }
            }
            _ => {}
        }
        Ok(())
    });
    log_failure("server event", result);
}

fn tick(module: &mut Module, ctx: Context) -> Result<(), Error> {
    module.state.tick(now());
    module.waiting.tick(ctx, &mut module.state);
    // SAFETY: it takes no arguments. Replicating under CLIENT PAUSE would crash the server.
    let paused = unsafe { api!(RedisModule_AvoidReplicaTraffic)() } != 0;
    if paused
        || module.state.next_lapsed(now()).is_none()
        || server_flags().replica()
        || server_flags().loading()
    {
        return Ok(());
    }
    // SAFETY: the context is valid.
    unsafe { api!(RedisModule_SelectDb)(ctx.0, 0) };
    for _ in 0..LAPSES_PER_TICK {
        let Some(name) = module.state.next_lapsed(now()) else { break };
        let string = OwnedStr::new(&name);
        let mut key = Key::open(ctx, &string.0, Mode::Maintain);
        module.state.lapse_holds(&name, &mut key, now())?;
        key.announce(c"counter.release");
    }
    Ok(())
}

unsafe extern "C" fn on_key_event(
    ctx: *mut raw::RedisModuleCtx,
    _: c_int,
    event: *const c_char,
    name: *mut raw::RedisModuleString,
) -> c_int {
    // SAFETY: context, event and name are this callback's.
    let (ctx, event, name) = unsafe { (Context::new(ctx), CStr::from_ptr(event), Str(name)) };
    if !matches!(event.to_bytes(), b"restore" | b"rename_to" | b"move_to") {
        return OK;
    }
    let mut key = Key::open(ctx, &name, Mode::Inspect);
    let Some(cell) = key.cell() else { return OK };
    let result = serve(ctx, |module| {
        module.state.arrive((ctx.database() == 0).then(|| name.as_ref()), cell, now())?;
        if !super::owns_slot_of(name.as_ref()) {
            module.state.mark_imported(name.as_ref());
        }
        Ok(())
    });
    log_failure("cannot take over a key", result);
    OK
}

unsafe extern "C" fn on_info(info: *mut raw::RedisModuleInfoCtx, _for_crash_report: c_int) {
    // In a crash report the state may be in use. The section is then left out.
    let Ok(fields) = with_module(|module| Ok(module.state.info(now()))) else { return };
    // SAFETY: the context is this callback's, and Redis copies the names.
    unsafe {
        api!(RedisModule_InfoAddSection)(info, c"".as_ptr());
        for (name, value) in fields {
            api!(RedisModule_InfoAddFieldULongLong)(info, c_string(name).as_ptr(), value);
        }
    }
}
