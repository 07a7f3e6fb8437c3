//! This module lists a model's dirty counters for a recount. A recount must check each of them:
//! even if the column equals the total of the rows that it counts, the pending deltas may make the
//! counter wrong.

use counter_client::Key;
use redis::cmd;

use crate::error::Result;
use crate::redis::{Fields, Shard};

/// A walk over the counters of a model that were dirty when it began, oldest first.
pub struct Dirty<'a> {
    shard: &'a Shard,
    model: &'a str,
    from: u64,
    end: u64,
}

impl<'a> Dirty<'a> {
    /// Starts a walk over the dirty counters whose oldest delta has a mark of at least `mark`.
    pub async fn since(shard: &'a Shard, model: &'a str, mark: u64) -> Result<Self> {
        let backlog = shard.backlog(Some(model)).await?;
        Ok(Self {
            shard,
            model,
            from: mark,
            end: if backlog.protocol.lists_counters() { backlog.mark } else { 0 },
        })
    }

    /// Returns the mark at which this walk ends. A later walk that starts from this mark finds the
    /// counters that have become dirty since.
    pub fn end(&self) -> u64 {
        self.end
    }

    pub async fn next(&mut self) -> Result<Option<Vec<Key>>> {
        if self.from >= self.end {
            return Ok(None);
        }
        let ask = ("MODEL", self.shard.model_name(self.model), "DIRTY", self.from);
        let reply = self.shard.call(cmd("COUNTER.BACKLOG").arg(ask)).await?;
        let page: Vec<(Vec<u8>, u64)> = Fields::new(reply)?.take("dirty_counters")?;
        self.from = page.last().map_or(self.end, |(_, oldest)| oldest + 1);
        page.iter().map(|(name, _)| self.shard.key(name)).collect::<Result<_>>().map(Some)
    }
}
