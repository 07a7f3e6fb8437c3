//! This file tells WATCH and client-side caches that a key has changed.
//!
//! With CLIENT TRACKING, Redis sends a client at most one invalidation for each read of a key.
//! Suppose that it went out while the client's GET is still blocked, waiting for a load. The client
//! would then cache the reply that follows, and never be told when that value changes. So the
//! invalidation of such a key is delayed until the reply has been sent. The delay does no harm to
//! WATCH: the counter is cold until then, so nobody can have read a value.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ptr::null_mut;

use redis_module::raw;

use super::context::OwnedStr;
use super::{Context, UnderRedisLock};

/// The state of a key for which clients with CLIENT TRACKING are blocked in a read: how many such
/// clients there are, and whether the key has changed meanwhile.
#[derive(Default)]
struct Awaited {
    readers: usize,
    changed: bool,
}

static AWAITED: UnderRedisLock<RefCell<BTreeMap<Box<[u8]>, Awaited>>> =
    UnderRedisLock(RefCell::new(BTreeMap::new()));

/// A context that belongs to no client. Delayed invalidations of client-side caches are sent
/// through it. If they were sent through a client's own context, Redis would take them for that
/// client's own writes, and with CLIENT TRACKING NOLOOP would not tell that client.
static NEUTRAL: UnderRedisLock<Cell<*mut raw::RedisModuleCtx>> =
    UnderRedisLock(Cell::new(null_mut()));

/// A guard that delays telling WATCH and client-side caches about changes to a key, until the guard
/// is dropped.
pub struct DelayedInvalidation(Box<[u8]>);

impl DelayedInvalidation {
    pub fn new(ctx: Context, key: &[u8]) -> Self {
        if NEUTRAL.0.get().is_null() {
            // SAFETY: the context is valid, and the detached context that is made from it is never
            // freed.
            NEUTRAL.0.set(unsafe { api!(RedisModule_GetDetachedThreadSafeContext)(ctx.0) });
        }
        AWAITED.0.borrow_mut().entry(key.into()).or_default().readers += 1;
        Self(key.into())
    }
}

impl Drop for DelayedInvalidation {
    fn drop(&mut self) {
        let mut all = AWAITED.0.borrow_mut();
        let Some(awaited) = all.get_mut(&self.0) else { return };
        awaited.readers -= 1;
        if awaited.readers == 0 && all.remove(&self.0).is_some_and(|awaited| awaited.changed) {
            let name = OwnedStr::new(&self.0);
            // SAFETY: `DelayedInvalidation::new` has stored a valid context in `NEUTRAL`, and this
            // code runs under Redis's global lock.
            unsafe { api!(RedisModule_SignalModifiedKey)(NEUTRAL.0.get(), name.0.0) };
        }
    }
}

impl Context<'_> {
    /// Tells Redis that a key has changed, which breaks WATCH and invalidates client-side caches.
    /// While any `DelayedInvalidation` guards exist for the key, the change is only noted. Redis is
    /// then told when the last guard is dropped.
    #[inline]
    pub(super) fn touch(self, name: &super::Str) {
        let mut all = AWAITED.0.borrow_mut();
        if !all.is_empty()
            && let Some(awaited) = all.get_mut(name.as_ref())
        {
            awaited.changed = true;
            return;
        }
        // SAFETY: the context and the key's name are valid during the running callback.
        unsafe { api!(RedisModule_SignalModifiedKey)(self.0, name.0) };
    }

    /// Tells Redis that a key has changed, as [`touch`](Self::touch) does, but takes the key's name
    /// as plain bytes.
    pub fn touch_named(self, name: &[u8]) {
        self.touch(&OwnedStr::new(name).0);
    }
}
