//! This folder has all of the module's unsafe code. It uses the raw bindings of the `redis-module`
//! crate, because that crate's safe wrappers are too slow for INCR, and panic on NUL bytes.

/// Expands to the named function of Redis's module API. Use it only for functions that every
/// supported server has, because it panics if the function is missing.
macro_rules! api {
    ($name:ident) => {
        redis_module::raw::$name.expect(concat!("Redis 7.0 has ", stringify!($name)))
    };
}

mod acl;
mod alloc;
mod announce;
mod blocked;
mod call;
mod cluster;
mod context;
mod data_type;
mod events;
mod history;
mod key;
mod register;
mod settings;
mod tracking;

use std::cell::RefCell;
use std::ffi::{CString, c_int};
use std::panic::{AssertUnwindSafe, catch_unwind};

use redis_module::raw;

pub use acl::{Access, User};
pub use blocked::Blocked;
pub use cluster::register_migration_events;
pub use context::{Context, Flags, OwnedStr, Str};
pub use data_type::register_data_type;
pub use events::register_events;
pub use key::{Key, Mode, RELEASE_EVENT};
pub use register::register_commands;
pub use settings::register_settings;
pub use tracking::DelayedInvalidation;

use self::context::server_flags;
use crate::Module;
use crate::state::{Error, Ms, Result};

const OK: c_int = raw::REDISMODULE_OK as c_int;
const ERR: c_int = raw::REDISMODULE_ERR as c_int;
/// The module's version as `MODULE LIST` shows it: major * 10000 + minor * 100 + patch.
const VERSION: c_int = number(env!("CARGO_PKG_VERSION_MAJOR")) * 10_000
    + number(env!("CARGO_PKG_VERSION_MINOR")) * 100
    + number(env!("CARGO_PKG_VERSION_PATCH"));

const fn number(text: &str) -> c_int {
    match c_int::from_str_radix(text, 10) {
        Ok(number) => number,
        Err(_) => panic!("a version is made of numbers"),
    }
}

/// A wrapper that lets a value that is not thread-safe be a `static`. The value may be used only
/// while Redis's global lock is held.
struct UnderRedisLock<T>(T);

// SAFETY: Redis holds its global lock when it calls into the module, with two exceptions: the data
// type's `free` callback, and its `rdb_load` callback for a key of a snapshot. Neither of those
// touches an `UnderRedisLock` value.
unsafe impl<T> Sync for UnderRedisLock<T> {}

static MODULE: UnderRedisLock<RefCell<Option<Module>>> = UnderRedisLock(RefCell::new(None));

pub fn install(module: Module) {
    MODULE.0.replace(Some(module));
}

/// Runs a closure, and turns a panic in it into a logged error, so that the panic does not unwind
/// into Redis.
#[inline]
fn guarded<R>(run: impl FnOnce() -> Result<R, Error>) -> Result<R> {
    catch_unwind(AssertUnwindSafe(run)).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        warn(&format!("internal error: {}", text.or(panic.downcast_ref().copied()).unwrap_or("?")));
        Err(Error::Invalid("internal error in the counter module: see the server log"))
    })
}

/// Runs a closure on the module's state. This is the only way to reach that state. Returns an error
/// if the state is in use already. That happens when a counter command sends a keyspace
/// notification, and another module's handler for it calls a second counter command.
#[inline]
fn with_module<R>(run: impl FnOnce(&mut Module) -> Result<R, Error>) -> Result<R> {
    const NESTED: Error = Error::Invalid("a counter command cannot run inside another");
    guarded(|| run(MODULE.0.try_borrow_mut().map_err(|_| NESTED)?.as_mut().ok_or(NESTED)?))
}

/// Runs a closure on the module's state, and then wakes the blocked clients that no longer need to
/// wait. For example, if the closure loads a counter, the clients that wait to read it are woken.
#[inline]
fn serve(ctx: Context, run: impl FnOnce(&mut Module) -> Result) -> Result {
    with_module(|module| {
        let result = run(module);
        let wakeups = module.state.take_wakeups();
        if !wakeups.is_empty() {
            module.waiting.wake(ctx, wakeups);
        }
        result
    })
}

/// Runs the handler of a server event on the module's state, and wakes blocked clients as [`serve`]
/// does. Replicating is unsafe during a server event. So if the handler queues changes for the
/// replicas and the AOF, a timer sends them just after the event.
fn observe(ctx: Context, run: impl FnOnce(&mut Module) -> Result) -> Result {
    serve(ctx, |module| {
        let result = run(module);
        if module.state.has_announcements() {
            ctx.publish_announcements_soon();
        }
        result
    })
}

/// Runs the body of a timer or disconnect callback on the module's state, and wakes blocked clients
/// as [`serve`] does. Logs any failure under the label `what`.
///
/// # Safety
///
/// `ctx` must be the context that Redis passed to the running callback.
unsafe fn serve_callback(
    ctx: *mut raw::RedisModuleCtx,
    what: &str,
    run: impl FnOnce(&mut Module, Context),
) {
    // SAFETY: the caller promises that the context is valid.
    let ctx = unsafe { Context::new(ctx) };
    let result = serve(ctx, |module| {
        run(module, ctx);
        Ok(())
    });
    log_failure(what, result);
}

/// Logs the error of a callback that has no client to reply to.
fn log_failure(what: &str, result: Result) {
    if let Err(error) = result {
        warn(&format!("{what}: {error}"));
    }
}

const UNREPLICATED: &str = "the server refused to pass a change on to its replicas and its AOF";

/// Logs a warning if a call of Redis's API has failed. Use it for calls that no supported server
/// refuses, where an error reply would not help the client.
#[inline]
fn warn_unless_ok(status: c_int, failure: &str) {
    if status != OK {
        warn(failure);
    }
}

fn c_string(text: &str) -> CString {
    CString::new(text.replace(['\0', '\r', '\n'], " ")).unwrap_or_default()
}

fn warn(message: &str) {
    let message = c_string(&format!("<counter> {message}"));
    // SAFETY: `RedisModule_Log` allows a null context. The format string is a fixed `%s`, so a `%`
    // in the message is harmless.
    unsafe {
        let (log, no_context) = (api!(RedisModule_Log), std::ptr::null_mut());
        log(no_context, c"warning".as_ptr(), c"%s".as_ptr(), message.as_ptr())
    }
}

/// Logs the reason and exits the process, while the server is still loading its data. Redis does
/// the same when it cannot read its AOF.
pub fn refuse_to_start(reason: &str) -> ! {
    warn(reason);
    std::process::exit(1)
}

pub fn now() -> Ms {
    // SAFETY: this API function takes no arguments, so it has no preconditions.
    unsafe { api!(RedisModule_Milliseconds)() }
}

pub fn random() -> u128 {
    let mut bytes = [0; 16];
    // SAFETY: the pointer and the length come from the same array.
    unsafe { api!(RedisModule_GetRandomBytes)(bytes.as_mut_ptr(), bytes.len()) };
    u128::from_le_bytes(bytes)
}

fn succeeded(status: c_int, failure: &'static str) -> Result<(), &'static str> {
    if status == OK { Ok(()) } else { Err(failure) }
}

/// Loads the module.
///
/// # Safety
///
/// Only Redis may call this function.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn RedisModule_OnLoad(
    ctx: *mut raw::RedisModuleCtx,
    _argv: *mut *mut raw::RedisModuleString,
    argc: c_int,
) -> c_int {
    // SAFETY: `Export_RedisModule_Init` fills in the pointers to Redis's API functions. The
    // module's allocator needs those pointers, and nothing has been allocated before this call.
    let api_is_recent = unsafe {
        let api_version = raw::REDISMODULE_APIVER_1 as c_int;
        if raw::Export_RedisModule_Init(ctx, c"counter".as_ptr(), VERSION, api_version) != OK {
            return ERR;
        }
        matches!(raw::RedisModule_RegisterNumericConfig, Some(_register))
    };
    let loaded = guarded(|| {
        let result = if !api_is_recent {
            Err("Redis 7.0 or later is required")
        } else if argc > 0 {
            Err("loadmodule takes no arguments here: use directives such as `counter.ttl-ms 60000`")
        } else {
            let options = raw::REDISMODULE_OPTIONS_HANDLE_IO_ERRORS
                | raw::REDISMODULE_OPTION_NO_IMPLICIT_SIGNAL_MODIFIED;
            let options = options as c_int | cluster::migration_option();
            // SAFETY: the context is valid throughout this call.
            crate::load(unsafe {
                api!(RedisModule_SetModuleOptions)(ctx, options);
                Context::new(ctx)
            })
        };
        result.map_err(Error::Invalid)
    });
    let status = if loaded.is_ok() { OK } else { ERR };
    log_failure("cannot load", loaded);
    status
}
