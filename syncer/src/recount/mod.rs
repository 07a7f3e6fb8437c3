//! A recount compares counters with their *source*, the rows that they count, while the application
//! goes on counting. It can also repair a counter that has *drifted*, that is, lastingly differs
//! from its source.
//!
//! The database compares the columns with their source, a chunk of rows at a time. A counter whose
//! column differs is only a *candidate* for drift, as its pending deltas may explain the
//! difference. Every dirty counter is a candidate too, as its deltas may make it wrong although its
//! column matches. Each candidate is then read again and again, with its deltas, until [`Watch`]
//! can tell whether it is right.
//!
//! [`Watch`]: drift::Watch

mod compare;
mod dirty;
mod drift;
mod repair;
mod source;
mod sums;
mod watching;

pub use source::Source;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use counter_client::Key;
use tokio::time::sleep;

use crate::config::RecountConfig;
use crate::daemon::{Model, Syncer};
use crate::db::Session;
use crate::error::{Error, Result};
use crate::redis::Shard;
use crate::table::Table;
use compare::{Cursor, Total};
use dirty::Dirty;
use drift::Reading;

/// The number of rows that a recount compares in its first query, and the maximum number in any
/// query. Later queries are sized to take about `CHUNK_TIME`.
const CHUNK_ROWS: (u64, u64) = (1_000, 20_000);
const CHUNK_TIME: Duration = Duration::from_millis(500);
/// How many possibly wrong counters a recount collects before it stops to check them, which it does
/// by reading them again and again. This limit and `REMEMBERED` bound the memory that a recount
/// uses.
const WATCHED: usize = 20_000;
/// The maximum number of counters that a recount remembers as already queued for checking.
/// Remembering them keeps a busy counter from being checked again each time it becomes dirty.
const REMEMBERED: usize = 200_000;

/// How the user wants a recount to be made.
pub struct Options {
    pub repair: bool,
    pub grace: Duration,
    /// The most rows to compare per second, or `None` for no limit.
    pub rate: Option<u64>,
    pub id: Option<Vec<u8>>,
}

/// A report of progress or of a result, which a recount passes to its caller while it runs.
pub enum Event {
    /// The recount expects to compare about this many more rows.
    Expected(u64),
    Compared(u64),
    Drift(Key, Reading),
    /// The recount could neither confirm that a counter is right nor repair it. The fields are the
    /// counter's key, for display, and the reason.
    Undecided(String, &'static str),
}

/// The recount of one counter column.
pub struct Recount<'a> {
    syncer: &'a Syncer,
    model: &'a Arc<Model>,
    config: &'a RecountConfig,
    source: Source<'a>,
    options: &'a Options,
    report: &'a mut dyn FnMut(Event),
    candidates: Vec<Key>,
    remembered: HashSet<Key>,
    /// The counters that have deltas on a Redis Cluster node that no longer owns their hash slot.
    /// The recount reads a counter only from the node that owns the slot now, so it cannot see
    /// those deltas. It therefore does not repair these counters.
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
        let table = model.table.get(&mut session).await?;
        let source = Source::inspect(&mut session, &table, config).await?;
        if !source.is_indexed {
            let (table, by) = (&config.table, &config.by[0]);
            tracing::warn!(
                "`{table}`.`{by}` starts no index, so each row's recount may scan that table"
            );
        }
        let (candidates, remembered, stranded) = Default::default();
        Ok(Self {
            syncer,
            model,
            config,
            source,
            options,
            report,
            candidates,
            remembered,
            stranded,
        })
    }

    pub async fn run(mut self) -> Result<()> {
        let mut marks: Vec<(Shard, u64)> =
            self.syncer.primaries().await?.into_iter().map(|shard| (shard, 0)).collect();
        self.add_dirty(&mut marks).await?;
        if let Some(id) = &self.options.id {
            let key = Key::new(&self.model.config.name, id.as_slice(), &self.config.column);
            let key = key.map_err(|error| Error::Config(format!("--id: {error}")))?;
            match self.totals(std::slice::from_ref(&key)).await?[0] {
                Total::NoRow => self.undecided(&key, "it has no row"),
                _ => (self.report)(Event::Compared(1)),
            }
            self.add_candidate(key);
            return self.watch().await;
        }

        let (mut session, table) = self.open().await?;
        let rows = session.catalog.estimated_rows(&mut session, &table.described.name).await?;
        (self.report)(Event::Expected(rows));
        drop(session);
        let most = self.options.rate.map_or(CHUNK_ROWS.1, |rate| rate.clamp(1, CHUNK_ROWS.1));
        let (mut cursor, mut size) = (Some(Cursor::default()), CHUNK_ROWS.0.min(most));
        while let Some(after) = &cursor {
            let started = Instant::now();
            let chunk = async {
                let mut session = self.syncer.database.session().await?;
                self.source.compare(&mut session, &table, after, size).await
            };
            let chunk = match chunk.await {
                // The query may have failed because it covered too many rows for a limit of the
                // database, so it is tried again with fewer.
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
                    Ok(key) if table.keyed.parse(&id).is_ok() => self.add_candidate(key),
                    _ => (self.report)(Event::Undecided(
                        id.escape_ascii().to_string(),
                        "no key can hold this id",
                    )),
                }
            }
            if self.remembered.len() < REMEMBERED {
                self.add_dirty(&mut marks).await?;
            }
            if let Some(rate) = self.options.rate {
                let allowed = Duration::from_secs_f64(chunk.rows as f64 / rate as f64);
                sleep(allowed.saturating_sub(started.elapsed())).await;
            }
            (self.report)(Event::Compared(chunk.rows));
            cursor = chunk.next;
            if self.candidates.len() >= WATCHED {
                self.watch().await?;
            }
        }
        self.watch().await
    }

    fn add_candidate(&mut self, key: Key) {
        if !self.remembered.contains(&key) {
            if self.remembered.len() < REMEMBERED {
                self.remembered.insert(key.clone());
            }
            self.candidates.push(key);
        }
    }

    /// Queues for checking the counters that have become dirty since the previous call. For each
    /// Redis node, `marks` has the mark (the timestamp that orders the node's deltas) that the
    /// previous call reached. This call advances those marks.
    async fn add_dirty(&mut self, marks: &mut [(Shard, u64)]) -> Result<()> {
        for (shard, mark) in marks {
            let mut dirty = Dirty::since(shard, &self.model.config.name, *mark).await?;
            while let Some(mut keys) = dirty.next().await? {
                let id = self.options.id.as_deref();
                keys.retain(|key| {
                    key.column() == self.config.column && id.is_none_or(|id| id == key.id())
                });
                if self.syncer.router.is_cluster() && !keys.is_empty() {
                    let found = keys.iter().zip(shard.cached(&keys).await?);
                    let moved = found.filter(|(_, cached)| cached.is_none());
                    self.stranded.extend(moved.map(|(key, _)| key.clone()));
                }
                keys.into_iter().for_each(|key| self.add_candidate(key));
                if self.candidates.len() >= WATCHED {
                    self.watch().await?;
                }
            }
            *mark = dirty.end();
        }
        Ok(())
    }

    fn undecided(&mut self, key: &Key, why: &'static str) {
        (self.report)(Event::Undecided(self.syncer.shown(key), why));
    }

    /// Opens a database session, and returns it with the description of the model's table. The
    /// caller must drop this session before it calls anything that opens another session.
    async fn open(&self) -> Result<(Session, Arc<Table>)> {
        let mut session = self.syncer.database.session().await?;
        let table = self.model.table.get(&mut session).await?;
        Ok((session, table))
    }
}
