//! This file finds out two things in a cluster: whether this node is a primary or a replica, and
//! how far an atomic slot migration (the server's way to move whole slots at once) has got.

use std::ffi::{c_char, c_int, c_void};
use std::ptr::null_mut;
use std::slice::from_raw_parts;
use std::sync::atomic::{AtomicBool, Ordering};

use redis_module::raw;

use super::{Context, OK, log_failure, now, observe, server_flags, succeeded, warn};
use crate::state::{NodeOp, Slots};

/// The flag by which a module tells Valkey that it supports atomic slot migration. This number and
/// the event id below come from `valkeymodule.h`. In Redis they have other meanings.
const VALKEY_HANDLES_MIGRATION: c_int = 1 << 5;
const VALKEY_MIGRATION_EVENT: u64 = 19;
const NO_SLOTS: &str = "the server told of a slot migration, but not of its slots";

/// The data of Valkey's slot migration event, laid out as in `valkeymodule.h`.
#[repr(C)]
struct ValkeyMigration {
    version: u64,
    job_name: [c_char; 41],
    ranges: *const [c_int; 2],
    count: u32,
}

/// A step of an atomic slot migration, in terms common to Redis and Valkey.
enum Step {
    ImportStarted,
    ImportCompleted,
    ImportFailed,
    ExportEnded,
}

/// Returns whether this node is a cluster replica that has just started. Such a node has read its
/// role from nodes.conf, but acts as a primary until the cluster's periodic task first runs.
/// `says_replica` is true if the server's flags already say that the node is a replica.
pub(super) fn is_booting_replica(says_replica: bool) -> bool {
    static BOOTING: AtomicBool = AtomicBool::new(true);
    if !BOOTING.load(Ordering::Relaxed) {
        return false;
    }
    let mut flags = 0;
    // The node's id is copied into this buffer, because `GetClusterNodeInfo` needs an id that ends
    // in a NUL, and the server's own copy has none.
    let mut id: [c_char; 41] = [0; 41];
    // SAFETY: a node id has 40 bytes. `GetClusterNodeInfo` ignores its context, and does not write
    // to output pointers that are null.
    let status = unsafe {
        let own = api!(RedisModule_GetMyClusterID)();
        if own.is_null() {
            return false;
        }
        own.copy_to_nonoverlapping(id.as_mut_ptr(), 40);
        let node_info = api!(RedisModule_GetClusterNodeInfo);
        node_info(null_mut(), id.as_ptr(), null_mut(), null_mut(), null_mut(), &mut flags)
    };
    let booting =
        status == OK && flags & raw::REDISMODULE_NODE_SLAVE as c_int != 0 && !says_replica;
    BOOTING.store(booting, Ordering::Relaxed);
    booting
}

pub(super) fn valkey_migrates() -> bool {
    let mut known_options: Option<unsafe extern "C" fn() -> c_int> = None;
    // SAFETY: GetApi either stores the function's address in `known_options` or leaves it `None`.
    unsafe {
        let name = c"ValkeyModule_GetModuleOptionsAll".as_ptr();
        api!(RedisModule_GetApi)(name, (&raw mut known_options).cast()) == OK
            && known_options.is_some_and(|all| all() & VALKEY_HANDLES_MIGRATION != 0)
    }
}

/// Returns the option flag that tells Valkey that this module supports atomic slot migration.
/// Without the flag, Valkey refuses such migrations in the whole cluster. Returns 0 on a server
/// that does not know the flag.
pub(super) fn migration_option() -> c_int {
    if valkey_migrates() { VALKEY_HANDLES_MIGRATION } else { 0 }
}

pub fn register_migration_events(ctx: Context) -> Result<(), &'static str> {
    // SAFETY: this API pointer is written only once, before the module's own code runs.
    let redis_migrates = unsafe { raw::RedisModule_ClusterCanAccessKeysInSlot }.is_some();
    let (id, callback): (u64, raw::RedisModuleEventCallback) = if valkey_migrates() {
        (VALKEY_MIGRATION_EVENT, Some(on_valkey_event))
    } else if redis_migrates {
        (raw::REDISMODULE_EVENT_CLUSTER_SLOT_MIGRATION, Some(on_redis_event))
    } else {
        return Ok(());
    };
    let event = raw::RedisModuleEvent { id, dataver: 1 };
    // SAFETY: a `Context` is valid throughout the callback that Redis passed it to.
    let status = unsafe { api!(RedisModule_SubscribeToServerEvent)(ctx.0, event, callback) };
    succeeded(status, "the server refused to tell of slot migrations")
}

unsafe extern "C" fn on_redis_event(
    ctx: *mut raw::RedisModuleCtx,
    _: raw::RedisModuleEvent,
    kind: u64,
    data: *mut c_void,
) {
    let step = match kind {
        raw::REDISMODULE_SUBEVENT_CLUSTER_SLOT_MIGRATION_IMPORT_STARTED => Step::ImportStarted,
        raw::REDISMODULE_SUBEVENT_CLUSTER_SLOT_MIGRATION_IMPORT_COMPLETED => Step::ImportCompleted,
        raw::REDISMODULE_SUBEVENT_CLUSTER_SLOT_MIGRATION_IMPORT_FAILED => Step::ImportFailed,
        raw::REDISMODULE_SUBEVENT_CLUSTER_SLOT_MIGRATION_MIGRATE_COMPLETED
        | raw::REDISMODULE_SUBEVENT_CLUSTER_SLOT_MIGRATION_MIGRATE_FAILED => Step::ExportEnded,
        _ => return,
    };
    // SAFETY: Redis passed the context and the data to this callback, and the array has
    // `num_ranges` elements.
    let (ctx, ranges) = unsafe {
        let migration = data.cast::<raw::RedisModuleClusterSlotMigrationInfo>().as_ref();
        let Some(slots) = migration.map(|it| it.slots).filter(|slots| !slots.is_null()) else {
            return warn(NO_SLOTS);
        };
        let first = (&raw const (*slots).ranges).cast::<raw::RedisModuleSlotRange>();
        (Context::new(ctx), from_raw_parts(first, (*slots).num_ranges as usize))
    };
    if is_primary() {
        take(ctx, step, ranges.iter().map(|range| (range.start, range.end)));
    }
}

unsafe extern "C" fn on_valkey_event(
    ctx: *mut raw::RedisModuleCtx,
    _: raw::RedisModuleEvent,
    kind: u64,
    data: *mut c_void,
) {
    let step = match kind {
        0 => Step::ImportStarted,
        2 => Step::ImportFailed,
        4 => Step::ImportCompleted,
        3 | 5 => Step::ExportEnded,
        _ => return,
    };
    // SAFETY: Valkey passed the context and the data to this callback, and the array has `count`
    // elements.
    let (ctx, ranges) = unsafe {
        let migration = data.cast::<ValkeyMigration>().as_ref();
        let Some(migration) = migration.filter(|migration| !migration.ranges.is_null()) else {
            return warn(NO_SLOTS);
        };
        (Context::new(ctx), from_raw_parts(migration.ranges, migration.count as usize))
    };
    // A replica normally learns each step of a slot import from its primary. But Valkey passes the
    // imported data straight on to the replicas, so the data can arrive before the primary's
    // message that the import has started. A replica therefore acts on its own "import started"
    // event, and ignores its events for the other steps.
    if is_primary() || matches!(step, Step::ImportStarted) {
        take(ctx, step, ranges.iter().map(|[first, last]| (*first as u16, *last as u16)));
    }
}

fn is_primary() -> bool {
    !server_flags().replica() && !server_flags().loading()
}

fn take(ctx: Context, step: Step, ranges: impl Iterator<Item = (u16, u16)>) {
    let result = observe(ctx, |module| {
        let slots: Slots = ranges.map(|(first, last)| first..=last).collect();
        let op = match step {
            Step::ImportStarted => NodeOp::BeginImport(slots),
            Step::ImportCompleted => NodeOp::AdoptImport(slots),
            Step::ImportFailed => NodeOp::DiscardImport(slots),
            Step::ExportEnded => {
                module.state.end_export();
                return Ok(());
            }
        };
        if is_primary() {
            module.state.announce(op, now())
        } else {
            module.state.apply_to_node(op, now())
        }
    });
    log_failure("slot migration", result);
}
