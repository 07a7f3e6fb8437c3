//! This file lists all commands of the Redis module. Each entry has the command's handler, and the
//! details that Redis needs for `COMMAND DOCS` and for ACL rules.

use crate::state::Result;
use std::ffi::CStr;

use super::{backlog, counters, deadlines, leases, reads, replay};
use crate::Module;
use crate::ffi::{Context, Str};

/// One command of the module: its description for Redis, and its handler.
pub struct Command {
    pub name: &'static CStr,
    pub summary: &'static CStr,
    pub flags: &'static CStr,
    /// The number of arguments including the command's name, as `COMMAND INFO` gives it: -N means
    /// at least N. Redis checks this number before it calls the handler, so the handler can index
    /// the required arguments without checking that they exist.
    pub arity: i32,
    pub audience: Audience,
    pub args: &'static [Arg],
    /// The handler, which gets the arguments after the command's name. It replies, blocks the
    /// client or returns an error.
    pub run: fn(&mut Module, Context, &[Str]) -> Result,
}

/// The kind of client that sends a command, which decides the command's ACL categories.
#[derive(Clone, Copy)]
pub enum Audience {
    ReadingApp,
    WritingApp,
    /// A syncer, when it sends a command that only reads the node's state.
    Observer,
    Syncer,
    Replica,
}

impl Audience {
    pub const fn writes(self) -> bool {
        matches!(self, Self::WritingApp | Self::Syncer)
    }
}

/// One argument of a command, as `COMMAND DOCS` describes it.
#[derive(Clone, Copy)]
pub struct Arg {
    pub name: &'static CStr,
    pub kind: Kind,
    pub token: Option<&'static CStr>,
    pub optional: bool,
    pub multiple: bool,
}

/// The type of a command's argument.
#[derive(Clone, Copy)]
pub enum Kind {
    Key,
    Integer,
    Text,
    /// An option that takes no value.
    Word,
    Block(&'static [Arg]),
}

const fn arg(name: &'static CStr, kind: Kind) -> Arg {
    Arg { name, kind, token: None, optional: false, multiple: false }
}

const fn option(token: &'static CStr, name: &'static CStr, kind: Kind) -> Arg {
    Arg { token: Some(token), optional: true, ..arg(name, kind) }
}

const fn many(arg: Arg) -> Arg {
    Arg { multiple: true, ..arg }
}

use Audience::{Observer, ReadingApp, Replica, Syncer, WritingApp};
use Kind::{Block, Integer, Text, Word};

const KEY: Arg = arg(c"key", Kind::Key);
const LEASE: Arg = arg(c"lease", Text);
const MODEL: Arg = option(c"MODEL", c"model", Text);
const COUNT: Arg = option(c"COUNT", c"count", Integer);
const LEASE_MS: Arg = option(c"LEASE", c"lease-ms", Integer);
const BLOCK_MS: Arg = option(c"BLOCK", c"block-ms", Integer);
const DATABASE: Arg = option(c"DATABASE", c"identity", Text);
const ADDRESS: Arg = option(c"ADDRESS", c"address", Text);
const INCREMENT: &[Arg] = &[
    KEY,
    Arg { optional: true, ..arg(c"delta", Integer) },
    option(c"ID", c"token", Text),
    option(c"MIN", c"min", Integer),
    option(c"MAX", c"max", Integer),
];
const ID: Arg = arg(c"id", Text);
const TIME: Arg = arg(c"unix-seconds", Integer);

macro_rules! commands {
    ($($name:literal => $run:path, $audience:ident, $flags:literal, $arity:literal, $args:expr, $summary:literal;)*) => {
        pub const COMMANDS: &[Command] = &[$(Command {
            name: $name, summary: $summary, flags: $flags, arity: $arity, audience: $audience,
            args: $args, run: $run,
        },)*];
    };
}

// Two rules decide the Redis command flags in this table:
//
// - `deny-oom` makes Redis refuse a command at maxmemory. A command that frees memory, or that a
//   primary sends to its replicas, must still work then, and so lacks this flag.
// - A syncer's commands have the flag `may-replicate` instead of `write`. Redis pauses both kinds
//   for a failover. But when it has too few replicas or cannot write to disk, it refuses only
//   `write` commands. So flushes go on at the time when they matter most.
commands! {
    c"counter.incr" => counters::incr, WritingApp, c"write deny-oom fast", -2, INCREMENT,
        c"Adds to a counter. Nil means counted, but the column is not loaded yet.";
    c"counter.decr" => counters::decr, WritingApp, c"write deny-oom fast", -2, INCREMENT,
        c"Subtracts from a counter. Nil means counted, but the column is not loaded yet.";
    c"counter.set" => counters::set, WritingApp, c"write deny-oom fast", -3,
        &[KEY, arg(c"value", Integer), option(c"IFEQ", c"old", Integer), option(c"ID", c"token", Text)],
        c"Sets a counter, by adding the difference. Replies with the previous value.";
    c"counter.get" => reads::get, ReadingApp, c"readonly", 2, &[KEY],
        c"Reads a counter, waiting briefly for its column on a miss.";
    c"counter.mget" => reads::mget, ReadingApp, c"readonly", -2, &[many(KEY)],
        c"Reads counters, waiting briefly for their columns on a miss.";
    c"counter.peek" => reads::peek, ReadingApp, c"readonly fast", -2, &[many(KEY)],
        c"Reads counters without waiting. A miss asks for a load.";
    c"counter.seed" => counters::seed, WritingApp, c"write deny-oom fast", 3, &[KEY, arg(c"value", Integer)],
        c"Offers a column value, which is used only if none is cached.";
    c"counter.hold" => counters::hold, WritingApp, c"write deny-oom fast", 3, &[KEY, arg(c"ms", Integer)],
        c"Pins a counter and announces a direct SQL write to its column.";
    c"counter.release" => counters::release, WritingApp, c"write fast", 3, &[KEY, arg(c"token", Text)],
        c"Ends a hold and forgets the cached column value.";
    c"counter.invalidate" => counters::invalidate, WritingApp, c"write fast", -2, &[many(KEY)],
        c"Forgets cached column values. Pending deltas stay.";
    c"counter.info" => reads::info, ReadingApp, c"readonly fast", 2, &[KEY],
        c"Describes a counter.";
    c"counter.deadline" => deadlines::set, WritingApp, c"write deny-oom fast", 4, &[KEY, ID, TIME],
        c"Has a row checked for expiry at a time. The key is {model}:deadlines.";
    c"counter.drain" => leases::drain, Syncer, c"may-replicate", -1,
        &[MODEL, COUNT, LEASE_MS, BLOCK_MS, option(c"UPTO", c"mark", Integer), option(c"BY", c"name", Text), DATABASE, ADDRESS,
          option(c"TAKE", c"rows-or-all", Text), option(c"BIND", c"how", Text), option(c"COLUMNS", c"names", Text),
          option(c"RETIRE", c"ms", Integer), option(c"HISTORY", c"replication-id", Text)],
        c"Leases the oldest dirty counters of this node. Removes nothing.";
    c"counter.ack" => leases::ack, Syncer, c"may-replicate", -4,
        &[LEASE, many(arg(c"settled", Block(&[arg(c"key", Text), arg(c"value", Text)])))],
        c"Drops leased deltas that the database has committed, and caches the column values.";
    c"counter.nack" => leases::nack, Syncer, c"may-replicate", -2,
        &[LEASE, option(c"DELAY", c"ms", Integer), option(c"WHY", c"cause", Text), many(option(c"KEYS", c"key", Text))],
        c"Gives back a lease, or some of its counters.";
    c"counter.load" => leases::load, Syncer, c"may-replicate", -1,
        &[MODEL, option(c"MODELS", c"lines", Text), COUNT, LEASE_MS, BLOCK_MS, DATABASE, ADDRESS],
        c"Leases counters whose column value readers have asked for.";
    c"counter.fill" => leases::fill, Syncer, c"may-replicate fast", -4, &[KEY, LEASE, arg(c"value", Text), option(c"ONCE", c"once", Word)],
        c"Delivers a loaded column value.";
    c"counter.backlog" => backlog::backlog, Observer, c"readonly", -1, &[MODEL, option(c"STUCK", c"count", Integer), option(c"DIRTY", c"from-mark", Integer)],
        c"Reports this node's pending work per model.";
    c"counter.due" => deadlines::due, Syncer, c"may-replicate", -4,
        &[KEY, arg(c"skip", Integer), arg(c"count", Integer), option(c"FROM", c"unix-seconds", Integer)],
        c"Counts and lists the deadlines whose time has come, or all from a day on, oldest first.";
    c"counter.swept" => deadlines::swept, Syncer, c"may-replicate", -4, &[KEY, many(arg(c"deadline", Block(&[ID, TIME])))],
        c"Removes deadlines that the database has dealt with.";
    c"counter.apply" => replay::apply, Replica, c"write", 3, &[KEY, arg(c"record", Text)],
        c"Internal: repeats a change on a replica or from the AOF.";
    c"counter.applynode" => replay::apply_node, Replica, c"write", 2, &[arg(c"record", Text)],
        c"Internal: repeats a change to the whole node on a replica or from the AOF.";
}
