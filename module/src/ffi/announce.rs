//! This file sends *announcements* to replicas and the AOF. An announcement is a record of a change
//! that concerns the whole node rather than one key, such as the start of a slot import.
//!
//! Announcements are created in handlers of Redis server events, where sending them is unsafe: a
//! server paused by CLIENT PAUSE would crash, and Valkey does not replicate changes made while it
//! handles a slot import. So they are queued, and sent by a timer or by the next write command,
//! whichever comes first.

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

/// Returns whether the running command is a `COUNTER.APPLYNODE` that the module itself has called
/// from [`Context::relay`]. Such a call only passes a record on to replicas and the AOF.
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

    /// Sends the record of a node-wide change to replicas and the AOF, by running
    /// `COUNTER.APPLYNODE` on this node. While the flag `RELAYING` is set, that command does
    /// nothing but replicate itself. Returns whether the call succeeded.
    ///
    /// This detour avoids a bug in Valkey 9.1. When a module directly replicates a command that has
    /// no keys, Valkey reads an uninitialised variable to decide whether the command spans several
    /// cluster slots. If it seems to, Valkey aborts every slot migration out of this node. Valkey
    /// skips that check for a command that replicates itself.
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
