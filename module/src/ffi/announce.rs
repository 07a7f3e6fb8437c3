//! Publishing the node's records to replicas and the AOF.
//!
//! They arise in server events, where publishing is unsafe: the server may be paused, which would
//! crash it, or be serving a slot import, whose changes Valkey does not replicate. So they wait for
//! a timer, or for the next write if that comes first.

use std::ffi::c_void;
use std::ptr::null_mut;

use redis_module::raw;

use super::{Context, log_failure, serve};
use crate::state::State;

/// Whether publishing anything now would crash the server, as under CLIENT PAUSE.
pub(super) fn is_paused() -> bool {
    // SAFETY: it takes no arguments.
    unsafe { api!(RedisModule_AvoidReplicaTraffic)() != 0 }
}

impl Context<'_> {
    #[inline]
    pub fn publish_announcements(self, state: &mut State) {
        if state.has_announcements() && !is_paused() && !self.flags().replayed() {
            for record in state.take_announcements() {
                let (command, format) = (c"COUNTER.APPLYNODE".as_ptr(), c"b".as_ptr());
                // SAFETY: the format takes a buffer and its length.
                unsafe {
                    api!(RedisModule_Replicate)(
                        self.0,
                        command,
                        format,
                        record.as_ptr(),
                        record.len(),
                    )
                };
            }
        }
    }

    pub(super) fn publish_announcements_soon(self) {
        // SAFETY: the context is valid.
        unsafe { api!(RedisModule_CreateTimer)(self.0, 0, Some(on_timer), null_mut()) };
    }
}

unsafe extern "C" fn on_timer(ctx: *mut raw::RedisModuleCtx, _: *mut c_void) {
    // SAFETY: the context is this callback's.
    let ctx = unsafe { Context::new(ctx) };
    let result = serve(ctx, |module| {
        ctx.publish_announcements(&mut module.state);
        Ok(())
    });
    log_failure("announcement", result);
}
