//! This file registers the `counter.*` settings with Redis, for CONFIG GET and CONFIG SET.

use std::ffi::{c_char, c_int, c_void};
use std::ptr::null_mut;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};

use redis_module::raw;

use super::{Context, ERR, OK, succeeded, with_module};
use crate::state::{SETTINGS, Settings};

/// A copy of the numeric settings, from which CONFIG GET is answered. The callback for CONFIG GET
/// has no way to fail, so it must not read the module's state, which may be borrowed at that
/// moment.
static VALUES: [AtomicI64; SETTINGS.len()] = [const { AtomicI64::new(0) }; SETTINGS.len()];
static STRICT: AtomicBool = AtomicBool::new(false);

pub fn register_settings(ctx: Context) -> Result<(), &'static str> {
    for (index, setting) in SETTINGS.iter().enumerate() {
        let default = *(setting.field)(&mut Settings::default());
        VALUES[index].store(default, Ordering::Relaxed);
        let (name, data) = (setting.name.as_ptr(), index as *mut c_void);
        let (min, max) = setting.range.clone().into_inner();
        // SAFETY: the context is valid. The private data is an index, which is never dereferenced.
        let status = unsafe {
            let add = api!(RedisModule_RegisterNumericConfig);
            add(ctx.0, name, default, 0, min, max, Some(get), Some(set), None, data)
        };
        succeeded(status, "a setting was refused")?;
    }
    // SAFETY: a `Context` is valid throughout the callback that Redis passed it to.
    let status = unsafe {
        let (add, name) = (api!(RedisModule_RegisterBoolConfig), c"strict".as_ptr());
        add(ctx.0, name, 0, 0, Some(get_strict), Some(set_strict), None, null_mut())
    };
    succeeded(status, "a setting was refused")?;
    // SAFETY: a `Context` is valid throughout the callback that Redis passed it to.
    succeeded(unsafe { api!(RedisModule_LoadConfigs)(ctx.0) }, "a counter.* setting is invalid")
}

unsafe extern "C" fn get(_: *const c_char, index: *mut c_void) -> i64 {
    VALUES[index as usize].load(Ordering::Relaxed)
}

unsafe extern "C" fn set(
    _: *const c_char,
    value: i64,
    index: *mut c_void,
    _: *mut *mut raw::RedisModuleString,
) -> c_int {
    let result = with_module(|module| {
        *(SETTINGS[index as usize].field)(&mut module.state.settings) = value;
        VALUES[index as usize].store(value, Ordering::Relaxed);
        Ok(())
    });
    if result.is_ok() { OK } else { ERR }
}

unsafe extern "C" fn get_strict(_: *const c_char, _: *mut c_void) -> c_int {
    STRICT.load(Ordering::Relaxed).into()
}

unsafe extern "C" fn set_strict(
    _: *const c_char,
    value: c_int,
    _: *mut c_void,
    _: *mut *mut raw::RedisModuleString,
) -> c_int {
    let result = with_module(|module| {
        module.state.set_strict(value != 0);
        STRICT.store(value != 0, Ordering::Relaxed);
        Ok(())
    });
    if result.is_ok() { OK } else { ERR }
}
