//! This file blocks clients that must wait for a reply, and unblocks them. The module times each
//! wait with its own timer, because Redis 7.0 can lose the reply when its built-in time-out
//! coincides with an unblock.

use std::ffi::{c_int, c_void};
use std::ptr::null_mut;

use redis_module::raw;

use super::{Context, OK, serve, serve_callback};
use crate::commands::waiting::Resume;
use crate::state::Ms;

/// A client that Redis has blocked until the module has a reply for it. [`unblock`](Self::unblock)
/// must be called even if the client has disconnected, or Redis leaks the handle.
pub struct Blocked {
    handle: *mut raw::RedisModuleBlockedClient,
    timer: Option<raw::RedisModuleTimerID>,
}

impl Blocked {
    /// Blocks the calling client. The wait has no time-out if `timeout_ms` is zero. Returns `None`
    /// if the client cannot be blocked and needs its reply now. That happens inside MULTI or a
    /// script, and on Valkey also for a client that has subscribed to a channel.
    pub fn new(ctx: Context, client: u64, timeout_ms: Ms) -> Option<Self> {
        if !ctx.flags().may_block() {
            return None;
        }
        // SAFETY: the context is valid. The timer's data is a number, which is never dereferenced.
        unsafe {
            let handle =
                api!(RedisModule_BlockClient)(ctx.0, Some(on_unblock), None, Some(free), 0);
            if handle.is_null() {
                return None;
            }
            let (start, data) = (api!(RedisModule_CreateTimer), client as *mut c_void);
            let timer = (timeout_ms > 0).then(|| start(ctx.0, timeout_ms, Some(on_timer), data));
            Some(Self { handle, timer })
        }
    }

    /// Asks Redis to tell the module if this client disconnects.
    pub fn watched(self) -> Self {
        // SAFETY: the handle is valid until the client is unblocked.
        unsafe { api!(RedisModule_SetDisconnectCallback)(self.handle, Some(on_disconnect)) };
        self
    }

    pub fn timer_fired(&mut self) {
        self.timer = None;
    }

    pub fn unblock(self, ctx: Context, resume: Resume) {
        // SAFETY: this method consumes `self`, so the handle is not used again. Redis later passes
        // the boxed `resume` to this file's `free` callback, which frees it.
        unsafe {
            if let Some(timer) = self.timer {
                api!(RedisModule_StopTimer)(ctx.0, timer, null_mut());
            }
            api!(RedisModule_UnblockClient)(self.handle, Box::into_raw(Box::new(resume)).cast());
        }
    }
}

unsafe extern "C" fn on_unblock(
    ctx: *mut raw::RedisModuleCtx,
    _: *mut *mut raw::RedisModuleString,
    _: c_int,
) -> c_int {
    // SAFETY: Redis passed the context to this callback. The context's private data is the boxed
    // `Resume` that `Blocked::unblock` handed to Redis.
    let (ctx, resume) = unsafe {
        let private_data = api!(RedisModule_GetBlockedClientPrivateData);
        (Context::new(ctx), private_data(ctx).cast::<Resume>().as_ref())
    };
    if let Err(error) = serve(ctx, |module| resume.unwrap_or(&Resume::Nil).run(module, ctx)) {
        ctx.reply_error(&error);
    }
    OK
}

unsafe extern "C" fn free(_: *mut raw::RedisModuleCtx, resume: *mut c_void) {
    if !resume.is_null() {
        // SAFETY: the pointer is the boxed `Resume` that `Blocked::unblock` handed to Redis, and
        // Redis calls this function for it only once.
        drop(unsafe { Box::from_raw(resume.cast::<Resume>()) });
    }
}

unsafe extern "C" fn on_timer(ctx: *mut raw::RedisModuleCtx, client: *mut c_void) {
    // SAFETY: Redis passed the context to this callback.
    unsafe {
        serve_callback(ctx, "time-out", |m, ctx| {
            m.waiting.time_out(ctx, &mut m.state, client as u64)
        })
    }
}

unsafe extern "C" fn on_disconnect(
    ctx: *mut raw::RedisModuleCtx,
    handle: *mut raw::RedisModuleBlockedClient,
) {
    let is_it = |blocked: &Blocked| blocked.handle == handle;
    // SAFETY: Redis passed the context to this callback.
    unsafe { serve_callback(ctx, "disconnect", |m, ctx| m.waiting.disconnected(ctx, is_it)) }
}
