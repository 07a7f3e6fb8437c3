//! This file wraps the context of a call from Redis: its arguments, flags and replies.

use std::marker::PhantomData;
use std::ptr::null_mut;

use redis_module::raw;

use super::cluster::is_booting_replica;
use super::{OK, c_string};
use crate::state::{Error, Role};

/// A string that Redis owns. A reference to a `Str` proves that the string has not been freed.
#[repr(transparent)]
pub struct Str(pub(super) *mut raw::RedisModuleString);

impl AsRef<[u8]> for Str {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        let mut len = 0;
        // SAFETY: the string is alive, and Redis returns its buffer and that buffer's length.
        unsafe {
            let bytes = api!(RedisModule_StringPtrLen)(self.0, &mut len);
            std::slice::from_raw_parts(bytes.cast(), len)
        }
    }
}

/// A Redis string that the module made.
pub struct OwnedStr(pub Str);

impl OwnedStr {
    pub fn new(bytes: &[u8]) -> Self {
        // SAFETY: Redis copies `bytes.len()` bytes from the slice, and allows a null context.
        Self(Str(unsafe {
            api!(RedisModule_CreateString)(null_mut(), bytes.as_ptr().cast(), bytes.len())
        }))
    }
}

impl Drop for OwnedStr {
    fn drop(&mut self) {
        // SAFETY: `self` has the only reference to the string. The string was created with a null
        // context, so it is freed with a null context.
        unsafe { api!(RedisModule_FreeString)(null_mut(), self.0.0) }
    }
}

/// Redis's flags that describe the server's state and where the running command came from.
#[derive(Clone, Copy)]
pub struct Flags {
    bits: u32,
    from_aof: bool,
}

impl Flags {
    fn any(self, bits: u32) -> bool {
        self.bits & bits != 0
    }

    pub fn replica(self) -> bool {
        let says_replica = self.any(raw::REDISMODULE_CTX_FLAGS_SLAVE);
        self.in_cluster() && is_booting_replica(says_replica) || says_replica
    }

    pub fn role(self) -> Role {
        if self.replica() { Role::Replica } else { Role::Primary }
    }

    pub fn in_cluster(self) -> bool {
        self.any(raw::REDISMODULE_CTX_FLAGS_CLUSTER)
    }

    pub fn has_aof(self) -> bool {
        self.any(raw::REDISMODULE_CTX_FLAGS_AOF)
    }

    /// Returns whether this process is a child that Redis forked to save data or to migrate slots.
    pub fn in_child(self) -> bool {
        self.any(raw::REDISMODULE_CTX_FLAGS_IS_CHILD)
    }

    /// Returns whether the running command comes from this node's primary or from the AOF, rather
    /// than from an ordinary client.
    pub fn replayed(self) -> bool {
        self.from_aof || self.any(raw::REDISMODULE_CTX_FLAGS_REPLICATED)
    }

    pub fn loading(self) -> bool {
        self.any(raw::REDISMODULE_CTX_FLAGS_LOADING)
    }

    pub fn nested(self) -> bool {
        self.any(raw::REDISMODULE_CTX_FLAGS_MULTI | raw::REDISMODULE_CTX_FLAGS_LUA)
    }

    pub fn may_block(self) -> bool {
        !self.nested() && !self.any(raw::REDISMODULE_CTX_FLAGS_DENY_BLOCKING)
    }

    pub fn out_of_memory(self) -> bool {
        self.any(raw::REDISMODULE_CTX_FLAGS_OOM)
    }
}

/// Returns the server's flags, for a callback that has no context.
pub(super) fn server_flags() -> Flags {
    // SAFETY: GetContextFlags accepts a null context.
    Flags { bits: unsafe { api!(RedisModule_GetContextFlags)(null_mut()) } as u32, from_aof: false }
}

/// The context that Redis passed to the running command or callback.
#[derive(Clone, Copy)]
pub struct Context<'a>(pub(super) *mut raw::RedisModuleCtx, PhantomData<&'a ()>);

impl Context<'_> {
    /// Wraps a raw context.
    ///
    /// # Safety
    ///
    /// `ctx` must be the context that Redis passed to the running callback, and the result must not
    /// outlive that callback. Every method of `Context` relies on these two conditions.
    pub(super) unsafe fn new(ctx: *mut raw::RedisModuleCtx) -> Self {
        Self(ctx, PhantomData)
    }

    /// Returns the context's flags. This is too slow for INCR's fast path, because Redis works out
    /// its memory state on each call.
    pub fn flags(self) -> Flags {
        // SAFETY: a `Context` is valid throughout the callback that Redis passed it to.
        let (bits, client) = unsafe {
            (api!(RedisModule_GetContextFlags)(self.0), api!(RedisModule_GetClientId)(self.0))
        };
        Flags { bits: bits as u32, from_aof: client == u64::MAX }
    }

    fn client(self) -> Option<raw::RedisModuleClientInfo> {
        // The client of a script or of another module has no connection, and Valkey 9.1 crashes if
        // asked for its details. Such a client may not block, so every client that may not block is
        // skipped.
        if !self.flags().may_block() {
            return None;
        }
        // SAFETY: the context is valid. Redis writes only the fields that exist in the struct
        // `version` given here, so it stays within `info`.
        unsafe {
            let mut info = raw::RedisModuleClientInfo { version: 1, ..std::mem::zeroed() };
            let id = api!(RedisModule_GetClientId)(self.0);
            (api!(RedisModule_GetClientInfoById)((&raw mut info).cast(), id) == OK).then_some(info)
        }
    }

    /// Returns whether the client has turned on CLIENT TRACKING.
    pub fn client_is_tracking(self) -> bool {
        let tracking = u64::from(raw::REDISMODULE_CLIENTINFO_FLAG_TRACKING);
        self.client().is_some_and(|client| client.flags & tracking != 0)
    }

    /// Returns the client's address as CLIENT LIST shows it.
    pub fn client_address(self) -> String {
        self.client().map_or("an unknown client".into(), |client| {
            let host = client.addr.iter().take_while(|c| **c != 0).map(|c| char::from(*c as u8));
            format!("{}:{}", host.collect::<String>(), client.port)
        })
    }

    #[inline]
    pub fn database(self) -> i32 {
        // SAFETY: a `Context` is valid throughout the callback that Redis passed it to.
        unsafe { api!(RedisModule_GetSelectedDb)(self.0) }
    }

    #[inline]
    pub fn replicate_verbatim(self) {
        // SAFETY: a `Context` is valid throughout the callback that Redis passed it to.
        unsafe { api!(RedisModule_ReplicateVerbatim)(self.0) };
    }

    #[inline]
    pub fn reply_integer(self, number: i64) {
        // SAFETY: a `Context` is valid throughout the callback that Redis passed it to.
        unsafe { api!(RedisModule_ReplyWithLongLong)(self.0, number) };
    }

    #[inline]
    pub fn reply_value(self, value: Option<i64>) {
        match value {
            Some(number) => self.reply_integer(number),
            // SAFETY: a `Context` is valid throughout the callback that Redis passed it to.
            None => _ = unsafe { api!(RedisModule_ReplyWithNull)(self.0) },
        }
    }

    pub fn reply_text(self, text: impl AsRef<[u8]>) {
        // SAFETY: the context is valid, and Redis copies `bytes.len()` bytes from the slice.
        unsafe {
            let (bytes, reply) = (text.as_ref(), api!(RedisModule_ReplyWithStringBuffer));
            reply(self.0, bytes.as_ptr().cast(), bytes.len())
        };
    }

    pub fn reply_ok(self) {
        // SAFETY: a `Context` is valid throughout the callback that Redis passed it to.
        unsafe { api!(RedisModule_ReplyWithSimpleString)(self.0, c"OK".as_ptr()) };
    }

    pub fn reply_array(self, len: usize) {
        // SAFETY: a `Context` is valid throughout the callback that Redis passed it to.
        unsafe { api!(RedisModule_ReplyWithArray)(self.0, len as _) };
    }

    /// Starts a reply that is a map of `pairs` entries. A RESP2 client gets a flat array instead.
    pub fn reply_map(self, pairs: usize) {
        // SAFETY: a `Context` is valid throughout the callback that Redis passed it to.
        unsafe { api!(RedisModule_ReplyWithMap)(self.0, pairs as _) };
    }

    /// Adds fields to a map reply that [`reply_map`](Self::reply_map) has started. Each field is a
    /// name with an integer or a nil.
    pub fn reply_fields(self, fields: &[(&str, Option<i64>)]) {
        for (name, value) in fields {
            self.reply_text(name);
            self.reply_value(*value);
        }
    }

    /// Adds fields to a map reply that [`reply_map`](Self::reply_map) has started. Each field is a
    /// name with a text.
    pub fn reply_texts(self, fields: &[(&str, impl AsRef<[u8]>)]) {
        for (name, text) in fields {
            self.reply_text(name);
            self.reply_text(text);
        }
    }

    #[cold]
    pub(super) fn reply_error(self, error: &Error) {
        let message = c_string(&error.to_string());
        // SAFETY: the context is valid, and Redis copies the message.
        unsafe { api!(RedisModule_ReplyWithError)(self.0, message.as_ptr()) };
    }
}
