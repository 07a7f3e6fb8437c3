//! This module lists a model's dirty counters for a recount, which compares counters with the rows
//! that they count. A recount must check every dirty counter, even one whose column matches those
//! rows. The counter's value is the column plus the pending deltas, so it may still be wrong.

use counter_client::Key;
use redis::cmd;

use crate::error::Result;
use crate::redis::{Fields, Shard};

/// A walk over those counters of one model that were dirty on a Redis node when the walk began. The
/// counter with the oldest delta comes first.
pub struct Dirty<'a> {
    shard: &'a Shard,
    model: &'a str,
    from: u64,
    end: u64,
}

impl<'a> Dirty<'a> {
    /// Starts a walk over the dirty counters whose oldest delta was made at or after `mark`. A mark
    /// is a rising number, close to Unix microseconds, by which a node orders its deltas.
    pub async fn since(shard: &'a Shard, model: &'a str, mark: u64) -> Result<Self> {
        let backlog = shard.backlog(Some(model)).await?;
        Ok(Self {
            shard,
            model,
            from: mark,
            end: if backlog.protocol.lists_counters() { backlog.mark } else { 0 },
        })
    }

    /// Returns the node's mark (the timestamp that orders its deltas) from when this walk began.
    /// This walk ends at that mark. A later walk that starts there finds the counters that have
    /// become dirty in the meantime.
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
