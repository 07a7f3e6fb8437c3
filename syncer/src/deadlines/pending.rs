//! This module reads and changes a model's pending deadlines, which Redis keeps in one sorted set.

use counter_connection::Sending;
use redis::{Cmd, Value, cmd};

use super::LAST_SECOND;
use crate::daemon::Syncer;
use crate::error::Result;
use crate::redis::{Chunks, parsed};

/// The maximum number of deadlines that one Redis command lists or removes.
pub const PAGE: usize = 250;
const DAY: i64 = 86_400;

/// A row's id, and the Unix second at which Redis says to look at the row.
pub type Entry = (Vec<u8>, i64);

/// One page of the deadlines whose time has come.
pub struct Due {
    /// How many deadlines are due in all, on this page or not.
    pub overdue: u64,
    /// The page that was asked for, oldest first.
    pub entries: Vec<Entry>,
}

impl Due {
    pub fn lag_seconds(&self) -> i64 {
        self.entries
            .first()
            .map_or(0, |(_, second)| (jiff::Timestamp::now().as_second() - second).max(0))
    }
}

/// The sorted set of one model's deadlines.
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

    /// Returns up to `count` deadlines that are due, after the `skip` oldest.
    pub async fn due(&self, skip: usize, count: usize) -> Result<Due> {
        self.list(skip, count, None).await
    }

    /// Returns up to `count` deadlines, after the `skip` oldest. Without `from`, only those that
    /// are due are listed. With `from`, a Unix second, those of that day and later are listed, due
    /// or not.
    async fn list(&self, skip: usize, count: usize, from: Option<i64>) -> Result<Due> {
        let mut due = cmd("COUNTER.DUE");
        due.arg((&self.key, skip, count)).arg(from.map(|second| ("FROM", second)));
        let (overdue, entries) = parsed(self.send(&due).await?)?;
        Ok(Due { overdue, entries })
    }

    /// Counts all deadlines, due or not. One `COUNTER.DUE` looks at a limited number of days, so
    /// the command is repeated, each time from the day after the last deadline that it counted.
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

    /// Removes all deadlines, due or not, and returns how many it removed. It stops once it has
    /// removed `expected` or more, so that it ends even if the application keeps adding deadlines.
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

    /// Gives a row another deadline, at this Unix second.
    pub async fn add(&self, id: &[u8], second: i64) -> Result<()> {
        self.send(cmd("COUNTER.DEADLINE").arg((&self.key, id, second))).await.map(drop)
    }

    /// Removes deadlines that have been swept.
    pub async fn remove(&self, entries: &[&Entry]) -> Result<()> {
        let mut chunks = Chunks::new(entries, PAGE);
        while let Some(entries) = chunks.next() {
            chunks.note(self.send(cmd("COUNTER.SWEPT").arg(&self.key).arg(entries)).await)?;
        }
        Ok(())
    }
}
