//! This file registers the module's commands with Redis, with their ACL categories and
//! documentation.

use std::ffi::{CStr, c_int};
use std::mem::zeroed;
use std::ptr::{null, null_mut};
use std::slice::from_raw_parts;

use redis_module::raw;

use super::announce::is_relaying;
use super::{Context, OK, Str, c_string, serve, succeeded};
use crate::commands::catalog::{Arg, Audience, COMMANDS, Command, Kind};

/// The signature of the function that Redis calls for a command.
type Handler = unsafe extern "C" fn(
    *mut raw::RedisModuleCtx,
    *mut *mut raw::RedisModuleString,
    c_int,
) -> c_int;

/// Runs the command `COMMANDS[INDEX]`. Each command gets its own instance of this function, so that
/// no lookup is needed at run time.
unsafe extern "C" fn handler<const INDEX: usize>(
    ctx: *mut raw::RedisModuleCtx,
    argv: *mut *mut raw::RedisModuleString,
    argc: c_int,
) -> c_int {
    // SAFETY: Redis passed the context to this callback, and `argv` has `argc` strings, starting
    // with the command's name. `Str` is a transparent wrapper of a pointer to such a string.
    let (ctx, args) = unsafe {
        (Context::new(ctx), from_raw_parts(argv.add(1).cast::<Str>(), argc as usize - 1))
    };
    let Command { run, audience, .. } = const { &COMMANDS[INDEX] };
    if matches!(audience, Audience::Replica) && is_relaying() {
        ctx.replicate_verbatim();
        ctx.reply_ok();
        return OK;
    }
    let result = serve(ctx, |module| {
        if audience.writes() {
            ctx.publish_announcements(&mut module.state);
        }
        let outcome = run(module, ctx, args);
        if let Err(error) = &outcome {
            module.state.gauges.note_error(error);
        }
        if matches!(audience, Audience::Syncer) {
            ctx.publish_announcements(&mut module.state);
        }
        outcome
    });
    if let Err(error) = result {
        ctx.reply_error(&error);
    }
    OK
}

macro_rules! handlers {
    ($($index:literal)*) => { [$(handler::<$index>),*] };
}

const HANDLERS: [Handler; COMMANDS.len()] =
    handlers!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21);

pub fn register_commands(ctx: Context) -> Result<(), &'static str> {
    // SAFETY: these API pointers are written only once, before the module's own code runs. The
    // first is null before Redis 7.4, and the second before 7.2.
    let (add_category, set_categories) =
        unsafe { (raw::RedisModule_AddACLCategory, raw::RedisModule_SetCommandACLCategories) };
    // SAFETY: a `Context` is valid throughout the callback that Redis passed it to.
    let own_categories = add_category.is_some_and(|add| unsafe {
        add(ctx.0, c"counter".as_ptr()) == OK && add(ctx.0, c"counter-sync".as_ptr()) == OK
    });

    for (command, handler) in COMMANDS.iter().zip(HANDLERS) {
        let (first, last) = match command.args[0] {
            Arg { kind: Kind::Key, multiple, .. } => (1, if multiple { -1 } else { 1 }),
            _ => (0, 0),
        };
        let (name, flags) = (command.name.as_ptr(), command.flags.as_ptr());
        // SAFETY: the context is valid, and the strings are static.
        let created = unsafe {
            let create = api!(RedisModule_CreateCommand);
            let status = create(ctx.0, name, Some(handler), flags, first, last, first);
            succeeded(status, "a command name is taken")?;
            api!(RedisModule_GetCommand)(ctx.0, name)
        };
        if created.is_null() {
            return Err("the server does not find a command that it has just created");
        }
        document(created, command)?;

        if let Some(set_categories) = set_categories {
            let (standard, own) = match command.audience {
                Audience::ReadingApp => ("read", " counter"),
                Audience::WritingApp => ("write", " counter"),
                Audience::Observer => ("admin dangerous", " counter-sync"),
                Audience::Syncer => ("write admin dangerous", " counter-sync"),
                Audience::Replica => ("write", ""),
            };
            let categories = c_string(&[standard, if own_categories { own } else { "" }].concat());
            // SAFETY: the command was just created, and Redis parses the string at once.
            let status = unsafe { set_categories(created, categories.as_ptr()) };
            succeeded(status, "an ACL category was refused")?;
        }
    }
    Ok(())
}

fn document(created: *mut raw::RedisModuleCommand, command: &Command) -> Result<(), &'static str> {
    let version = raw::RedisModuleCommandInfoVersion {
        version: 1,
        sizeof_historyentry: size_of::<raw::RedisModuleCommandHistoryEntry>(),
        sizeof_keyspec: size_of::<raw::RedisModuleCommandKeySpec>(),
        sizeof_arg: size_of::<raw::RedisModuleCommandArg>(),
    };
    // SAFETY: all zeroes is a valid key spec. Redis takes a zeroed key spec as the end of the list.
    let mut key_specs: [raw::RedisModuleCommandKeySpec; 2] = unsafe { zeroed() };
    if let Arg { kind: Kind::Key, multiple, .. } = command.args[0] {
        let spec = &mut key_specs[0];
        let change = match command.audience {
            Audience::ReadingApp => raw::REDISMODULE_CMD_KEY_RO,
            _ => raw::REDISMODULE_CMD_KEY_RW | raw::REDISMODULE_CMD_KEY_UPDATE,
        };
        spec.flags = u64::from(change | raw::REDISMODULE_CMD_KEY_ACCESS);
        spec.begin_search_type = raw::RedisModuleKeySpecBeginSearchType_REDISMODULE_KSPEC_BS_INDEX;
        spec.bs.index.pos = 1;
        spec.find_keys_type = raw::RedisModuleKeySpecFindKeysType_REDISMODULE_KSPEC_FK_RANGE;
        spec.fk.range.lastkey = if multiple { -1 } else { 0 };
        spec.fk.range.keystep = 1;
    }
    let mut lists = Vec::new();
    let info = raw::RedisModuleCommandInfo {
        version: &version,
        summary: command.summary.as_ptr(),
        complexity: null(),
        since: c"0.1.0".as_ptr(),
        history: null_mut(),
        tips: null(),
        arity: command.arity,
        key_specs: if key_specs[0].flags == 0 { null_mut() } else { key_specs.as_mut_ptr() },
        args: raw_args(command.args, &mut lists),
    };
    // SAFETY: everything that `info` points to outlives the call, and Redis makes its own copy.
    let status = unsafe { api!(RedisModule_SetCommandInfo)(created, &info) };
    succeeded(status, "a command's docs were refused")
}

/// Converts argument descriptions to a C array that ends in a zeroed element, and returns a pointer
/// to it. The array and the arrays nested in it are pushed onto `lists`, which keeps them alive.
fn raw_args(
    args: &[Arg],
    lists: &mut Vec<Vec<raw::RedisModuleCommandArg>>,
) -> *mut raw::RedisModuleCommandArg {
    // SAFETY: all fields of the struct are numbers or nullable pointers, so zero is valid.
    let empty: raw::RedisModuleCommandArg = unsafe { zeroed() };
    let convert = |arg: &Arg| raw::RedisModuleCommandArg {
        name: arg.name.as_ptr(),
        type_: match arg.kind {
            Kind::Key => raw::RedisModuleCommandArgType_REDISMODULE_ARG_TYPE_KEY,
            Kind::Integer => raw::RedisModuleCommandArgType_REDISMODULE_ARG_TYPE_INTEGER,
            Kind::Text => raw::RedisModuleCommandArgType_REDISMODULE_ARG_TYPE_STRING,
            Kind::Word => raw::RedisModuleCommandArgType_REDISMODULE_ARG_TYPE_PURE_TOKEN,
            Kind::Block(_) => raw::RedisModuleCommandArgType_REDISMODULE_ARG_TYPE_BLOCK,
        },
        key_spec_index: if matches!(arg.kind, Kind::Key) { 0 } else { -1 },
        token: arg.token.map_or(null(), CStr::as_ptr),
        flags: (u32::from(arg.optional) * raw::REDISMODULE_CMD_ARG_OPTIONAL
            + u32::from(arg.multiple) * raw::REDISMODULE_CMD_ARG_MULTIPLE) as c_int,
        subargs: match arg.kind {
            Kind::Block(inner) => raw_args(inner, lists),
            _ => null_mut(),
        },
        ..empty
    };
    let mut list: Vec<_> = args.iter().map(convert).chain([empty]).collect();
    let pointer = list.as_mut_ptr();
    lists.push(list);
    pointer
}
