//! This file lets the module call and replicate Redis commands.

use std::ffi::{CStr, c_int};
use std::io::ErrorKind;
use std::marker::PhantomData;

use redis_module::raw;

use super::context::OwnedStr;
use super::{Context, UNREPLICATED, warn_unless_ok};
use crate::state::{Error, Result};

/// The reply of a Redis command that the module has called.
pub struct Reply<'a>(*mut raw::RedisModuleCallReply, PhantomData<Context<'a>>);

/// Copies the arguments into Redis strings. Returns those strings and a raw pointer to each. The
/// pointers are valid only until the strings are dropped.
fn arguments(args: &[&[u8]]) -> (Vec<OwnedStr>, Vec<*mut raw::RedisModuleString>) {
    let owned: Vec<OwnedStr> = args.iter().map(|arg| OwnedStr::new(arg)).collect();
    let pointers = owned.iter().map(|arg| arg.0.0).collect();
    (owned, pointers)
}

impl<'a> Context<'a> {
    pub fn call(self, command: &CStr, args: &[&[u8]]) -> Result<Reply<'a>> {
        self.call_as(c"v", command, args)
    }

    pub fn call_replicated(self, command: &CStr, args: &[&[u8]]) -> Result<Reply<'a>> {
        self.call_as(c"!v", command, args)
    }

    /// Sends a command to the replicas and the AOF without running it. Unlike
    /// [`call_replicated`](Self::call_replicated), this sends even a command that changes nothing,
    /// such as a retried write. That matters because WAIT waits only for what the same connection
    /// has replicated. Once the retry has reached the replicas, so has the first attempt.
    pub fn replicate(self, command: &CStr, args: &[&[u8]]) {
        let (_owned, argv) = arguments(args);
        // SAFETY: the format `v` takes an array of live strings and its length.
        let status = unsafe {
            let (replicate, name) = (api!(RedisModule_Replicate), command.as_ptr());
            replicate(self.0, name, c"v".as_ptr(), argv.as_ptr(), argv.len())
        };
        warn_unless_ok(status, UNREPLICATED);
    }

    fn call_as(self, format: &CStr, command: &CStr, args: &[&[u8]]) -> Result<Reply<'a>> {
        let (_owned, argv) = arguments(args);
        // SAFETY: the format `v` takes an array of live strings and its length.
        let reply = unsafe {
            let (call, name) = (api!(RedisModule_Call), command.as_ptr());
            call(self.0, name, format.as_ptr(), argv.as_ptr(), argv.len())
        };
        if reply.is_null() {
            // A null reply means that the command does not exist, has the wrong number of
            // arguments, or was refused by the cluster's slot check. The module passes the right
            // number, so a command that exists was refused because of its slot.
            return Err(match std::io::Error::last_os_error().kind() {
                ErrorKind::NotFound => Error::NoCommand(command.to_string_lossy().into()),
                _ => Error::Migrating,
            });
        }
        let reply = Reply(reply, PhantomData);
        if reply.kind() == raw::REDISMODULE_REPLY_ERROR as c_int {
            return Err(Error::Server(String::from_utf8_lossy(&reply.strings().concat()).into()));
        }
        Ok(reply)
    }
}

impl Reply<'_> {
    fn kind(&self) -> c_int {
        // SAFETY: the reply is not freed before `self` is dropped.
        unsafe { api!(RedisModule_CallReplyType)(self.0) }
    }

    /// Returns the reply's integer, or zero for a reply of another type.
    pub fn integer(&self) -> i64 {
        if self.kind() != raw::REDISMODULE_REPLY_INTEGER as c_int {
            return 0;
        }
        // SAFETY: the reply is not freed before `self` is dropped.
        unsafe { api!(RedisModule_CallReplyInteger)(self.0) }
    }

    /// Returns the strings in the reply. An array gives all of its strings, a string gives itself,
    /// and a nil gives an empty list.
    pub fn strings(&self) -> Vec<Vec<u8>> {
        let string = |reply: *mut raw::RedisModuleCallReply| {
            if reply.is_null() {
                return None;
            }
            let mut len = 0;
            // SAFETY: the reply has not been freed. Redis returns null, or a buffer and its length.
            unsafe {
                let bytes = api!(RedisModule_CallReplyStringPtr)(reply, &mut len);
                (!bytes.is_null()).then(|| std::slice::from_raw_parts(bytes.cast(), len).to_vec())
            }
        };
        if self.kind() != raw::REDISMODULE_REPLY_ARRAY as c_int {
            return string(self.0).into_iter().collect();
        }
        // SAFETY: the reply is a live array, and the indexes are below its length.
        unsafe {
            (0..api!(RedisModule_CallReplyLength)(self.0))
                .filter_map(|at| string(api!(RedisModule_CallReplyArrayElement)(self.0, at)))
                .collect()
        }
    }
}

impl Drop for Reply<'_> {
    fn drop(&mut self) {
        // SAFETY: `self` owns the reply, and the reply's context outlives `self`.
        unsafe { api!(RedisModule_FreeCallReply)(self.0) }
    }
}
