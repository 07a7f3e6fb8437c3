//! This module keeps track of the clients that are blocked in a command: readers that wait for a
//! cold counter to load, and syncers that wait for counters to flush or load.

use std::collections::BTreeMap;

use smallvec::SmallVec;

use super::leases::grant;
use crate::Module;
use crate::ffi::{self, Blocked, Context, DelayedInvalidation};
use crate::state::{LeaseRequest, Ms, Result, State, WaitingRead, Wakeup};

/// Whether a read replies with a single value or with an array.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    Value,
    Array,
}

/// The reply that is being built for a read command. Some of its values may still be waiting for a
/// load.
pub struct Read {
    pub values: SmallVec<[Option<i64>; 1]>,
    /// The keys whose loads the reader still waits for, by their position in `values`.
    pub awaited: BTreeMap<usize, Box<[u8]>>,
    /// For a client that caches replies (CLIENT TRACKING), the message that invalidates its copy of
    /// the key. The client must get that message after the reply, so it is sent only when this
    /// `Read` is dropped.
    pub delayed: Option<DelayedInvalidation>,
    shape: Shape,
}

impl Read {
    pub fn new(keys: usize, shape: Shape) -> Self {
        let values = SmallVec::with_capacity(keys);
        Self { values, awaited: BTreeMap::new(), delayed: None, shape }
    }

    pub fn reply(&self, ctx: Context) {
        if self.shape == Shape::Array {
            ctx.reply_array(self.values.len());
        }
        self.values.iter().for_each(|value| ctx.reply_value(*value));
    }
}

/// The reply that a blocked client is to get once Redis has unblocked it: the values that it read,
/// a lease (a batch of counters for a syncer to flush or load), or nil.
pub enum Resume {
    Read(Read),
    Lease(LeaseRequest),
    Nil,
}

impl Resume {
    /// Sends the reply to a client that Redis has just unblocked. A waiting syncer gets its lease
    /// (a batch of counters reserved for it) only at this point, because only now is it known to be
    /// still connected.
    pub fn run(&self, module: &mut Module, ctx: Context) -> Result {
        match self {
            Self::Read(read) => read.reply(ctx),
            Self::Lease(request)
                if !ctx.flags().replica() && grant(&mut module.state, ctx, request)? => {}
            Self::Lease(_) | Self::Nil => ctx.reply_value(None),
        }
        Ok(())
    }
}

/// All clients that are blocked in one of the module's commands. Each is keyed by a serial number,
/// so the client that has waited longest comes first.
#[derive(Default)]
pub struct Waiting {
    last_client: u64,
    readers: BTreeMap<u64, (Blocked, Read)>,
    syncers: BTreeMap<u64, (Blocked, LeaseRequest)>,
}

impl Waiting {
    fn block(&mut self, ctx: Context, timeout_ms: Ms) -> Option<(u64, Blocked)> {
        self.last_client += 1;
        Blocked::new(ctx, self.last_client, timeout_ms).map(|blocked| (self.last_client, blocked))
    }

    /// Blocks a reading client until the counters in `read.awaited` are loaded. If Redis cannot
    /// block the client, as inside MULTI, this replies at once with the values that are known.
    pub fn block_reader(&mut self, ctx: Context, state: &mut State, read: Read) {
        let Some((client, blocked)) = self.block(ctx, state.settings.load_timeout_ms) else {
            return read.reply(ctx);
        };
        for (position, key) in &read.awaited {
            state.await_load(key, WaitingRead { client, position: *position });
        }
        self.readers.insert(client, (blocked, read));
    }

    /// Blocks a syncer until there are counters for it to flush or load. If Redis cannot block the
    /// client, this replies nil at once.
    pub fn block_syncer(&mut self, ctx: Context, request: LeaseRequest, timeout_ms: Ms) {
        let Some((client, blocked)) = self.block(ctx, timeout_ms) else {
            return ctx.reply_value(None);
        };
        self.syncers.insert(client, (blocked.watched(), request));
    }

    pub fn wake(&mut self, ctx: Context, wakeups: Vec<Wakeup>) {
        for wakeup in wakeups {
            match wakeup {
                Wakeup::Value(reader, value) => {
                    let Some((_, read)) = self.readers.get_mut(&reader.client) else { continue };
                    read.values[reader.position] = value;
                    read.awaited.remove(&reader.position);
                    if read.awaited.is_empty() {
                        self.unblock(ctx, reader.client);
                    }
                }
                Wakeup::Outdated(key) => ctx.touch_named(&key),
                Wakeup::Work(kind, model) => {
                    self.offer(ctx, |r| r.kind == kind && r.models.includes(&model));
                }
            }
        }
    }

    /// Wakes one blocked syncer: the one that has waited longest, among those for whose request
    /// `fits` returns true.
    fn offer(&mut self, ctx: Context, fits: impl Fn(&LeaseRequest) -> bool) {
        let mut fitting = self.syncers.extract_if(.., |_, (_, request)| fits(request));
        if let Some((_, (blocked, request))) = fitting.next() {
            blocked.unblock(ctx, Resume::Lease(request));
        }
    }

    /// Does the periodic work for blocked syncers; Redis's cron timer calls it. It records that the
    /// syncers waiting for loads are still there, so that readers of their models may wait for a
    /// load. It also wakes one syncer whose request has work available.
    pub fn tick(&mut self, ctx: Context, state: &mut State) {
        // A blocked syncer's request can become invalid, as when one of its models is assigned to
        // another database. The syncer is then woken and gets the error, so that it can send a new
        // request for its other models.
        let refused = self.syncers.extract_if(.., |_, (_, r)| state.serve(r, ffi::now()).is_err());
        for (_, (blocked, request)) in refused {
            blocked.unblock(ctx, Resume::Lease(request));
        }
        self.offer(ctx, |request| state.has_work(request));
    }

    pub fn time_out(&mut self, ctx: Context, state: &mut State, client: u64) {
        if let Some((blocked, read)) = self.readers.get_mut(&client) {
            blocked.timer_fired();
            let waits = read.awaited.iter();
            state.load_timed_out(
                waits.map(|(position, key)| (&**key, WaitingRead { client, position: *position })),
            );
        } else if let Some((blocked, _)) = self.syncers.get_mut(&client) {
            blocked.timer_fired();
        }
        self.unblock(ctx, client);
    }

    pub fn disconnected(&mut self, ctx: Context, is_it: impl Fn(&Blocked) -> bool) {
        if let Some((client, _)) = self.syncers.iter().find(|(_, (blocked, _))| is_it(blocked)) {
            self.unblock(ctx, *client);
        }
    }

    pub fn unblock_all(&mut self, ctx: Context) {
        let clients: Vec<u64> = self.readers.keys().chain(self.syncers.keys()).copied().collect();
        clients.into_iter().for_each(|client| self.unblock(ctx, client));
    }

    fn unblock(&mut self, ctx: Context, client: u64) {
        if let Some((blocked, read)) = self.readers.remove(&client) {
            blocked.unblock(ctx, Resume::Read(read));
        } else if let Some((blocked, _)) = self.syncers.remove(&client) {
            blocked.unblock(ctx, Resume::Nil);
        }
    }
}
