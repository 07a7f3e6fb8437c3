//! This module is the part of a recount that checks possibly wrong counters. It reads each counter
//! and the rows that it counts again and again, until it can tell whether the counter is right or
//! lastingly differs from those rows.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use counter_client::Key;
use itertools::{Itertools, izip};
use tokio::time::sleep;

use super::Recount;
use super::compare::Total;
use super::drift::{Finding, Reading, Watch};
use crate::daemon::Syncer;
use crate::error::Result;
use crate::ledger::Counter;
use crate::load::{self, Loaded};
use crate::redis::{Cached, cached_at_owners};

const KEYS_PER_READING: usize = 500;
const READING_PERIOD: Duration = Duration::from_millis(100);
const RESTLESS: &str = "it never held still for long enough: try again at a quieter time";

/// The result of one attempt to read both a counter and the total of the rows that it counts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Seen {
    Both(Reading),
    /// The counter cannot be compared now. Either an application is writing its column with SQL and
    /// has said so with `COUNTER.HOLD`, or the counter's row or the total of the counted rows
    /// cannot be read.
    Held,
    NoRow,
}

impl Seen {
    pub fn of((cached, found, total): (Cached, Loaded, Total)) -> Self {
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

impl Recount<'_> {
    /// Checks the possibly wrong counters that have been collected in `candidates`. It compares
    /// each with the rows that it counts, again and again, until it finds the counter right or
    /// wrong, or gives up on it.
    pub async fn watch(&mut self) -> Result<()> {
        let mut watched =
            self.candidates.drain(..).map(|key| (key, Watch::default())).collect_vec();
        let start = Instant::now();
        while !watched.is_empty() {
            let (round, mut decided) = (Instant::now(), HashSet::new());
            for part in watched.chunks_mut(KEYS_PER_READING) {
                decided.extend(self.look_at(part, start).await?);
            }
            watched.retain(|(key, _)| !decided.contains(key));
            sleep(READING_PERIOD.saturating_sub(round.elapsed())).await;
        }
        Ok(())
    }

    /// Compares each counter in `part` once with the rows that it counts. Reports the counters that
    /// are now known to be wrong, or are given up on. Returns the counters that need no further
    /// comparison.
    async fn look_at(&mut self, part: &mut [(Key, Watch)], start: Instant) -> Result<HashSet<Key>> {
        let keys = part.iter().map(|(key, _)| key.clone()).collect_vec();
        let (from, grace) = (start.elapsed(), self.options.grace);
        let (mut decided, mut drifted) = (HashSet::new(), Vec::new());
        for ((key, watch), seen) in izip!(part, self.read(&keys).await?) {
            let finding = match seen {
                Seen::NoRow => Some(Finding::Matches),
                Seen::Held => watch.observe(None, (from, start.elapsed()), grace),
                Seen::Both(reading) => watch.observe(Some(reading), (from, start.elapsed()), grace),
            };
            match finding {
                None => {}
                Some(Finding::Drift(reading)) => drifted.push((key.clone(), reading)),
                Some(Finding::Matches) => _ = decided.insert(key.clone()),
                Some(Finding::Restless) => {
                    let why =
                        if seen == Seen::Held { "it is held, or cannot be read" } else { RESTLESS };
                    self.undecided(key, why);
                    decided.insert(key.clone());
                }
            }
        }
        decided.extend(self.settle(&drifted).await?);
        // A wrong counter (one in `drifted`) is missing from `decided` if it changed before it
        // could be repaired. It stays under observation, so the repair can be tried again. Such a
        // counter gets twice the usual time limit, which is why the elapsed time is halved.
        if Watch::is_overdue(from / 2, grace) {
            for (key, _) in drifted {
                if decided.insert(key.clone()) {
                    self.undecided(&key, RESTLESS);
                }
            }
        }
        Ok(decided)
    }

    pub async fn totals(&self, keys: &[Key]) -> Result<Vec<Total>> {
        let (mut session, table) = self.open().await?;
        self.source.totals_alone(&mut session, &table, keys, None).await
    }

    pub async fn cached(&self, keys: &[Key]) -> Result<(Vec<Cached>, Vec<Counter>)> {
        let Syncer { router, config, .. } = self.syncer;
        let cached = cached_at_owners(router, &config.prefix, keys).await?;
        let counters = cached.iter().map(|cached| cached.counter.clone()).collect();
        Ok((cached, counters))
    }

    /// Reads each counter and the total of the rows that it counts. The counter's value is worked
    /// out from the database and the pending deltas, as in a load, so it does not matter whether
    /// Redis's cached column is missing or stale.
    async fn read(&self, keys: &[Key]) -> Result<Vec<Seen>> {
        let (cached, counters) = self.cached(keys).await?;
        let found = load::read(self.syncer, self.model, &counters).await?;
        Ok(izip!(cached, found, self.totals(keys).await?).map(Seen::of).collect())
    }
}
