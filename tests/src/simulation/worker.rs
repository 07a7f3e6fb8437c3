//! A syncer's worker, which can be overtaken, delayed or killed between any two steps.

use counter::state::{
    Answer, Database, Delivery, Error, LeaseKind, LeaseRequest, LeaseToken, Nack, Selection, Take,
    Unrestricted,
};
use counter_client::Key;
use counter_protocol::{Delta, DeltaId};
use counter_syncer::logic::{Counter, Fate, Found, Ledger, Outcome, decide, spans};

use super::binding::{MODEL, true_database};
use super::rows::MANY_DELTAS;
use super::world::World;

#[derive(Default)]
pub enum Worker {
    #[default]
    Idle,
    Leased(LeaseKind, Job),
    /// A load has read the ledger, and perhaps the columns after it.
    Reading(Job, Ledger, Option<Vec<Option<i128>>>),
    /// A direct flush has read the ledger, and has locked nothing yet.
    Direct(Job, Ledger),
    /// Rows are locked and the ledger is read, but nothing is committed.
    Writing(Job, Vec<Planned>),
    Answering(LeaseKind, Job, Vec<(usize, Answer)>),
    /// `forget` has leased counters, and has yet to put their ids in the ledger.
    Forgetting(Job),
    /// `forget` has put the ids in the ledger, and has yet to acknowledge them.
    Forgotten(Job),
}

/// A lease, as a worker knows it.
pub struct Job {
    pub shard: usize,
    pub token: LeaseToken,
    pub counters: Vec<(usize, Counter)>,
    /// Whether the answer is sent in several commands.
    is_in_parts: bool,
}

pub struct Planned {
    row: usize,
    new: Vec<Delta>,
    outcome: Outcome,
    /// It was written by a direct flush, which does not read the column.
    is_unread: bool,
}

impl Worker {
    /// The node that it has a lease from now has another position among the shards.
    pub fn follow(&mut self, from: usize, to: usize) {
        match self {
            Self::Leased(_, job)
            | Self::Reading(job, ..)
            | Self::Direct(job, _)
            | Self::Writing(job, _)
            | Self::Answering(_, job, _)
            | Self::Forgetting(job)
            | Self::Forgotten(job)
                if job.shard == from =>
            {
                job.shard = to
            }
            _ => {}
        }
    }
}

impl Job {
    pub fn ids(&self) -> impl Iterator<Item = DeltaId> {
        self.counters.iter().flat_map(|(_, counter)| &counter.deltas).map(|delta| delta.id)
    }
}

fn read(value: Option<i128>) -> Answer {
    value.map_or(Answer::Missing, Answer::from)
}

pub fn request(kind: LeaseKind, count: usize, database: Database) -> LeaseRequest {
    LeaseRequest {
        kind,
        models: Selection::One(MODEL.into()),
        take: Take::Counters,
        count,
        lease_ms: 400,
        up_to: u64::MAX,
        lessee: b"worker"[..].into(),
        database: Some(database),
        is_packed: true,
    }
}

impl World<'_> {
    pub fn step_worker(&mut self, at: usize) {
        self.workers[at] = match std::mem::take(&mut self.workers[at]) {
            Worker::Idle => self.lease(at),
            Worker::Leased(LeaseKind::Load, job) => {
                let ledger = self.database.read_ledger(&spans(job.ids()));
                Worker::Reading(job, ledger, None)
            }
            Worker::Reading(job, ledger, None) => {
                let columns = job.counters.iter().map(|(row, _)| self.database.rows[*row].column);
                let columns = columns.collect();
                Worker::Reading(job, ledger, Some(columns))
            }
            Worker::Reading(job, before, Some(columns)) => self.load(job, &before, &columns),
            Worker::Leased(LeaseKind::Flush, job) if self.random.u8(..3) == 0 => {
                let ledger = self.database.read_ledger(&spans(job.ids()));
                Worker::Direct(job, ledger)
            }
            Worker::Leased(LeaseKind::Flush, job) => self.lock_and_plan(job),
            Worker::Direct(job, ledger) => self.write_directly(job, &ledger),
            Worker::Writing(job, planned) => self.commit(job, planned),
            Worker::Answering(kind, job, values) => self.answer(kind, job, values),
            Worker::Forgetting(job) => self.drop_deltas(job),
            Worker::Forgotten(job) => self.finish_forgetting(&job),
        };
    }

    pub fn kill_worker(&mut self, at: usize) {
        match std::mem::take(&mut self.workers[at]) {
            Worker::Idle => {}
            Worker::Writing(_, planned) => {
                self.unlock(&planned);
                self.note("worker killed before COMMIT", at);
            }
            Worker::Forgetting(_) | Worker::Forgotten(_) => self.note("forget killed", at),
            Worker::Answering(..) => self.note("worker killed before its answer", at),
            Worker::Leased(..) | Worker::Reading(..) | Worker::Direct(..) => {
                self.note("worker killed with a lease", at)
            }
        }
    }

    fn lease(&mut self, at: usize) -> Worker {
        let shard = self.served[self.random.usize(..self.served.len())];
        let kind = if self.random.bool() { LeaseKind::Flush } else { LeaseKind::Load };
        let mut request = request(kind, self.random.usize(1..4), true_database());
        if kind == LeaseKind::Flush && !(self.has_old_worker && at == 2) {
            request.take = Take::Rows;
        }
        match self.take_job(shard, &request) {
            Ok(Some(job)) => Worker::Leased(kind, job),
            Ok(None) => Worker::Idle,
            Err(error) => {
                assert_eq!(error, Error::Unbound);
                self.bind(shard);
                Worker::Idle
            }
        }
    }

    /// Sends a DRAIN or a LOAD to a shard.
    pub fn take_job(&mut self, shard: usize, request: &LeaseRequest) -> Result<Option<Job>, Error> {
        let state = &mut self.shards[shard].primary.state;
        let Some(lease) = state.lease(request, &mut Unrestricted, self.now)? else {
            return Ok(None);
        };
        let counters = lease.counters.iter().zip(0..).map(|((name, deltas), position)| {
            let id = |id: counter::state::DeltaId| DeltaId { run: id.run, sequence: id.sequence };
            let deltas = deltas
                .iter()
                .map(|delta| Delta { id: id(delta.id), amount: delta.amount })
                .collect();
            let row = self.truths.iter().position(|truth| truth.name == *name).unwrap();
            (row, Counter { key: Key::parse(name).unwrap(), deltas, position })
        });
        let job =
            Job { shard, token: lease.token, counters: counters.collect(), is_in_parts: false };
        self.note("lease", (request.kind, request.take, shard, &job.counters));
        for (at, counter) in job.counters.iter().filter(|_| request.kind == LeaseKind::Flush) {
            self.check_left_loads(shard, *at);
            if request.take != Take::Rows || counter.deltas.len() + 1 >= MANY_DELTAS {
                self.exempt_row(*at);
            }
        }
        Ok(Some(job))
    }

    /// Checks that a counter whose flush has just started is in no load lease. An overlap spoils a
    /// read only if several steps come in one order, which too few schedules reach.
    fn check_left_loads(&self, shard: usize, at: usize) {
        let (state, name) = (&self.shards[shard].primary.state, &self.truths[at].name);
        for worker in &self.workers {
            if let Worker::Leased(LeaseKind::Load, job) | Worker::Reading(job, ..) = worker
                && job.shard == shard
            {
                let is_loading = state.keys_of_lease(job.token).any(|key| key == name);
                assert!(!is_loading, "no flush starts during a load");
            }
        }
    }

    fn load(&mut self, job: Job, before: &Ledger, columns: &[Option<i128>]) -> Worker {
        let ledger = self.database.read_ledger(&spans(job.ids()));
        if !job.counters.iter().all(|(_, counter)| ledger.agrees_on(before, counter)) {
            self.note("load overtaken by a flush", job.token);
            return Worker::Reading(job, ledger, None);
        }
        let value = |((row, counter), stored): (&(usize, Counter), &Option<i128>)| {
            (*row, read(stored.map(|value| ledger.without_settled(counter, value))))
        };
        let values: Vec<_> = job.counters.iter().zip(columns).map(value).collect();
        self.note("load", &values);
        Worker::Answering(LeaseKind::Load, job, values)
    }

    fn lock_and_plan(&mut self, job: Job) -> Worker {
        let ledger = self.database.read_ledger(&spans(job.ids()));
        let mut planned = Vec::new();
        let is_free = |(at, _): &&(usize, Counter)| !self.database.is_locked(*at);
        for (at, counter) in job.counters.iter().filter(is_free).collect::<Vec<_>>() {
            let row = &mut self.database.rows[*at];
            // A missing row cannot be locked, so only the ledger's re-check guards its deltas.
            let found = match row.column {
                Some(value) => Found::Value(value, 0..=i64::MAX.into()),
                None => Found::Missing,
            };
            row.locked = row.column.is_some();
            let new: Vec<Delta> = ledger.new_deltas(counter).copied().collect();
            if new.len() < counter.deltas.len() {
                self.note("duplicate skipped", at);
            }
            let amount = new.iter().map(|delta| i128::from(delta.amount)).sum();
            planned.push(Planned {
                row: *at,
                new,
                outcome: decide(found, amount, Default::default(), Default::default()),
                is_unread: false,
            });
        }
        Worker::Writing(job, planned)
    }

    /// Writes all rows, or none if one is missing, locked, or has a settled delta.
    fn write_directly(&mut self, job: Job, ledger: &Ledger) -> Worker {
        let is_free = |(at, _): &(usize, Counter)| {
            self.database.rows[*at].column.is_some() && !self.database.is_locked(*at)
        };
        if job.ids().any(|id| ledger.contains(id)) || !job.counters.iter().all(is_free) {
            self.note("direct flush fell back", job.token);
            return self.lock_and_plan(job);
        }
        let plan = |(at, counter): &(usize, Counter)| {
            self.database.rows[*at].locked = true;
            let change = counter.deltas.iter().map(|delta| i128::from(delta.amount)).sum();
            let outcome = Outcome { fate: Fate::Applied, change, value: None };
            Planned { row: *at, new: counter.deltas.to_vec(), outcome, is_unread: true }
        };
        let planned = job.counters.iter().map(plan).collect();
        self.note("direct flush", job.token);
        Worker::Writing(job, planned)
    }

    fn unlock(&mut self, planned: &[Planned]) {
        planned.iter().for_each(|planned| self.database.rows[planned.row].locked = false);
    }

    fn commit(&mut self, job: Job, planned: Vec<Planned>) -> Worker {
        self.unlock(&planned);
        let ids: Vec<DeltaId> =
            planned.iter().flat_map(|planned| &planned.new).map(|delta| delta.id).collect();
        let Some(extension) = self.database.read_ledger(&spans(ids.iter().copied())).extend(&ids)
        else {
            self.note("ledger race lost", &ids);
            return Worker::Leased(LeaseKind::Flush, job);
        };
        self.note("commit", &ids);
        self.database.write_ledger(extension);
        for Planned { row, new, outcome, .. } in &planned {
            assert!(matches!(outcome.fate, Fate::Applied | Fate::Rejected(..)));
            let row = &mut self.database.rows[*row];
            for bits in new.iter().map(|delta| delta.amount as u64) {
                assert_eq!(row.dropped_bits & bits, 0, "forgotten for good");
                assert_eq!(row.settled_bits & bits, 0, "never twice");
                row.settled_bits |= bits;
            }
            row.column = row.column.map(|column| column + outcome.change);
        }
        self.check_rows();
        let answer = |p: &Planned| if p.is_unread { Answer::Added } else { read(p.outcome.value) };
        Worker::Answering(
            LeaseKind::Flush,
            job,
            planned.iter().map(|p| (p.row, answer(p))).collect(),
        )
    }

    fn answer(
        &mut self,
        kind: LeaseKind,
        mut job: Job,
        mut values: Vec<(usize, Answer)>,
    ) -> Worker {
        let is_cut = values.len() > 1 && self.random.u8(..4) == 0;
        let rest = if is_cut { values.split_off(1) } else { Vec::new() };
        job.is_in_parts |= is_cut;
        let mut settled = Vec::new();
        for (row, answer) in values {
            let pending = |world: &Self| {
                let state = &world.shards[job.shard].primary.state;
                state.describe(&world.truths[row].name, None, world.now).deltas.to_vec()
            };
            let before = pending(self);
            let (name, is_owner) =
                (self.truths[row].name.clone(), self.truths[row].owner == job.shard);
            // As for an id that the table spells otherwise, a value is sometimes not to be cached.
            let caches = self.is_settling || self.random.u8(..8) > 0;
            let delivery = if caches { Delivery::Cache } else { Delivery::Once };
            let (state, mut key) = self.shards[job.shard].primary.open(&name);
            let taken = match (kind, answer) {
                (LeaseKind::Flush, _) => {
                    let position = job.counters.iter().position(|(at, _)| *at == row).unwrap();
                    let named =
                        state.leased_key(job.token, position as u32, self.now).map(Vec::from);
                    assert!(named.as_ref().is_none_or(|named| *named == name), "a position moved");
                    let taken = state.ack(job.token, &name, &mut key, answer, self.now).unwrap();
                    assert!(named.is_some() || !taken, "a packed ACK would have missed it");
                    taken
                }
                (LeaseKind::Load, answer) => {
                    is_owner
                        && state
                            .fill(job.token, &name, &mut key, answer.into(), delivery, self.now)
                            .unwrap()
                }
            };
            self.shards[job.shard].primary.publish_announcements();
            let after = pending(self);
            let gone = before.iter().filter(|delta| !after.contains(delta)).map(|delta| delta.id);
            settled.extend(gone.map(|id| DeltaId { run: id.run, sequence: id.sequence }));
            self.note(
                if taken { "answer taken" } else { "late answer refused" },
                (kind, row, answer),
            );
        }
        if is_cut {
            self.note("answer in parts", job.token);
            return Worker::Answering(kind, job, rest);
        }
        // A later part of an ACK may bring no witness, and a node keeps none for a freed model.
        if !job.is_in_parts && self.shards[job.shard].primary.state.bindings().contains_key(MODEL) {
            self.check_copy(&settled);
        }
        let refusal =
            Nack { keys: Vec::new(), delay_ms: self.random.i64(0..2) * 50, cause: Some(b"locked") };
        self.shards[job.shard].primary.state.nack(job.token, &refusal, self.now);
        Worker::Idle
    }
}
