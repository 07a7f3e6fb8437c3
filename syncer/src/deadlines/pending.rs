//! A model's pending deadlines, which Redis keeps in one sorted set.

use counter_connection::Sending;
use redis::{Cmd, Value, cmd};

use crate::daemon::{Model, Syncer};
use crate::error::Result;
use crate::redis::{Chunks, parsed};

/// The most deadlines in one command.
pub const PAGE: usize = 250;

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
    pub fn of(syncer: &'a Syncer, model: &Model) -> Self {
        Self { syncer, key: format!("{}{{{}}}:deadlines", syncer.config.prefix, model.config.name) }
    }

    async fn send(&self, command: &Cmd) -> Result<Value> {
        Ok(self.syncer.router.send(self.key.as_bytes(), command, Sending::Repeatable).await?)
    }

    /// Returns up to `count` deadlines that are due, after the `skip` oldest.
    pub async fn due(&self, skip: usize, count: usize) -> Result<Due> {
        let (overdue, entries) =
            parsed(self.send(cmd("COUNTER.DUE").arg((&self.key, skip, count))).await?)?;
        Ok(Due { overdue, entries })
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
