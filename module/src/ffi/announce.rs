//! This file sends *announcements* to replicas and the AOF. Those are records of changes that
//! concern the whole node rather than one key.
//!
//! These records arise in server events, where publishing is unsafe: a paused server would crash,
//! and Valkey does not replicate changes made while it serves a slot import. So the records wait
//! for a timer, or for the next write if that comes first.

use std::ffi::{CStr, c_void};
use std::ptr::null_mut;
use std::sync::atomic::{AtomicBool, Ordering};

use redis_module::raw;

use super::cluster::valkey_migrates;
use super::{Context, serve_callback};
use crate::Module;
use crate::state::State;

const APPLYNODE: &CStr = c"COUNTER.APPLYNODE";

static RELAYING: AtomicBool = AtomicBool::new(false);

/// Returns whether the running command is the module's own call from [`Context::relay`].
#[inline]
pub(super) fn is_relaying() -> bool {
    RELAYING.load(Ordering::Relaxed)
}

/// Returns whether the server is paused, as by CLIENT PAUSE. Sending anything to replicas or the
/// AOF would then crash it.
pub(super) fn is_paused() -> bool {
    // SAFETY: this API function takes no arguments, so it has no preconditions.
    unsafe { api!(RedisModule_AvoidReplicaTraffic)() != 0 }
}

impl Context<'_> {
    #[inline]
    pub fn publish_announcements(self, state: &mut State) {
        if state.has_announcements() && !is_paused() && !self.flags().replayed() {
            for record in state.take_announcements() {
                if !(valkey_migrates() && self.flags().in_cluster() && self.relay(&record)) {
                    self.replicate(APPLYNODE, &[&record]);
                }
            }
        }
    }

    /// Sends a record to replicas and the AOF indirectly: it calls `COUNTER.APPLYNODE`, which sees
    /// `RELAYING` and does nothing but replicate itself. Returns whether the call succeeded.
    ///
    /// When a module replicates a command without keys directly, Valkey 9.1 judges by an
    /// uninitialised variable whether it spans slots. If it seems to, Valkey aborts every slot
    /// export of the node. A command that replicates itself is not checked.
    fn relay(self, record: &[u8]) -> bool {
        RELAYING.store(true, Ordering::Relaxed);
        let is_relayed = self.call_replicated(APPLYNODE, &[record]).is_ok();
        RELAYING.store(false, Ordering::Relaxed);
        is_relayed
    }

    pub(super) fn publish_announcements_soon(self) {
        // SAFETY: a `Context` is valid throughout the callback that Redis passed it to.
        unsafe { api!(RedisModule_CreateTimer)(self.0, 0, Some(on_timer), null_mut()) };
    }
}

unsafe extern "C" fn on_timer(ctx: *mut raw::RedisModuleCtx, _: *mut c_void) {
    let publish = |module: &mut Module, ctx: Context| ctx.publish_announcements(&mut module.state);
    // SAFETY: Redis passed the context to this callback.
    unsafe { serve_callback(ctx, "announcement", publish) }
}
