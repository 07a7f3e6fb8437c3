//! The native type, and with it RDB, AOF, DUMP, digests and memory usage.
//!
//! In an RDB file a key is two strings: an origin, empty except in a DUMP, and a record. The aux
//! data before the keys is pairs of key and record, ended by an empty string.

use std::ffi::{c_int, c_void};
use std::ptr::null_mut;
use std::sync::Once;
use std::sync::atomic::{AtomicPtr, Ordering};

use redis_module::raw::{self, RedisModuleIO};

use super::context::server_flags;
use super::{Context, ERR, OK, Str, guarded, log_failure, now, warn, with_module};
use crate::state::{Cached, Cell, Column, Error, FORMAT_VERSION, Op, encode};

const BEFORE_KEYS: c_int = raw::REDISMODULE_AUX_BEFORE_RDB as c_int;
const AFTER_KEYS: c_int = raw::REDISMODULE_AUX_AFTER_RDB as c_int;

static DATA_TYPE: AtomicPtr<raw::RedisModuleType> = AtomicPtr::new(null_mut());

#[inline]
pub(super) fn data_type() -> *mut raw::RedisModuleType {
    DATA_TYPE.load(Ordering::Relaxed)
}

pub fn register_data_type(ctx: Context) -> Result<(), &'static str> {
    let mut methods = raw::RedisModuleTypeMethods {
        version: raw::REDISMODULE_TYPE_METHOD_VERSION.into(),
        rdb_load: Some(rdb_load),
        rdb_save: Some(rdb_save),
        aof_rewrite: Some(aof_rewrite),
        digest: Some(digest),
        free: Some(free),
        mem_usage2: Some(mem_usage),
        aux_load: Some(aux_load),
        aux_save: Some(aux_save),
        aux_save2: Some(aux_save),
        aux_save_triggers: BEFORE_KEYS | AFTER_KEYS,
        // SAFETY: the other fields are optional function pointers, for which zero is `None`.
        ..unsafe { std::mem::zeroed() }
    };
    // SAFETY: Redis copies the methods. The name has the nine characters that it demands.
    let created = unsafe {
        api!(RedisModule_CreateDataType)(
            ctx.0,
            c"counterdb".as_ptr(),
            FORMAT_VERSION.into(),
            &mut methods,
        )
    };
    DATA_TYPE.store(created, Ordering::Relaxed);
    if created.is_null() { Err("the data type `counterdb` is taken") } else { Ok(()) }
}

/// The stream that Redis passed to the running callback.
#[derive(Clone, Copy)]
struct Io(*mut RedisModuleIO);

impl Io {
    fn save(self, bytes: &[u8]) {
        // SAFETY: the stream is valid, and the length is the buffer's.
        unsafe { api!(RedisModule_SaveStringBuffer)(self.0, bytes.as_ptr().cast(), bytes.len()) }
    }

    fn load(self) -> Result<Vec<u8>, Error> {
        let mut len = 0;
        // SAFETY: the stream is valid. Redis returns null, or a buffer of that length for us to
        // free.
        unsafe {
            let buffer = api!(RedisModule_LoadStringBuffer)(self.0, &mut len);
            if buffer.is_null() {
                return Err(Error::Corrupt);
            }
            let bytes = std::slice::from_raw_parts(buffer.cast(), len).to_vec();
            api!(RedisModule_Free)(buffer.cast());
            Ok(bytes)
        }
    }

    /// The key being written, and whether it is in database 0.
    fn key(self) -> (Option<Str>, bool) {
        // SAFETY: the stream is valid.
        let (name, database) = unsafe {
            (api!(RedisModule_GetKeyNameFromIO)(self.0), api!(RedisModule_GetDbIdFromIO)(self.0))
        };
        ((!name.is_null()).then(|| Str(name.cast_mut())), database == 0)
    }
}

/// # Safety
/// `value` must be a value of our type that Redis passed to the running callback.
unsafe fn cached(value: *const c_void) -> Cached {
    // SAFETY: promised by the caller.
    unsafe { &*value.cast::<Cell>() }.cached()
}

fn cold() -> Vec<u8> {
    encode(&[Op::Key { column: Column::Cold, expires: None }])
}

fn readable(version: c_int) -> Result<(), Error> {
    if version > FORMAT_VERSION.into() { Err(Error::NewerFormat(version as u32)) } else { Ok(()) }
}

unsafe extern "C" fn rdb_save(io: *mut RedisModuleIO, value: *mut c_void) {
    // SAFETY: the value is this callback's.
    let (io, cached) = (Io(io), unsafe { cached(value) });
    let saved = with_module(|module| {
        let (Some(name), true) = io.key() else { return Ok(None) };
        let name = name.as_ref();
        Ok(if module.snapshotting {
            Some((Vec::new(), encode(&[module.state.key_op(name, cached)])))
        } else if server_flags().replica() || crate::state::model_of(name).is_err() {
            // A replica cannot seal a delta. Its partial copy could reach the ledger first, and
            // then the primary's full one would be skipped.
            None
        } else {
            Some((name.to_vec(), module.state.dump(name, cached)))
        })
    });
    let (origin, record) = saved.ok().flatten().unwrap_or_else(|| (Vec::new(), cold()));
    io.save(&origin);
    io.save(&record);
}

unsafe extern "C" fn rdb_load(io: *mut RedisModuleIO, version: c_int) -> *mut c_void {
    let mut cell = null_mut();
    let result = guarded(|| {
        readable(version)?;
        cell = Box::into_raw(Box::new(Cell::decode(Io(io).load()?, Io(io).load()?)?));
        Ok(())
    });
    log_failure("cannot read a key", result);
    cell.cast()
}

unsafe extern "C" fn aux_save(io: *mut RedisModuleIO, when: c_int) {
    let io = Io(io);
    let result = with_module(|module| {
        module.snapshotting = when == BEFORE_KEYS;
        if module.snapshotting {
            // SAFETY: the pointer is only written while the module loads. Servers with ACL
            // categories (7.2+) leave out empty aux data, so the file loads without the module.
            let mut needs_end = unsafe { raw::RedisModule_SetCommandACLCategories }.is_none();
            module.state.snapshot(|key, record| {
                io.save(key);
                io.save(record);
                needs_end = true;
            });
            if needs_end {
                io.save(b"");
            }
        }
        Ok(())
    });
    if let Err(error) = result {
        // There is no way to fail a save, but a file without its deltas must not pass for whole.
        io.save(b"incomplete");
        log_failure("this snapshot is unusable", Err(error));
    }
}

unsafe extern "C" fn aux_load(io: *mut RedisModuleIO, version: c_int, when: c_int) -> c_int {
    let io = Io(io);
    let result = with_module(|module| {
        readable(version)?;
        if when == BEFORE_KEYS {
            let now = now();
            while let key = io.load()?
                && !key.is_empty()
            {
                module.state.load(&key, &io.load()?, now)?;
            }
        }
        Ok(())
    });
    let status = if result.is_ok() { OK } else { ERR };
    log_failure("cannot read the pending deltas", result);
    status
}

unsafe extern "C" fn aof_rewrite(
    io: *mut RedisModuleIO,
    name: *mut raw::RedisModuleString,
    value: *mut c_void,
) {
    static WARNED: Once = Once::new();
    WARNED.call_once(|| {
        warn(
            "with aof-use-rdb-preamble no, a rewrite leaves out the pending deltas of \
             deleted or evicted keys: set it to yes",
        );
    });
    // SAFETY: the value is this callback's.
    let cached = unsafe { cached(value) };
    let exported = with_module(|module| Ok(module.state.export(Str(name).as_ref(), cached)));
    let record = exported.ok().filter(|_| Io(io).key().1).unwrap_or_else(cold);
    // SAFETY: the format takes a live string, then a buffer and its length.
    unsafe {
        api!(RedisModule_EmitAOF)(
            io,
            c"COUNTER.APPLY".as_ptr(),
            c"sb".as_ptr(),
            name,
            record.as_ptr(),
            record.len(),
        );
    }
}

unsafe extern "C" fn digest(digest: *mut raw::RedisModuleDigest, value: *mut c_void) {
    // SAFETY: digest and value are this callback's, and each length is its buffer's.
    let result = with_module(|module| unsafe {
        let name = Str(api!(RedisModule_GetKeyNameFromDigest)(digest).cast_mut());
        if !name.0.is_null() && api!(RedisModule_GetDbIdFromDigest)(digest) == 0 {
            let mut ops = module.state.counter_ops(name.as_ref(), cached(value));
            for op in &mut ops {
                // Each node caps this by its own clock.
                if let Op::PutDelta(delta) = op {
                    delta.born = 0;
                }
            }
            let record = encode(&ops);
            api!(RedisModule_DigestAddStringBuffer)(digest, record.as_ptr().cast(), record.len());
        }
        api!(RedisModule_DigestEndSequence)(digest);
        Ok(())
    });
    log_failure("digest", result);
}

unsafe extern "C" fn mem_usage(
    ctx: *mut raw::RedisModuleKeyOptCtx,
    _: *const c_void,
    _: usize,
) -> usize {
    // SAFETY: the context is this callback's, and always names a key.
    let name = Str(unsafe { api!(RedisModule_GetKeyNameFromOptCtx)(ctx) }.cast_mut());
    size_of::<Cell>() + with_module(|module| Ok(module.state.bytes_of(name.as_ref()))).unwrap_or(0)
}

/// May run on any thread.
unsafe extern "C" fn free(value: *mut c_void) {
    // SAFETY: every value of our type is a boxed `Cell`, and Redis frees it once.
    drop(unsafe { Box::from_raw(value.cast::<Cell>()) });
}
