//! The schedule, the application, and the checks.

use std::fmt::Debug;

use counter::state::{ColumnState, Error, Hold, Increment, Ms, Role, Set};
use counter_syncer::logic::Range;

use super::Events;
use super::database::{Database, Row};
use super::import::Import;
use super::node::{Name, Node, Shard, Snapshot};
use super::rows::{Change, ROW_OF};
use super::worker::Worker;

const STEPS: usize = 500;
const COUNTERS: usize = ROW_OF.len();
/// The cluster has the shards 0 and 1. This one holds the last primary that was replaced alive.
pub const FORMER: usize = 2;
/// Increments use the bits below this one. Each direct SQL write adds this one.
const SQL_WRITE: i128 = 1 << 50;

/// What the application knows of a counter.
#[derive(Default)]
pub struct Truth {
    pub name: Name,
    pub owner: usize,
    pub counted_bits: u64,
    /// Increments that Redis forgot. They may or may not reach MySQL.
    pub forgotten_bits: u64,
    /// A node may hold deltas, or a cached value, that the owner cannot know of.
    pub disturbed: bool,
    /// An inherited value may be out of date, though one that a bound would go by is not.
    pub may_lag: bool,
    /// What the application has read from the column, and has yet to seed.
    selected: Option<i64>,
    /// Increments that were sent with a token, which the owner must remember.
    pub tokens: Vec<i64>,
    pub hold: Option<Hold>,
    sql_writes: i128,
}

impl Truth {
    /// The next increment's own bit, while there are any.
    pub fn next_delta(&self) -> Option<i64> {
        Some(self.counted_bits as i64 + 1).filter(|delta| i128::from(*delta) < SQL_WRITE)
    }
}

pub struct World<'a> {
    pub random: fastrand::Rng,
    pub now: Ms,
    pub shards: Vec<Shard>,
    /// The shards that workers take leases from.
    pub served: Vec<usize>,
    pub database: Database,
    pub workers: [Worker; 4],
    pub truths: Vec<Truth>,
    /// The changes to two counters of a row that have yet to be committed together.
    pub changes: Vec<Change>,
    /// Whether one worker is of an older release, and drains without `TAKE ROWS`.
    pub has_old_worker: bool,
    pub import: Option<Import>,
    /// Per shard: whether it has bound the model, and forgotten nothing since.
    pub was_bound: [bool; FORMER + 1],
    /// The ledger of a copy of the database.
    pub copy: Vec<Range>,
    /// The faults are over, and a worker caches all that it reads.
    pub is_settling: bool,
    pub trace: Vec<String>,
    events: &'a mut Events,
}

impl<'a> World<'a> {
    pub fn new(seed: u64, events: &'a mut Events) -> Self {
        let (mut random, now) = (fastrand::Rng::with_seed(seed), 1_800_000_000_000);
        let mut shard = |_| {
            let primary = Node::start(&Snapshot::default(), random.u64(..), now);
            Shard::around(primary, Snapshot::default(), random.u64(..), now)
        };
        let shards = (0..=FORMER).map(&mut shard).collect();
        let truth = |at: usize| {
            let (row, column) = (ROW_OF[at], if ROW_OF[at] == at { "c" } else { "d" });
            let name = format!("{{m:{row}}}:{column}").into();
            Truth { name, owner: row % 2, ..Truth::default() }
        };
        let rows = (0..COUNTERS)
            .map(|at| Row { column: (at > 0).then_some(0), ..Row::default() })
            .collect();
        let database = Database { rows, ..Database::default() };
        let truths = (0..COUNTERS).map(truth).collect();
        Self {
            has_old_worker: random.u8(..4) == 0,
            changes: Vec::new(),
            random,
            now,
            shards,
            served: vec![0, 1],
            database,
            workers: Default::default(),
            truths,
            import: None,
            was_bound: [false; FORMER + 1],
            copy: Vec::new(),
            is_settling: false,
            trace: Vec::new(),
            events,
        }
    }

    pub fn note(&mut self, event: &'static str, detail: impl Debug) {
        *self.events.entry(event).or_default() += 1;
        self.trace.push(format!("{event}: {detail:?}"));
    }

    pub fn run(&mut self) {
        // Half of the schedules lose nothing, so that every read in them must be exact.
        let lossy = self.random.bool();
        for _ in 0..STEPS {
            self.now += 1;
            let (at, worker) =
                (self.random.usize(..COUNTERS), self.random.usize(..self.workers.len()));
            match self.random.u32(..100) {
                0..13 => self.increment(at),
                13..17 => self.change_row(at),
                17..20 => self.set(at),
                20..26 => self.read(at),
                26..28 => self.seed(at),
                28..30 => self.try_other_databases(at % 2),
                30..34 => self.write_sql(at),
                34..36 => self.repeat_token(at),
                // One worker is slow, so that its answers come late.
                36..78 if worker > 0 || self.random.u32(..8) == 0 => self.step_worker(worker),
                78..80 => self.kill_worker(worker),
                80 if self.random.bool() => self.start_forgetting(worker, at % 2),
                80..100 => self.fault(at, lossy),
                _ => {}
            }
            (0..COUNTERS).for_each(|at| self.check_read(at));
        }
        self.settle();
    }

    fn owner(&mut self, at: usize) -> (&mut Node, Name) {
        (&mut self.shards[self.truths[at].owner].primary, self.truths[at].name.clone())
    }

    pub fn increment(&mut self, at: usize) {
        let Some(delta) = self.truths[at].next_delta() else { return };
        let (token, now) = (delta.to_le_bytes(), self.now);
        let mut request = Increment { delta, ..Increment::default() };
        request.token = (self.random.bool()).then_some(&token);
        let exact = self.exact_value(at);
        let fits = self.random.bool();
        request.max = exact
            .filter(|_| self.random.u32(..5) == 0)
            .map(|value| value + delta - i64::from(!fits));
        let (node, name) = self.owner(at);
        match node.incr(&name, &request, now) {
            Ok(counted) => {
                assert!(
                    counted && (fits || request.max.is_none()),
                    "a bound was crossed, or a new token refused"
                );
                self.truths[at].counted_bits |= delta as u64;
                self.truths[at].tokens.extend(request.token.map(|_| delta));
                self.note("increment", (at, delta));
            }
            Err(Error::Bound { .. }) if !fits => self.note("bound refused", at),
            Err(error) => assert!(matches!(error, Error::Cold(_)), "{error}"),
        }
    }

    /// Sets a counter to what one more increment would make it, and sends that twice.
    fn set(&mut self, at: usize) {
        let Some((delta, exact)) = self.truths[at].next_delta().zip(self.exact_value(at)) else {
            return;
        };
        let (token, now) = (delta.to_le_bytes(), self.now);
        let if_equal = [None, Some(exact), Some(exact + 1)][self.random.usize(..3)];
        let request = Set { value: exact + delta, if_equal, token: Some(&token) };
        let (node, name) = self.owner(at);
        match node.set(&name, &request, now) {
            Ok(previous) => {
                assert_eq!((previous, if_equal.unwrap_or(exact)), (Some(exact), exact));
                assert_eq!(node.set(&name, &request, now), Ok(previous), "a retry's reply");
                self.truths[at].counted_bits |= delta as u64;
                self.truths[at].tokens.push(delta);
                self.note("set", (at, request.value));
            }
            Err(Error::Mismatch { value, expected }) => {
                assert_eq!((value, expected), (exact, exact + 1));
                self.note("set refused", at);
            }
            Err(error) => assert!(matches!(error, Error::Cold(_)), "{error}"),
        }
    }

    fn repeat_token(&mut self, at: usize) {
        let Some(delta) = self.random.choice(&self.truths[at].tokens).copied() else { return };
        let now = self.now;
        let (node, name) = self.owner(at);
        let request =
            Increment { delta, token: Some(&delta.to_le_bytes()), ..Increment::default() };
        assert_eq!(node.incr(&name, &request, now), Ok(false), "a token counts once");
        self.note("token repeated", at);
    }

    fn read(&mut self, at: usize) {
        let now = self.now;
        let (node, name) = self.owner(at);
        let view = node.state.view(&name, node.cached(&name), now);
        node.state.request_load(&name, &view, now).unwrap();
    }

    /// Reads the column; or having read it, at whatever time, seeds the counter with that.
    fn seed(&mut self, at: usize) {
        let Some(column) = self.truths[at].selected.take() else {
            self.truths[at].selected = self.database.rows[at].column.map(|column| column as i64);
            return;
        };
        if self.was_bound[self.truths[at].owner] {
            let now = self.now;
            let (node, name) = self.owner(at);
            let was_cold = node.state.view(&name, node.cached(&name), now).value().is_none();
            let (state, mut key) = node.open(&name);
            if state.seed(&name, &mut key, column, now).unwrap().is_some() && was_cold {
                self.truths[at].may_lag = true;
                self.note("seed taken", (at, column));
            }
        }
    }

    /// Takes a hold; or with one taken, writes the column and then releases or dies.
    fn write_sql(&mut self, at: usize) {
        let now = self.now;
        let hold = Hold { token: self.random.u128(..), until: now + 300 };
        let Some(held) = self.truths[at].hold.filter(|hold| hold.until > now) else {
            let (node, name) = self.owner(at);
            let (state, mut key) = node.open(&name);
            state.hold(&name, &mut key, hold, now).unwrap();
            self.truths[at].hold = Some(hold);
            return self.note("hold", at);
        };
        let is_locked = self.database.is_locked(at);
        let row = &mut self.database.rows[at];
        let Some(column) = row.column.as_mut().filter(|_| !is_locked) else { return };
        *column += SQL_WRITE;
        self.truths[at].sql_writes += SQL_WRITE;
        self.note("SQL write", at);
        if self.random.bool() {
            let (node, name) = self.owner(at);
            let (state, mut key) = node.open(&name);
            state.release(&name, &mut key, held.token, now).unwrap();
            self.truths[at].hold = None;
            self.note("release", at);
        }
    }

    /// What a read must give now, if the promise of exact reads applies.
    fn exact_value(&self, at: usize) -> Option<i64> {
        let truth = &self.truths[at];
        let applies =
            at > 0 && !truth.disturbed && truth.hold.is_none_or(|hold| hold.until <= self.now);
        // A node goes on counting a dropped delta until it is acknowledged there.
        let dropped = self.database.rows[at].dropped_bits;
        let pending = self.shards[truth.owner].primary.pending_bits(&truth.name, self.now);
        let value = i128::from(truth.counted_bits & !dropped) + truth.sql_writes;
        (applies && pending & dropped == 0).then_some(value as i64)
    }

    fn check_read(&mut self, at: usize) {
        let now = self.now;
        let (node, name) = self.owner(at);
        let view = node.state.view(&name, node.cached(&name), now);
        if view.is_stale() && self.truths[at].may_lag {
            return;
        }
        if let Some((value, exact)) = view.value().zip(self.exact_value(at)) {
            assert_eq!(value, exact, "exact reads, of counter {at}");
            *self.events.entry("exact read").or_default() += 1;
        }
    }

    fn work_off(&mut self) {
        self.now += 2_000;
        for shard in &mut self.shards {
            shard.primary.state.tick(self.now);
        }
        for _ in 0..400 {
            self.now += 1;
            self.step_worker(1);
        }
    }

    /// Stops the faults, lets one worker finish, and checks the end state.
    fn settle(&mut self) {
        self.is_settling = true;
        (0..self.workers.len()).for_each(|worker| self.kill_worker(worker));
        self.finish_import();
        self.work_off();
        (0..self.shards.len()).for_each(|shard| self.check_replica(shard));
        for (truth, row) in self.truths.iter().zip(&self.database.rows) {
            assert_eq!(
                row.settled_bits | truth.forgotten_bits,
                truth.counted_bits,
                "never dropped"
            );
            let applied = i128::from(row.settled_bits & !row.dropped_bits);
            assert!(row.column.is_none_or(|column| column == applied + truth.sql_writes));
            assert!(
                self.shards
                    .iter()
                    .all(|shard| shard.primary.pending_bits(&truth.name, self.now) == 0),
                "all is drained"
            );
            for shard in &self.shards {
                assert!(
                    shard.primary.state.stuck(b"m", 1, self.now).1.is_empty(),
                    "nothing is stuck"
                );
            }
        }
        if self.truths.iter().all(|truth| !truth.disturbed) {
            let runs: std::collections::BTreeSet<u64> =
                self.database.ledger.iter().map(|range| range.run).collect();
            assert_eq!(self.database.ledger.len(), runs.len(), "one range per run");
        }

        // Whatever was lost, every value is right again after its refresh.
        for _ in 0..2 {
            self.shards
                .iter_mut()
                .for_each(|shard| shard.primary.take_role(Role::Primary, self.now));
            self.now += 1;
            (0..COUNTERS).for_each(|at| self.read(at));
            self.work_off();
        }
        for at in 1..COUNTERS {
            let (now, column) = (self.now, self.database.rows[at].column);
            let (node, name) = self.owner(at);
            assert_eq!(
                node.state.view(&name, node.cached(&name), now).column,
                ColumnState::Value(column.unwrap() as i64),
                "a refresh heals"
            );
        }
    }
}
