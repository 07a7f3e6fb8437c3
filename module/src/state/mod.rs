//! This module is the counter state machine of one node. It does no IO and takes time as an
//! argument.
//!
//! A counter has two halves. Its *key* caches the column value ([`Cached`]) and may vanish at any
//! moment. Its *entry* lives in the [`State`] and keeps whatever must not vanish: deltas, and holds
//! (notices that an application is writing the column with SQL). [`Trust`] says when the cached
//! value may be used.
//!
//! A primary changes either half only by building [`Op`]s, applying them and sending them to its
//! replicas. So a replica that applies the same ops ends up equal. INCR's fast path, in `extend`,
//! is the one exception. Four things are not replicated: leases (which reserve counters for a
//! syncer), queued loads, the list of counters whose flush is failing, and whether a delta may
//! still grow.
//!
//! - `counter` has the two halves of one counter.
//! - `containers` has the collections that the state is made of.
//! - `operations` has what commands and events do to the state.
//! - `formats` has what is stored and replicated.
//!
//! To follow one increment, read these files of `operations` in order: `incr` counts it, `grant`
//! hands its delta to a syncer, and `settle` drops the delta after the flush.

mod caps;
mod containers;
mod counter;
mod error;
mod formats;
mod operations;
mod settings;

use std::collections::BTreeSet;

pub use caps::{Cap, Gauges, Level};
pub use containers::lease::LeaseToken;
pub use containers::table::PREFETCHED;
pub use counter::cell::{Cached, Cell, ColumnState, Store};
pub use counter::trust::Trust;
pub use counter::view::View;
pub use counter_protocol::{Answer, Bind, Binding, DeltaId};
pub use error::{Error, Need, Result, quoted};
pub use formats::key::{model_named, model_of, shown};
pub use formats::record::{
    FORMAT_VERSION, Hold, HoldToken, MarkedDelta, NodeOp, Op, Slots, decode, encode,
};
pub use operations::binding::{BindRequest, Database};
pub use operations::grant::{
    Granted, LeaseKind, LeaseRequest, Permits, Selection, Take, Unrestricted,
};
pub use operations::handover::Unflushed;
pub use operations::incr::{Counted, Increment};
pub use operations::read::WaitingRead;
pub use operations::report::{ModelBacklog, Stats};
pub use operations::set::Set;
pub use operations::settle::{Delivery, Nack};
pub use operations::stuck::StuckCounter;
pub use settings::{MOST_MODELS, SETTINGS, Settings};

use containers::lease::Leases;
use containers::model::Models;
use containers::rows::Rows;
use containers::tokens::Tokens;
use counter::entry::Entry;
use operations::binding::Bindings;
use operations::import::Imports;
use operations::seed::RecentChanges;

/// The index of a counter's `Entry` in the table of entries. Once that entry is dropped, another
/// entry may get the same index.
type Handle = u32;
/// The number that identifies a lease (a timed reservation of some counters) on this node.
type LeaseId = u32;
/// A model's number on this node.
type ModelId = u32;
/// Unix time in milliseconds.
pub type Ms = i64;

/// An event that waiting or caching clients must be told of. [`State::take_wakeups`] collects these
/// events.
#[derive(Debug, PartialEq, Eq)]
pub enum Wakeup {
    /// The load that a blocked reader waits for has ended. The number is the counter's value, if
    /// the load brought one.
    Value(WaitingRead, Option<i64>),
    /// The named model has counters to flush or to load again, so a syncer that is blocked in DRAIN
    /// or LOAD can go on.
    Work(LeaseKind, Box<[u8]>),
    /// Clients that have cached this counter should read it again, although no command has written
    /// its key. Either the module has given up loading the counter, or a RESTORE has brought deltas
    /// for it.
    Outdated(Box<[u8]>),
}

/// A node's role in replication.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Primary,
    Replica,
}

/// Everything that one node knows of its counters, except for what their Redis keys cache.
pub struct State {
    pub settings: Settings,
    pub stats: Stats,
    pub gauges: Gauges,
    table: Rows,
    models: Models,
    leases: Leases,
    tokens: Tokens,
    /// The expiry time of the last `ID` token that this node has replicated together with its
    /// expiry. INCR's fast path replicates no expiry, so it takes only tokens that expire at this
    /// same time. A node that replays those increments finds the time in `replayed_expiry`.
    /// `operations::extend` has the details.
    published_expiry: Option<Ms>,
    replayed_expiry: Option<Ms>,
    /// The time until which this node refuses applications' writes, because a syncer has found that
    /// its replica was promoted to primary. See `operations::handover`.
    retired_until: Ms,
    changes: RecentChanges,
    imports: Imports,
    bindings: Bindings,
    /// Encoded changes to the node as a whole, which have yet to be sent to the replicas and the
    /// AOF.
    announcements: Vec<Vec<u8>>,
    /// The counters that have holds (notices that an application is writing the column with SQL),
    /// ordered by the time at which their first hold expires.
    holds: BTreeSet<(Ms, Handle)>,
    /// How many counters have pending deltas.
    dirty: usize,
    /// How many counters have a load requested.
    wanted: usize,
    wakeups: Vec<Wakeup>,
    /// A buffer for encoding the changes that are replicated. It is reused, to save an allocation
    /// per change.
    record: Vec<u8>,
    random: fastrand::Rng,
    last_mark: u64,
    /// A column value that was cached before this time may lack flushes that this node has not
    /// seen. Such a value can be read, but must be reloaded before SET, MIN or MAX can use it.
    inherited_until: Ms,
    /// How often SWAPDB has swapped Redis database 0, modulo `SWAP_CYCLE`. Each key stores the
    /// count at the time of its writing. A key with a different count has been in another database,
    /// so its value is not used. After exactly `SWAP_CYCLE` swaps the counts match again. But the
    /// key's value is then older than `inherited_until`, so it is still reloaded.
    swaps: u8,
}

impl State {
    pub fn new(settings: Settings, seed: u64, now: Ms) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        Self {
            settings,
            stats: Stats::default(),
            gauges: Gauges::default(),
            table: Rows::new(&mut random),
            models: Models::default(),
            leases: Leases::new(random.u64(..)),
            tokens: Tokens::new(&mut random),
            published_expiry: None,
            replayed_expiry: None,
            retired_until: 0,
            changes: RecentChanges::default(),
            imports: Imports::default(),
            bindings: Bindings::new(),
            announcements: Vec::new(),
            holds: BTreeSet::new(),
            dirty: 0,
            wanted: 0,
            wakeups: Vec::new(),
            record: Vec::new(),
            random,
            last_mark: 0,
            inherited_until: now,
            swaps: 0,
        }
    }

    /// Forgets all counters, because Redis is about to replace its whole data set.
    pub fn clear(&mut self, now: Ms) {
        *self = Self::new(self.settings, self.random.u64(..), now);
    }

    /// Makes this node a primary or a replica, after a promotion, a demotion or the loading of a
    /// data set. Every model draws a new random prefix for its delta ids, and increments are added
    /// only to deltas with the current prefix. So the existing deltas stop growing. They must stop,
    /// because another node may have copies of them with different amounts.
    pub fn change_role(&mut self, role: Role, now: Ms) -> Result {
        self.models.restart(&mut self.random);
        self.lapse_leases(Ms::MAX, usize::MAX);
        (self.inherited_until, self.retired_until, self.published_expiry) = (now, 0, None);
        match role {
            Role::Primary => self.abandon_imports(now)?,
            Role::Replica => self.announcements.clear(),
        }
        Ok(())
    }

    /// Makes every key cold after SWAPDB, because a key that was in another database has missed the
    /// flushes of its deltas.
    pub fn swap_database(&mut self, now: Ms) {
        self.swaps = (self.swaps + 1) % counter::cell::SWAP_CYCLE;
        self.inherited_until = now;
    }

    /// Does a bounded amount of housekeeping, each time that Redis's periodic timer fires. Nothing
    /// that it does is replicated.
    pub fn tick(&mut self, now: Ms) {
        const BUDGET: usize = 2_000;
        self.lapse_leases(now, BUDGET);
        self.note_slow_leases(now, BUDGET);
        self.abandon_loads(now, BUDGET);
        self.tokens.sweep(10 * BUDGET, now);
        self.tokens.trim();
        self.gauges.tick(now);
        self.table.trim();
    }

    pub fn take_wakeups(&mut self) -> Vec<Wakeup> {
        std::mem::take(&mut self.wakeups)
    }

    /// Returns a new mark: a number that always rises and stays close to Unix microseconds. Marks
    /// order deltas and give their age.
    pub fn next_mark(&mut self, now: Ms) -> u64 {
        self.last_mark = (self.last_mark + 1).max(now.max(0) as u64 * 1000);
        self.last_mark
    }

    /// Prefetches into the CPU cache the memory that a lookup of this counter will read.
    #[inline]
    pub fn prefetch(&self, key: &[u8]) {
        self.table.prefetch(key);
    }

    fn entry(&self, key: &[u8]) -> Option<&Entry> {
        self.table.find(key).map(|handle| &self.table[handle])
    }

    /// Adds an empty entry for a counter. The caller must then call [`edit`](Self::edit), because
    /// only that function drops an entry that has stayed empty.
    fn add_entry(&mut self, key: &[u8], now: Ms) -> Result<Handle> {
        let model = self.intern_model(model_of(key)?, now);
        Ok(self.add_entry_to(model, key))
    }

    fn add_entry_to(&mut self, model: ModelId, key: &[u8]) -> Handle {
        self.models.count_entry(model);
        self.table.insert(Entry::new(key, model))
    }

    /// Applies `change` to a counter's entry, and updates every queue and index to match. Drops the
    /// entry if the counter has nothing pending afterwards.
    fn edit<R>(&mut self, handle: Handle, change: impl FnOnce(&mut Entry) -> R) -> R {
        let entry = &mut self.table[handle];
        let before = entry.listing();
        let result = change(entry);
        let idle = entry.tidy();
        let after = entry.listing();

        let model = entry.model;
        self.models[model].relist(handle, &before, &after, &mut self.wakeups);
        self.dirty += usize::from(after.oldest.is_some());
        self.dirty -= usize::from(before.oldest.is_some());
        if before.first_lapse != after.first_lapse {
            if let Some(lapse) = before.first_lapse {
                self.holds.remove(&(lapse, handle));
            }
            self.holds.extend(after.first_lapse.map(|lapse| (lapse, handle)));
        }
        self.wanted += usize::from(after.wanted.is_some());
        self.wanted -= usize::from(before.wanted.is_some());
        for (before, after) in [(before.flush, after.flush), (before.load, after.load)] {
            if before != after
                && let Some(lease) = before
            {
                self.leases.leave(lease);
                self.leases.end_waits_for(handle);
            }
        }
        if idle {
            self.models.uncount_entry(model);
            self.table.remove(handle);
        }
        result
    }
}
