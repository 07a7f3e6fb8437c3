//! This module reads and changes a model's pending deadlines, which are the times at which its rows
//! are to expire. Redis keeps them in sorted sets, one for each day.

use counter_connection::Sending;
use counter_protocol::deadline::{DAY, LAST_SECOND};
use redis::{Cmd, Value, cmd};

use crate::daemon::Syncer;
use crate::error::Result;
use crate::redis::{Chunks, parsed};

/// The maximum number of deadlines that one Redis command lists or removes.
pub const PAGE: usize = 250;

/// One deadline as Redis stores it: a row's id, and the time in Unix seconds at which the syncer
/// should check whether the row must expire.
pub type Entry = (Vec<u8>, i64);

/// One page of the list of deadlines that have passed, as the Redis command `COUNTER.DUE` returns
/// it.
pub struct Due {
    /// The total number of deadlines that have passed, including those that are not in `entries`.
    pub overdue: u64,
    /// The deadlines on the requested page of the list, oldest first.
    pub entries: Vec<Entry>,
}

impl Due {
    pub fn lag_seconds(&self) -> i64 {
        self.entries
            .first()
            .map_or(0, |(_, second)| (jiff::Timestamp::now().as_second() - second).max(0))
    }
}

/// A handle on one model's deadlines in Redis. A deadline is the time at which a row is to expire.
pub struct Pending<'a> {
    syncer: &'a Syncer,
    key: String,
}

impl<'a> Pending<'a> {
    pub fn of(syncer: &'a Syncer, model: &str) -> Self {
        Self { syncer, key: format!("{}{{{model}}}:deadlines", syncer.config.prefix) }
    }

    async fn send(&self, command: &Cmd) -> Result<Value> {
        Ok(self.syncer.router.send(self.key.as_bytes(), command, Sending::Repeatable).await?)
    }

    /// Returns one page of the deadlines that have passed, oldest first. `skip` is the number of
    /// deadlines to leave out at the start, and `count` is the most to return.
    pub async fn due(&self, skip: usize, count: usize) -> Result<Due> {
        self.list(skip, count, None).await
    }

    /// Returns one page of deadlines, oldest first. `skip` is the number of deadlines to leave out
    /// at the start, and `count` is the most to return. If `from` is `None`, only deadlines that
    /// have passed are listed. Otherwise `from` is a time in Unix seconds, and the list has all
    /// deadlines from the start of that day on, including future ones.
    async fn list(&self, skip: usize, count: usize, from: Option<i64>) -> Result<Due> {
        let mut due = cmd("COUNTER.DUE");
        due.arg((&self.key, skip, count)).arg(from.map(|second| ("FROM", second)));
        let (overdue, entries) = parsed(self.send(&due).await?)?;
        Ok(Due { overdue, entries })
    }

    /// Counts all of the model's deadlines, past and future. One `COUNTER.DUE` command counts only
    /// a limited number of days. So this repeats the command, and each repeat starts on the day
    /// after the last deadline counted so far.
    pub async fn count_all(&self) -> Result<u64> {
        let (mut all, mut from) = (0, 0);
        while from <= LAST_SECOND {
            let covered = self.list(0, 1, Some(from)).await?.overdue;
            let last = self.list(covered.saturating_sub(1) as usize, 1, Some(from)).await?;
            let Some((_, second)) = last.entries.first() else { break };
            (all, from) = (all + covered, (second / DAY + 1) * DAY);
        }
        Ok(all)
    }

    /// Removes all of the model's deadlines, past and future, and returns how many it removed.
    /// `expected` is the number of deadlines that the caller expects. The removal stops once it has
    /// reached that number, so that it ends even if the application keeps adding deadlines.
    pub async fn remove_all(&self, expected: u64) -> Result<u64> {
        let mut removed = 0;
        while removed < expected {
            let page = self.list(0, PAGE, Some(0)).await?.entries;
            if page.is_empty() {
                break;
            }
            self.remove(&Vec::from_iter(&page)).await?;
            removed += page.len() as u64;
        }
        Ok(removed)
    }

    /// Adds a deadline in Redis for the row with this `id`. `second` is its time, in Unix seconds.
    pub async fn add(&self, id: &[u8], second: i64) -> Result<()> {
        self.send(cmd("COUNTER.DEADLINE").arg((&self.key, id, second))).await.map(drop)
    }

    /// Removes these deadlines from Redis, once the syncer has finished with them.
    pub async fn remove(&self, entries: &[&Entry]) -> Result<()> {
        let mut chunks = Chunks::new(entries, PAGE);
        while let Some(entries) = chunks.next() {
            chunks.note(self.send(cmd("COUNTER.SWEPT").arg(&self.key).arg(entries)).await)?;
        }
        Ok(())
    }
}
