//! Leasing loads, and answering them.

use std::time::Duration;

use counter_client::Key;
use redis::{Pipeline, cmd};

use super::lease::{Lease, lease, name_model, push_column};
use super::{Column, Shard, TIMEOUT, backlog, is_elsewhere};
use crate::connection::{Link, checked, without_doubt};
use crate::error::Result;
use crate::ownership::Location;

const LOAD_COUNT: usize = 500;
/// Short, because no flush of a counter can start during its load.
const LOAD_LEASE: Duration = Duration::from_secs(3);

/// A connection that waits for one model's loads.
pub struct Loader<'a> {
    link: Link,
    shard: &'a Shard,
    model: &'a str,
    is_current: bool,
    count: usize,
    in_cluster: bool,
    /// Answers that go out with the next request, which saves a round trip per load.
    answers: Pipeline,
}

impl<'a> Loader<'a> {
    pub async fn open(shard: &'a Shard, model: &'a str, in_cluster: bool) -> Result<Self> {
        let backlog = backlog(shard, Some(model)).await?;
        let (is_current, count) = (backlog.is_current(), LOAD_COUNT.min(backlog.max_batch));
        let (link, answers) = (shard.open().await?, Pipeline::new());
        Ok(Self { link, shard, model, is_current, count, in_cluster, answers })
    }

    /// Sends the answers, and waits up to `block` for more loads.
    pub async fn next(&mut self, database: &Location, block: Duration) -> Result<Option<Lease>> {
        let mut load = cmd("COUNTER.LOAD");
        name_model(&mut load, self.shard, self.model, self.is_current.then_some(database));
        load.arg(("COUNT", self.count, "LEASE", LOAD_LEASE.as_millis() as u64));
        load.arg(("BLOCK", block.as_millis() as u64));
        load.arg(self.is_current.then_some(("REPLY", "PACKED")));
        self.answers.add_command(load);
        let mut replies =
            self.link.send_all(&self.answers, block + TIMEOUT).await.map_err(without_doubt)?;
        self.answers.clear();
        let loads = replies.pop().unwrap_or_default();
        for reply in replies.into_iter().filter(|reply| !is_elsewhere(reply)) {
            checked(reply)?;
        }
        lease(self.shard, loads)
    }

    pub fn fill(&mut self, token: &str, key: &Key, column: Column) {
        self.answer(token, key, column, None);
    }

    /// Gives a value to the readers that are waiting, and has none cached. Version 0.1.0 of the
    /// module cannot do that, so there they get nil.
    pub fn answer_once(&mut self, token: &str, key: &Key, value: i128) {
        if self.is_current {
            self.answer(token, key, Column::Value(value), Some("ONCE"));
        }
    }

    fn answer(&mut self, token: &str, key: &Key, column: Column, option: Option<&str>) {
        // The reader may have come here by ASK, to a slot that this node is still importing.
        if self.in_cluster {
            self.answers.cmd("ASKING");
        }
        let mut fill = cmd("COUNTER.FILL");
        push_column(fill.arg(self.shard.key_name(key)).arg(token), column);
        fill.arg(option);
        self.answers.add_command(fill);
    }

    /// Gives back what was not filled, so that its readers get nil at once.
    pub fn finish(&mut self, token: &str) {
        self.answers.cmd("COUNTER.NACK").arg(token);
    }

    /// Gives back a lease now, and asks for no more. If this fails, the lease lapses.
    pub async fn abandon(self, token: &str) {
        let _ = self.link.send(cmd("COUNTER.NACK").arg(token), TIMEOUT).await;
    }
}
