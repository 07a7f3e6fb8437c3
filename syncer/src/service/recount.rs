//! Comparing counters with their source rows while traffic runs, and repairing them.
//!
//! The database compares the columns, a chunk at a time. A row that differs is only a suspect, as
//! its pending deltas may explain the difference. So is a dirty counter, whose column may match by
//! chance. Suspects are watched, with their deltas, until [`Watch`] has a finding.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use counter_client::Key;
use futures_util::future::try_join_all;
use itertools::{Itertools, izip};
use tokio::time::sleep;

use super::claim::Survey;
use super::{Model, Syncer, load};
use crate::config::RecountConfig;
use crate::drift::{Finding, Reading, Watch};
use crate::error::{Error, Result};
use crate::ledger::Counter;
use crate::protocol::{self, Cached, Shard};
use crate::store::recount::{self, Cursor, Source, Total};
use crate::store::{self, Loaded, Session, Table, identity, rejects};

/// Rows per chunk: the first, and the most. In between, a chunk is sized to take `CHUNK_TIME`.
const CHUNK_ROWS: (u64, u64) = (1_000, 20_000);
const CHUNK_TIME: Duration = Duration::from_millis(500);
/// Suspects that are watched together. With the next, it bounds the memory of a recount.
const WATCHED: usize = 20_000;
/// Suspects that are remembered, so that a busy counter is watched only once.
const REMEMBERED: usize = 200_000;
const KEYS_PER_READING: usize = 500;
const READING_PERIOD: Duration = Duration::from_millis(100);

pub struct Options {
    pub repair: bool,
    pub grace: Duration,
    /// Rows to compare per second.
    pub rate: Option<u64>,
    pub id: Option<Vec<u8>>,
}

pub enum Event {
    /// This many more rows are expected.
    Expected(u64),
    Compared(u64),
    Drift(Key, Reading),
    /// A counter, shown as its key, and why it was neither cleared nor repaired.
    Undecided(String, &'static str),
}

pub struct Recount<'a> {
    syncer: &'a Syncer,
    model: &'a Arc<Model>,
    config: &'a RecountConfig,
    source: Source<'a>,
    options: &'a Options,
    report: &'a mut dyn FnMut(Event),
    suspects: Vec<Key>,
    remembered: HashSet<Key>,
    /// Counters with deltas on a node that no longer owns them, which no reading includes.
    stranded: HashSet<Key>,
}

impl<'a> Recount<'a> {
    pub async fn new(
        syncer: &'a Syncer,
        model: &'a Arc<Model>,
        config: &'a RecountConfig,
        options: &'a Options,
        report: &'a mut dyn FnMut(Event),
    ) -> Result<Self> {
        let mut session = syncer.database.session().await?;
        let table = model.table(&mut session).await?;
        let source = Source::inspect(&mut session, &table, config).await?;
        if !source.is_indexed {
            let (table, by) = (&config.table, &config.by[0]);
            tracing::warn!(
                "`{table}`.`{by}` starts no index, so each row's recount may scan that table"
            );
        }
        let (suspects, remembered, stranded) = Default::default();
        Ok(Self { syncer, model, config, source, options, report, suspects, remembered, stranded })
    }

    pub async fn run(mut self) -> Result<()> {
        let mut marks: Vec<(Shard, u64)> =
            self.syncer.primaries().await?.into_iter().map(|shard| (shard, 0)).collect();
        self.suspect_dirty(&mut marks).await?;
        if let Some(id) = &self.options.id {
            let key = Key::new(&self.model.config.name, id.as_slice(), &self.config.column);
            let key = key.map_err(|error| Error::Config(format!("--id: {error}")))?;
            match self.totals(std::slice::from_ref(&key)).await?[0] {
                Total::NoRow => self.undecided(&key, "it has no row"),
                _ => (self.report)(Event::Compared(1)),
            }
            self.suspect(key);
            return self.watch().await;
        }

        let (mut session, table) = self.open().await?;
        (self.report)(Event::Expected(recount::estimated_rows(&mut session, &table).await?));
        drop(session);
        let most = self.options.rate.map_or(CHUNK_ROWS.1, |rate| rate.clamp(1, CHUNK_ROWS.1));
        let (mut cursor, mut size) = (Some(Cursor::default()), CHUNK_ROWS.0.min(most));
        while let Some(after) = &cursor {
            let started = Instant::now();
            let chunk = async {
                let mut session = self.syncer.database.session().await?;
                session.begin().await?;
                let chunk = self.source.compare(&mut session, &table, after, size).await;
                session.finish(chunk).await
            };
            let chunk = match chunk.await {
                // Perhaps a limit of the server.
                Err(Error::Timeout | Error::Sql { .. }) if size > 1 => {
                    size = size.div_ceil(8);
                    continue;
                }
                chunk => chunk?,
            };
            size = if started.elapsed() < CHUNK_TIME {
                (size * 2).min(most)
            } else {
                size.div_ceil(2)
            };
            for id in chunk.differing {
                match Key::new(&self.model.config.name, id.as_slice(), &self.config.column) {
                    Ok(key) if table.keyed.parse(&id).is_ok() => self.suspect(key),
                    _ => (self.report)(Event::Undecided(
                        id.escape_ascii().to_string(),
                        "no key can hold this id",
                    )),
                }
            }
            if self.remembered.len() < REMEMBERED {
                self.suspect_dirty(&mut marks).await?;
            }
            if let Some(rate) = self.options.rate {
                sleep(
                    Duration::from_secs_f64(chunk.rows as f64 / rate as f64)
                        .saturating_sub(started.elapsed()),
                )
                .await;
            }
            (self.report)(Event::Compared(chunk.rows));
            cursor = chunk.next;
            if self.suspects.len() >= WATCHED {
                self.watch().await?;
            }
        }
        self.watch().await
    }

    fn suspect(&mut self, key: Key) {
        if !self.remembered.contains(&key) {
            self.remembered.extend((self.remembered.len() < REMEMBERED).then(|| key.clone()));
            self.suspects.push(key);
        }
    }

    /// Takes the counters that have become dirty on each node since its mark, and moves that on.
    async fn suspect_dirty(&mut self, marks: &mut [(Shard, u64)]) -> Result<()> {
        for (shard, mark) in marks {
            let mut dirty = protocol::Dirty::since(shard, &self.model.config.name, *mark).await?;
            while let Some(mut keys) = dirty.next().await? {
                let id = self.options.id.as_deref();
                keys.retain(|key| {
                    key.column() == self.config.column && id.is_none_or(|id| id == key.id())
                });
                if self.syncer.router.is_cluster() && !keys.is_empty() {
                    let found = protocol::cached(shard, &keys).await?;
                    self.stranded.extend(
                        izip!(&keys, found)
                            .filter(|(_, f)| f.is_none())
                            .map(|(key, _)| key.clone()),
                    );
                }
                keys.into_iter().for_each(|key| self.suspect(key));
                if self.suspects.len() >= WATCHED {
                    self.watch().await?;
                }
            }
            *mark = dirty.end();
        }
        Ok(())
    }

    /// Reads the suspects again and again, until there is a finding for each.
    async fn watch(&mut self) -> Result<()> {
        let mut watched = self.suspects.drain(..).map(|key| (key, Watch::default())).collect_vec();
        let (start, grace) = (Instant::now(), self.options.grace);
        while !watched.is_empty() {
            let (round, mut decided) = (Instant::now(), HashSet::new());
            for part in watched.chunks_mut(KEYS_PER_READING) {
                let (keys, from) =
                    (part.iter().map(|(key, _)| key.clone()).collect_vec(), start.elapsed());
                let readings = self.read(&keys).await?;
                let mut drifted = Vec::new();
                for ((key, watch), reading) in izip!(part, readings) {
                    let finding = match reading {
                        Seen::NoRow => Some(Finding::Matches),
                        Seen::Held => watch.observe(None, (from, start.elapsed()), grace),
                        Seen::Both(reading) => {
                            watch.observe(Some(reading), (from, start.elapsed()), grace)
                        }
                    };
                    match finding {
                        None => continue,
                        Some(Finding::Drift(reading)) => drifted.push((key.clone(), reading)),
                        Some(Finding::Matches) => _ = decided.insert(key.clone()),
                        Some(Finding::Restless) => {
                            let held = matches!(reading, Seen::Held);
                            self.undecided(
                                key,
                                if held { "it is held, or cannot be read" } else { RESTLESS },
                            );
                            decided.insert(key.clone());
                        }
                    }
                }
                let settled = self.settle(&drifted).await?;
                for (key, _) in drifted {
                    if settled.contains(&key) {
                        decided.insert(key);
                    } else if Watch::is_overdue(from / 2, grace) {
                        self.undecided(&key, RESTLESS);
                        decided.insert(key);
                    }
                }
            }
            watched.retain(|(key, _)| !decided.contains(key));
            sleep(READING_PERIOD.saturating_sub(round.elapsed())).await;
        }
        Ok(())
    }

    fn undecided(&mut self, key: &Key, why: &'static str) {
        (self.report)(Event::Undecided(self.syncer.shown(key), why));
    }

    /// A session, which must end before anything else asks for one, and the table.
    async fn open(&self) -> Result<(Session<'a>, Arc<Table>)> {
        let mut session = self.syncer.database.session().await?;
        let table = self.model.table(&mut session).await?;
        Ok((session, table))
    }

    async fn totals(&self, keys: &[Key]) -> Result<Vec<Total>> {
        let (mut session, table) = self.open().await?;
        self.source.totals_alone(&mut session, &table, keys, None).await
    }

    async fn cached(&self, keys: &[Key]) -> Result<(Vec<Cached>, Vec<Counter>)> {
        let Syncer { router, config, .. } = self.syncer;
        let cached = protocol::cached_at_owners(router, &config.prefix, keys).await?;
        let counters = cached.iter().map(|cached| cached.counter.clone()).collect();
        Ok((cached, counters))
    }

    /// The value is worked out as a load would, so a cold or stale cache does not matter.
    async fn read(&self, keys: &[Key]) -> Result<Vec<Seen>> {
        let (cached, counters) = self.cached(keys).await?;
        let found = load::read(self.syncer, self.model, &counters).await?;
        Ok(izip!(cached, found, self.totals(keys).await?).map(Seen::of).collect())
    }

    /// Repairs those of the counters that still read as they did, and forgets the others.
    async fn repair(
        &self,
        session: &mut Session<'_>,
        table: &Table,
        certain: &mut Vec<(Key, Reading, i64)>,
    ) -> Result<()> {
        session.begin().await?;
        let work = async {
            // One recount at a time reads again and repairs, so the next one sees the repair.
            identity::lock(session).await?;
            let keys = certain.iter().map(|(key, ..)| key.clone()).collect_vec();
            let (cached, counters) = self.cached(&keys).await?;
            let found = store::snapshot(session, table, &counters).await?;
            let totals = self.source.totals(session, table, &keys).await?;
            let mut again = izip!(cached, found, totals).map(Seen::of);
            certain.retain(|(_, reading, _)| again.next() == Some(Seen::Both(*reading)));
            let client = self.syncer.client();
            let repairs = certain.iter().map(|(key, _, difference)| client.count(key, *difference));
            try_join_all(repairs).await.map_err(needing_incr)?;
            // The drift may come from an SQL write that the cache has not seen.
            Ok(client.invalidate(&keys).await?)
        }
        .await;
        session.finish(work).await
    }

    /// Reports drift, and repairs it if asked. Returns the counters that it is done with.
    async fn settle(&mut self, drifted: &[(Key, Reading)]) -> Result<HashSet<Key>> {
        if drifted.is_empty() {
            return Ok(HashSet::new());
        }
        let survey = Survey::take(self.syncer).await?;
        let has_twin = survey.twin_of(&self.model.config.name).is_some();
        let (mut session, table) = self.open().await?;
        // A recount can take hours, and its source may have been altered since it began.
        self.source = Source::inspect(&mut session, &table, self.config).await?;
        let keys = drifted.iter().map(|(key, _)| key.clone()).collect_vec();
        self.source.require_one_meaning(&mut session, &table, &keys).await?;
        let rejected = rejects::existing(&mut session, &keys.iter().collect_vec()).await?;
        let (mut done, mut certain) = (HashSet::new(), Vec::new());
        for (key, reading) in drifted {
            let doubt = match i64::try_from(reading.difference()) {
                // A retry would add its amount on top of the repair.
                _ if rejected.contains(key) => "it has a reject: retry or discard that first",
                _ if self.stranded.contains(key) => {
                    "a former owner had deltas of it: drain, and recount again"
                }
                _ if has_twin => "another prefix has deltas for its table: drain those first",
                _ if !table.holds(key, reading.source) => {
                    "its column cannot hold its source's total"
                }
                Err(_) => "the difference does not fit in 64 bits",
                Ok(difference) => {
                    certain.push((key.clone(), *reading, difference));
                    continue;
                }
            };
            self.undecided(key, doubt);
            done.insert(key.clone());
        }
        if self.options.repair && !certain.is_empty() {
            match self.repair(&mut session, &table, &mut certain).await {
                // The next round of the watch tries again.
                Err(Error::Contended | Error::Overtaken(_)) => return Ok(done),
                other => other?,
            }
        }
        for (key, reading, _) in certain {
            (self.report)(Event::Drift(key.clone(), reading));
            done.insert(key);
        }
        Ok(done)
    }
}

const RESTLESS: &str = "it never held still for long enough: try again at a quieter time";

/// What one look at a counter and its source has shown.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Seen {
    Both(Reading),
    /// A hold announces a write to its column, or the row cannot be read.
    Held,
    NoRow,
}

impl Seen {
    fn of((cached, found, total): (Cached, Loaded, Total)) -> Self {
        match (found, total) {
            (Loaded::Value(column), Total::Units { sum, slack }) if !cached.held => {
                let pending: i128 =
                    cached.counter.deltas.iter().map(|d| i128::from(d.amount)).sum();
                let reading = Reading { counter: column + pending, source: sum };
                let may_be_right = reading.difference().abs() <= slack;
                Self::Both(if may_be_right {
                    Reading { source: reading.counter, ..reading }
                } else {
                    reading
                })
            }
            (_, Total::NoRow) => Self::NoRow,
            _ => Self::Held,
        }
    }
}

fn needing_incr(error: counter_client::Error) -> Error {
    match error {
        counter_client::Error::Refused { code, message } if code == "NOPERM" => {
            let message = format!("{message} (recount --repair needs the ACL rule +counter.incr)");
            counter_client::Error::Refused { code, message }.into()
        }
        other => other.into(),
    }
}
