//! What the module must know of its cluster: a node's real role, and atomic slot migrations.

use std::ffi::{c_char, c_int, c_void};
use std::ptr::null_mut;
use std::slice::from_raw_parts;
use std::sync::atomic::{AtomicBool, Ordering};

use redis_module::raw;

use super::{Context, OK, log_failure, now, observe, server_flags, succeeded, warn};
use crate::state::{NodeOp, Slots};

/// From `valkeymodule.h`. Redis gives the same numbers other meanings.
const VALKEY_HANDLES_MIGRATION: c_int = 1 << 5;
const VALKEY_MIGRATION_EVENT: u64 = 19;
const NO_SLOTS: &str = "the server told of a slot migration, but not of its slots";

#[repr(C)]
struct ValkeyMigration {
    version: u64,
    job_name: [c_char; 41],
    ranges: *const [c_int; 2],
    count: u32,
}

enum Step {
    ImportStarted,
    ImportCompleted,
    ImportFailed,
    ExportEnded,
}

/// A replica that starts learns its role from nodes.conf, but acts as a primary until its first
/// cluster cron. `says_replica` is what the server's flags say.
pub(super) fn is_booting_replica(says_replica: bool) -> bool {
    static BOOTING: AtomicBool = AtomicBool::new(true);
    if !BOOTING.load(Ordering::Relaxed) {
        return false;
    }
    let mut flags = 0;
    // The server's copy of its id does not end in a NUL, which the lookup needs.
    let mut id: [c_char; 41] = [0; 41];
    // SAFETY: an id has 40 bytes. The context is unused, and null outputs are skipped.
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
    // SAFETY: GetApi stores a function's address, or leaves the place alone.
    unsafe {
        let name = c"ValkeyModule_GetModuleOptionsAll".as_ptr();
        api!(RedisModule_GetApi)(name, (&raw mut known_options).cast()) == OK
            && known_options.is_some_and(|all| all() & VALKEY_HANDLES_MIGRATION != 0)
    }
}

/// The module option without which Valkey refuses atomic slot migration to the whole cluster.
pub(super) fn migration_option() -> c_int {
    if valkey_migrates() { VALKEY_HANDLES_MIGRATION } else { 0 }
}

pub fn register_migration_events(ctx: Context) -> Result<(), &'static str> {
    // SAFETY: the pointer is only written before this runs.
    let redis_migrates = unsafe { raw::RedisModule_ClusterCanAccessKeysInSlot }.is_some();
    let (id, callback): (u64, raw::RedisModuleEventCallback) = if valkey_migrates() {
        (VALKEY_MIGRATION_EVENT, Some(on_valkey_event))
    } else if redis_migrates {
        (raw::REDISMODULE_EVENT_CLUSTER_SLOT_MIGRATION, Some(on_redis_event))
    } else {
        return Ok(());
    };
    let event = raw::RedisModuleEvent { id, dataver: 1 };
    // SAFETY: the context is valid.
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
    // SAFETY: context and data are this callback's, and the array has that many ranges.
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
    // SAFETY: context and data are this callback's, and the array has that many ranges.
    let (ctx, ranges) = unsafe {
        let migration = data.cast::<ValkeyMigration>().as_ref();
        let Some(migration) = migration.filter(|migration| !migration.ranges.is_null()) else {
            return warn(NO_SLOTS);
        };
        (Context::new(ctx), from_raw_parts(migration.ranges, migration.count as usize))
    };
    // Valkey passes the exporting node's stream straight on to replicas, where it can overtake our
    // announcement. So they start staging by their own event.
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
