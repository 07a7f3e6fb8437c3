//! This file wraps an open Redis key. The wrapper implements [`Store`], the trait through which the
//! module's state reads and writes a counter's key.

use std::ffi::{CStr, c_int};
use std::ptr::null_mut;

use redis_module::raw;

use super::data_type::data_type;
use super::{Context, OK, Str, UNREPLICATED, warn, warn_unless_ok};
use crate::state::{Cached, Cell, Ms, Store, encode};

/// The keyspace notification that is sent when a hold ends. A hold is an application's notice that
/// it is writing a column with SQL.
pub const RELEASE_EVENT: &CStr = c"counter.release";

/// How a key is opened.
#[derive(Clone, Copy)]
#[repr(u32)]
pub enum Mode {
    Read = raw::REDISMODULE_READ,
    Write = raw::REDISMODULE_READ | raw::REDISMODULE_WRITE,
    /// Opens the key for reading, without counting as a use for LRU and LFU.
    Inspect = Self::Read as u32 | raw::REDISMODULE_OPEN_KEY_NOTOUCH,
    /// Opens the key for writing, without counting as a use for LRU and LFU.
    Maintain = Self::Write as u32 | raw::REDISMODULE_OPEN_KEY_NOTOUCH,
}

/// An open Redis key, which is closed when dropped. A command handler keeps at most one key open at
/// a time, so there are never two `cell` pointers to the same value.
pub struct Key<'a> {
    ctx: Context<'a>,
    name: &'a Str,
    /// Redis's handle to the key. The handle is null if the key is absent and was opened for
    /// reading.
    key: *mut raw::RedisModuleKey,
    /// The key's value, or null unless the key is of the module's type.
    cell: *mut Cell,
    published: bool,
    /// Whether a hold on the counter (an application's notice that it is writing the column with
    /// SQL) has expired while the key was open. If so, closing the key sends a keyspace
    /// notification.
    has_lapsed: bool,
}

impl<'a> Key<'a> {
    #[inline]
    pub fn open(ctx: Context<'a>, name: &'a Str, mode: Mode) -> Self {
        // SAFETY: the context and the name are valid. ModuleTypeGetType accepts a null or absent
        // key, and a value of the module's type is a `Cell`.
        unsafe {
            let key = api!(RedisModule_OpenKey)(ctx.0, name.0, mode as c_int);
            let ours = api!(RedisModule_ModuleTypeGetType)(key) == data_type();
            let cell =
                if ours { api!(RedisModule_ModuleTypeGetValue)(key).cast() } else { null_mut() };
            Self { ctx, name, key, cell, published: false, has_lapsed: false }
        }
    }

    pub fn is_foreign(&self) -> bool {
        // SAFETY: KeyType accepts a null key.
        self.cell.is_null()
            && unsafe { api!(RedisModule_KeyType)(self.key) }
                != raw::REDISMODULE_KEYTYPE_EMPTY as c_int
    }

    pub(super) fn cell(&mut self) -> Option<&mut Cell> {
        // SAFETY: the value lives as long as its key is open.
        unsafe { self.cell.as_mut() }
    }

    /// Tells Redis that the key has changed, which breaks WATCH and invalidates client-side caches.
    #[inline]
    pub fn touch(&self) {
        self.ctx.touch(self.name);
    }

    /// Tells Redis that the key has changed, and sends a keyspace notification. Another module that
    /// receives the notification may delete the key, so the key is closed first.
    #[inline]
    pub fn notify(self, event: &CStr) {
        let (ctx, name) = (self.ctx, self.name);
        let is_notified = self.has_lapsed && event == RELEASE_EVENT;
        drop(self);
        if !is_notified {
            ctx.notify(name, event);
        }
    }

    /// Replicates an empty change, unless the running command has replicated a change already. WAIT
    /// waits only for what the same connection has replicated, and a retried write changes nothing.
    /// So without the empty change, a WAIT after the retry could return before the first attempt
    /// has reached a replica.
    pub fn publish_for_wait(&mut self) {
        if !self.published {
            self.publish(&encode(&[]));
            self.published = false;
        }
    }

    pub fn notify_if_published(self, event: &CStr) {
        if self.published {
            self.notify(event);
        }
    }
}

impl Context<'_> {
    #[inline]
    fn notify(self, name: &Str, event: &CStr) {
        self.touch(name);
        let class = raw::REDISMODULE_NOTIFY_MODULE;
        // SAFETY: the context and the key's name are valid during the running callback.
        unsafe { api!(RedisModule_NotifyKeyspaceEvent)(self.0, class, event.as_ptr(), name.0) };
    }
}

impl Store for Key<'_> {
    #[inline]
    fn cached(&self) -> Option<Cached> {
        // SAFETY: the value lives as long as its key is open.
        unsafe { self.cell.as_ref() }.map(Cell::cached)
    }

    fn put(&mut self, cached: Cached) {
        if let Some(cell) = self.cell() {
            *cell = Cell::Ready(cached);
        } else if !self.key.is_null() && !self.is_foreign() {
            let cell = Box::into_raw(Box::new(Cell::Ready(cached)));
            // SAFETY: the key is open. If Redis accepts the boxed value, it later frees the box
            // through the data type's `free` callback. If Redis refuses it, this code still owns
            // the box.
            unsafe {
                if api!(RedisModule_ModuleTypeSetValue)(self.key, data_type(), cell.cast()) == OK {
                    self.cell = cell;
                } else {
                    drop(Box::from_raw(cell));
                    warn("the server refused to create a key, so its counter stays cold");
                }
            }
        }
    }

    fn expire_at(&mut self, time: Option<Ms>) {
        if !self.cell.is_null() {
            let time = time.unwrap_or(raw::REDISMODULE_NO_EXPIRE.into());
            // SAFETY: the key is open.
            let status = unsafe { api!(RedisModule_SetAbsExpire)(self.key, time) };
            warn_unless_ok(status, "the server refused to set a key's TTL");
        }
    }

    fn publish(&mut self, record: &[u8]) {
        self.published = true;
        let (command, format) = (c"COUNTER.APPLY".as_ptr(), c"sb".as_ptr());
        // SAFETY: the format `sb` takes a live Redis string, then a buffer and its length.
        let status = unsafe {
            let (replicate, ctx, name) = (api!(RedisModule_Replicate), self.ctx.0, self.name.0);
            replicate(ctx, command, format, name, record.as_ptr(), record.len())
        };
        warn_unless_ok(status, UNREPLICATED);
    }

    fn note_lapse(&mut self) {
        self.has_lapsed = true;
    }
}

impl Drop for Key<'_> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the key is closed once, and CloseKey takes a null key.
        unsafe { api!(RedisModule_CloseKey)(self.key) };
        if self.has_lapsed {
            self.ctx.notify(self.name, RELEASE_EVENT);
        }
    }
}
