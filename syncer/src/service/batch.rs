//! Settling one lease: flush, ACK, and see to the counters that could not be flushed.

use std::sync::Arc;
use std::time::{Duration, Instant};

use counter_client::connection::Node;

use super::turn::Turn;
use super::{Model, Syncer};
use crate::error::{Error, Result};
use crate::ledger::Counter;
use crate::mysql::{self, Flushed, Locking, Session};
use crate::plan::Fate;
use crate::protocol::{self, Column};

const LOCKED_DELAY: Duration = Duration::from_millis(200);
const HELD_UP_DELAY: Duration = Duration::from_secs(1);
/// Pauses before locked rows are tried again. Most locks, another worker's among them, are brief.
const BRIEF_PAUSES_MS: [u64; 3] = [10, 30, 80];
const WAITING_BUDGET: Duration = Duration::from_secs(1);

pub struct Batch {
    pub syncer: Arc<Syncer>,
    pub model: Arc<Model>,
    pub node: Arc<Node>,
    pub token: String,
    pub max_batch: usize,
    /// Added to the delay of what is given back. It grows with the number of such counters, so that
    /// retrying them never crowds out the rest.
    pub extra_delay: Duration,
}

impl Batch {
    /// On an error the rest of the lease is given back. The worker's turn ends with the first
    /// transaction, so that a model with lock trouble keeps no other waiting.
    pub async fn settle(
        self,
        session: &mut Session<'_>,
        counters: Vec<Counter>,
        mut turn: Turn<'_>,
    ) -> Result<()> {
        let (mut locked, counters) = self.model.suspects_among(counters);
        let first = self.flush(session, &counters, Locking::Skip, &mut turn).await;
        turn.end();
        let result = match first {
            Err(Error::Contended) => self.flush_isolating(session, counters).await,
            other => other,
        };
        match result {
            Ok(more) => locked.extend(more),
            Err(error) => {
                // Counters that may be to blame step aside, or they would head every batch.
                let delay = match error {
                    Error::Contended => HELD_UP_DELAY,
                    Error::Timeout => self.syncer.config.lease,
                    _ => Duration::ZERO,
                };
                protocol::nack(&self.node, &self.token, &[], delay).await;
                return Err(error);
            }
        }
        if locked.is_empty() {
            return Ok(());
        }
        match Arc::clone(&self.model.slow_lane).try_acquire_owned() {
            Ok(permit) => {
                self.syncer.stragglers.clone().spawn(async move {
                    if let Err(error) = self.outwait(locked).await {
                        tracing::debug!(%error, "locked rows wait for the next round");
                    }
                    self.give_back(&[], LOCKED_DELAY).await;
                    drop(permit);
                });
            }
            Err(_) => self.give_back(&[], LOCKED_DELAY).await,
        }
        Ok(())
    }

    /// Halves a batch whose write meets a lock beyond its rows, until the counter to blame stands
    /// alone. Returns the counters that are locked.
    async fn flush_isolating(
        &self,
        session: &mut Session<'_>,
        counters: Vec<Counter>,
    ) -> Result<Vec<Counter>> {
        let give_up = Instant::now() + self.syncer.config.lease / 2;
        let (mut parts, mut locked) = (vec![counters], Vec::new());
        while let Some(mut part) = parts.pop().filter(|part| !part.is_empty()) {
            match self.flush(session, &part, Locking::Probe, &mut Turn::default()).await {
                Ok(more) => locked.extend(more),
                Err(Error::Contended) if part.len() == 1 => {
                    self.model.suspect(&part[0].key);
                    locked.extend(part);
                }
                Err(Error::Contended) if Instant::now() < give_up => {
                    // At random, so that a search that runs out of time still frees some counters.
                    fastrand::shuffle(&mut part);
                    let half = part.split_off(part.len() / 2);
                    parts.extend([half, part]);
                }
                Err(error) => return Err(error),
            }
        }
        Ok(locked)
    }

    /// A row that the application locks all the time is never found free, so in the end its counter
    /// queues for the lock. It does so alone, as it may wait in vain.
    async fn outwait(&self, locked: Vec<Counter>) -> Result<()> {
        let mut session = self.syncer.database.session().await?;
        let (mut alone, mut locked) = self.model.suspects_among(locked);
        for pause_ms in BRIEF_PAUSES_MS {
            if !locked.is_empty() {
                tokio::time::sleep(Duration::from_millis(pause_ms)).await;
                locked = self.flush_isolating(&mut session, locked).await?;
            }
        }
        alone.extend(locked);
        fastrand::shuffle(&mut alone);
        let give_up = Instant::now() + WAITING_BUDGET;
        for counter in alone.chunks(1).take_while(|_| Instant::now() < give_up) {
            self.flush(&mut session, counter, Locking::Wait, &mut Turn::default()).await?;
            self.model.acquit(&counter[0].key);
        }
        Ok(())
    }

    /// One transaction and its ACK. Returns the counters that are locked.
    async fn flush(
        &self,
        session: &mut Session<'_>,
        counters: &[Counter],
        locking: Locking,
        turn: &mut Turn<'_>,
    ) -> Result<Vec<Counter>> {
        if counters.is_empty() {
            return Ok(Vec::new());
        }
        let model = &self.model.config.name;
        let (started, mut repeats) = (Instant::now(), 0);
        let Flushed { outcomes, tally, rows } = loop {
            let table = self.model.table(session).await?;
            match mysql::flush(session, model, Some(&table), counters, locking, started).await {
                Err(error) if self.model.repeats(&error, &mut repeats) => {}
                result => break result?,
            }
        };
        self.syncer.metrics.flushed(model, rows as usize, started.elapsed());
        self.syncer.metrics.settled(model, tally);
        let node = &self.node.address;
        tracing::debug!(model, %node, counters = counters.len(), rows, ?tally, "flushed");

        let (mut settled, mut locked, mut held_up) =
            (Vec::with_capacity(counters.len()), Vec::new(), Vec::new());
        let mut example = None;
        for (counter, outcome) in counters.iter().zip(&outcomes) {
            match &outcome.fate {
                Fate::Locked => locked.push(counter.clone()),
                Fate::HeldUp => held_up.push(counter.clone()),
                fate => {
                    if let Fate::Rejected(reason, detail) = fate {
                        example = Some((&counter.key, reason.name(), detail));
                    }
                    let column = match outcome.value {
                        Some(value) => Column::Value(value),
                        None if self.model.config.column_of(&counter.key).is_some() => {
                            Column::Missing
                        }
                        None => Column::Unknown,
                    };
                    settled.push((&counter.key, column));
                }
            }
        }
        if let Some((key, reason, detail)) = example {
            tracing::warn!(
                model, deltas = tally.rejected, %key, reason, detail,
                "moved to counter_rejects: see `counter-syncer rejects list`"
            );
        }
        turn.wait_for_redis(protocol::ack(&self.node, &self.token, &settled, self.max_batch))
            .await?;
        if !held_up.is_empty() {
            self.give_back(&held_up, HELD_UP_DELAY).await;
        }
        Ok(locked)
    }

    async fn give_back(&self, counters: &[Counter], delay: Duration) {
        protocol::nack(&self.node, &self.token, counters, delay + self.extra_delay).await;
    }
}
