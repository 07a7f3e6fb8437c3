//! This file defines the module's Redis data type, with its callbacks for RDB, AOF, DUMP, digests
//! and memory usage.
//!
//! A *record* is the module's binary encoding of some of its state. In an RDB file, a key's value
//! is two strings. The first is empty, except in a DUMP, where it is the name of the dumped key.
//! The second is a record. The module also writes a section of its own before all keys (Redis's
//! *aux data*). That section has pairs of a key and a record, and ends with an empty string.

use std::ffi::{CStr, c_int, c_void};
use std::ptr::null_mut;
use std::sync::atomic::{AtomicPtr, Ordering};

use redis_module::raw::{self, RedisModuleIO};

use super::context::server_flags;
use super::{Context, ERR, OK, Str, guarded, log_failure, now, warn, with_module};
use crate::lifecycle::Saving;
use crate::state::{
    Cached, Cell, ColumnState, Error, FORMAT_VERSION, Op, Result, encode, model_of,
};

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
    // SAFETY: Redis copies the methods. The name has the nine characters that Redis demands.
    let created = unsafe {
        let (create, name) = (api!(RedisModule_CreateDataType), c"counterdb".as_ptr());
        create(ctx.0, name, FORMAT_VERSION.into(), &mut methods)
    };
    DATA_TYPE.store(created, Ordering::Relaxed);
    if created.is_null() { Err("the data type `counterdb` is taken") } else { Ok(()) }
}

/// The RDB or AOF stream that Redis passed to the running callback.
#[derive(Clone, Copy)]
struct Io(*mut RedisModuleIO);

impl Io {
    fn save(self, bytes: &[u8]) {
        // SAFETY: the stream is valid during its callback, and the pointer and the length come from
        // one slice.
        unsafe { api!(RedisModule_SaveStringBuffer)(self.0, bytes.as_ptr().cast(), bytes.len()) }
    }

    /// Reads the next string from the stream. While Redis waits for the data it may serve other
    /// clients, whose commands borrow the module's state. So the caller must not have that state
    /// borrowed.
    fn load(self) -> Result<Loaded> {
        let mut len = 0;
        // SAFETY: the stream is valid during the callback that Redis passed it to.
        let buffer = unsafe { api!(RedisModule_LoadStringBuffer)(self.0, &mut len) };
        if buffer.is_null() { Err(Error::Corrupt) } else { Ok(Loaded(buffer.cast(), len)) }
    }

    fn emit(self, command: &CStr, name: Option<&Str>, record: &[u8]) {
        // SAFETY: the format letter `s` takes a live Redis string, and `b` takes a buffer and its
        // length.
        unsafe {
            let (emit, bytes) = (api!(RedisModule_EmitAOF), record.as_ptr());
            match name {
                Some(name) => {
                    emit(self.0, command.as_ptr(), c"sb".as_ptr(), name.0, bytes, record.len())
                }
                None => emit(self.0, command.as_ptr(), c"b".as_ptr(), bytes, record.len()),
            }
        }
    }

    /// Returns the name of the key being written, and whether that key is in database 0.
    fn key(self) -> (Option<Str>, bool) {
        // SAFETY: the stream is valid during the callback that Redis passed it to.
        let (name, database) = unsafe {
            (api!(RedisModule_GetKeyNameFromIO)(self.0), api!(RedisModule_GetDbIdFromIO)(self.0))
        };
        ((!name.is_null()).then(|| Str(name.cast_mut())), database == 0)
    }
}

/// A string that was read from an RDB stream. It stays in the buffer that Redis allocated, because
/// it may be large and costly to copy.
struct Loaded(*mut u8, usize);

impl std::ops::Deref for Loaded {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: Redis returned a buffer of this length.
        unsafe { std::slice::from_raw_parts(self.0, self.1) }
    }
}

impl Drop for Loaded {
    fn drop(&mut self) {
        // SAFETY: LoadStringBuffer leaves it to the module to free the buffer, and `drop` runs
        // once.
        unsafe { api!(RedisModule_Free)(self.0.cast()) }
    }
}

/// The bytes that a failed save writes in place of its data. The module cannot decode them, so
/// loading the file fails, and nobody mistakes it for a complete one.
const INCOMPLETE: &[u8] = b"\0incomplete";

/// Handles an error during a save. Redis gives a module no way to report such an error. In a forked
/// child, this function exits the process, so Redis keeps the previous file. In the server process
/// it returns, and the caller must then write [`INCOMPLETE`] to make the file unloadable.
fn fail_save(error: Error) {
    log_failure("cannot save", Err(error));
    if server_flags().in_child() {
        // SAFETY: the check above has shown that this process is a forked child.
        unsafe { api!(RedisModule_ExitFromChild)(1) };
    }
}

/// Returns the cached column that is stored in the value of a counter's key.
///
/// # Safety
///
/// `value` must be a value of the module's type that Redis passed to the running callback.
unsafe fn cached(value: *const c_void) -> Cached {
    // SAFETY: the caller promises that `value` points to a `Cell`.
    unsafe { &*value.cast::<Cell>() }.cached()
}

fn cold() -> Vec<u8> {
    encode(&[Op::Key { column: ColumnState::Cold, expires: None }])
}

fn readable(version: c_int) -> Result {
    if version > FORMAT_VERSION.into() {
        return Err(Error::NewerFormat(version as u32, FORMAT_VERSION));
    }
    Ok(())
}

unsafe extern "C" fn rdb_save(io: *mut RedisModuleIO, value: *mut c_void) {
    // SAFETY: Redis passed this value of the module's type to the callback.
    let (io, cached) = (Io(io), unsafe { cached(value) });
    let saved = with_module(|module| {
        let (Some(name), true) = io.key() else { return Ok(None) };
        let name = name.as_ref();
        Ok(if module.lifecycle.saving == Saving::Snapshot {
            Some((Vec::new(), encode(&[module.state.key_op(name, cached)])))
        } else if server_flags().replica() || model_of(name).is_err() {
            // A replica leaves the deltas out of a DUMP, because it cannot stop the primary from
            // adding to them. A dumped copy of a delta might lack later increments, and yet be
            // flushed first. The ledger would then have the delta's id, so the primary's complete
            // copy would be skipped as a duplicate.
            None
        } else {
            Some((name.to_vec(), module.state.dump(name, cached, now())))
        })
    });
    let (origin, record) = match saved.map_err(fail_save) {
        Ok(saved) => saved.unwrap_or_else(|| (Vec::new(), cold())),
        Err(()) => (Vec::new(), INCOMPLETE.to_vec()),
    };
    io.save(&origin);
    io.save(&record);
}

unsafe extern "C" fn rdb_load(io: *mut RedisModuleIO, version: c_int) -> *mut c_void {
    let mut cell = null_mut();
    let result = guarded(|| {
        readable(version)?;
        let decoded = Cell::decode(&Io(io).load()?, &Io(io).load()?)?;
        // A key that arrives by RESTORE is checked against the module's limits here, because only
        // this callback can make RESTORE fail. On a failure, Redis replies "Bad data format", and
        // the real cause is in the server's log.
        if matches!(decoded, Cell::Arriving(_))
            && !(server_flags().replica() || server_flags().loading())
        {
            with_module(|module| module.state.admit(&decoded, now()))?;
        }
        cell = Box::into_raw(Box::new(decoded));
        Ok(())
    });
    log_failure("cannot read a key", result);
    cell.cast()
}

unsafe extern "C" fn aux_save(io: *mut RedisModuleIO, when: c_int) {
    let io = Io(io);
    let result = with_module(|module| {
        module.lifecycle.saving = if when == BEFORE_KEYS { Saving::Snapshot } else { Saving::Keys };
        if when == BEFORE_KEYS {
            // SAFETY: this API pointer is written only while the module loads.
            // The pointer is set only in Redis 7.2 and later, so it serves as a version test. Those
            // servers omit the module's section of the RDB file if nothing is written to it, and
            // the file then loads without the module. Older servers always keep the section, so it
            // always needs the empty string that ends it.
            let mut needs_end = unsafe { raw::RedisModule_SetCommandACLCategories }.is_none();
            module.state.snapshot(now(), |key, record| {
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
    if result.map_err(fail_save).is_err() {
        io.save(INCOMPLETE);
    }
}

unsafe extern "C" fn aux_load(io: *mut RedisModuleIO, version: c_int, when: c_int) -> c_int {
    let io = Io(io);
    let result = guarded(|| {
        readable(version)?;
        if when != BEFORE_KEYS {
            return Ok(());
        }
        let now = now();
        with_module(|module| {
            if module.lifecycle.awaits_sync() {
                module.lifecycle.data_arrives(&mut module.state, now);
            }
            Ok(())
        })?;
        while let key = io.load()?
            && !key.is_empty()
        {
            let record = io.load()?;
            with_module(|module| module.state.replay_snapshot(&key, &record, now))?;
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
    // SAFETY: Redis passed this value of the module's type to the callback.
    let (io, name, cached) = (Io(io), Str(name), unsafe { cached(value) });
    let record = with_module(|module| {
        // Some state belongs to the whole node rather than to a key. An AOF rewrite stores that
        // state once, together with its first key. An atomic slot migration calls this function
        // too, but must not send that state to the other node.
        if module.lifecycle.saving == (Saving::PlainAof { is_first_key: true }) {
            module.lifecycle.saving = Saving::PlainAof { is_first_key: false };
            warn(
                "with aof-use-rdb-preamble no, a rewrite leaves out the pending deltas of \
                 deleted or evicted keys: set it to yes",
            );
            if let Some(record) = module.state.node_record() {
                io.emit(c"COUNTER.APPLYNODE", None, &record);
            }
        }
        Ok(if io.key().1 { module.state.export(name.as_ref(), cached, now()) } else { cold() })
    });
    let record = record.map_err(fail_save).unwrap_or_else(|()| INCOMPLETE.to_vec());
    io.emit(c"COUNTER.APPLY", Some(&name), &record);
}

unsafe extern "C" fn digest(digest: *mut raw::RedisModuleDigest, value: *mut c_void) {
    // SAFETY: Redis passed the digest and the value to this callback, and the pointer and the
    // length come from one buffer.
    let result = with_module(|module| unsafe {
        let name = Str(api!(RedisModule_GetKeyNameFromDigest)(digest).cast_mut());
        if !name.0.is_null() && api!(RedisModule_GetDbIdFromDigest)(digest) == 0 {
            let mut ops = module.state.counter_ops(name.as_ref(), cached(value));
            for op in &mut ops {
                // A delta's mark (a timestamp that orders the node's deltas) is left out of the
                // digest. Each node limits marks by its own clock, so a primary and its replica can
                // have different marks for the same delta.
                if let Op::PutDelta(delta) = op {
                    delta.mark = 0;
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
    // SAFETY: Redis passed the context to this callback.
    let name = Str(unsafe { api!(RedisModule_GetKeyNameFromOptCtx)(ctx) }.cast_mut());
    if name.0.is_null() {
        return size_of::<Cell>();
    }
    size_of::<Cell>() + with_module(|module| Ok(module.state.bytes_of(name.as_ref()))).unwrap_or(0)
}

/// Frees a key's value. Redis may call this on any thread.
unsafe extern "C" fn free(value: *mut c_void) {
    // SAFETY: every value of our type is a boxed `Cell`, and Redis frees it once.
    drop(unsafe { Box::from_raw(value.cast::<Cell>()) });
}
