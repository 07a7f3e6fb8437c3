//! This module asks Redis which cold counters need loading, and sends it their column values.

use std::time::Duration;

use counter_client::Key;
use counter_connection::{Link, checked, without_doubt};
use counter_protocol::Answer;
use itertools::Itertools;
use redis::{Pipeline, Value, cmd};

use crate::binding::Location;
use crate::compat::Protocol;
use crate::error::Result;
use crate::redis::{Backlog, Lease, Shard, TIMEOUT, is_elsewhere, lower_limit, name_database};

const LOAD_COUNT: usize = 500;
/// How long the syncer may take to load the cold counters that it has leased. The time is short,
/// because no flush of a counter can start while the counter is being loaded.
const LOAD_LEASE: Duration = Duration::from_secs(3);

/// A client that leases cold counters from one Redis node, and queues their column values (the
/// *answers*) to send back to that node.
pub struct Loader<'a> {
    /// The loader's own connection. With `None` it uses the node's shared connection, which must
    /// never be blocked.
    link: Option<Link>,
    shard: &'a Shard,
    protocol: Protocol,
    count: usize,
    in_cluster: bool,
    /// The queued commands that give loaded values to Redis. They are sent together with the next
    /// request for counters to load, which saves a round trip.
    answers: Pipeline,
}

impl<'a> Loader<'a> {
    pub fn new(shard: &'a Shard, backlog: &Backlog, in_cluster: bool) -> Self {
        let (protocol, count) = (backlog.protocol, LOAD_COUNT.min(backlog.max_batch));
        Self { link: None, shard, protocol, count, in_cluster, answers: Pipeline::new() }
    }

    /// Gives the loader a connection of its own, so that it may block while it waits for loads.
    pub async fn on_own_link(self) -> Result<Self> {
        Ok(Self { link: Some(self.shard.open().await?), ..self })
    }

    /// Sends the queued column values to Redis, and waits up to `block` for a lease on cold
    /// counters of one of the `models`. Naming several models needs
    /// [`Protocol::loads_several_models`].
    pub async fn next(
        &mut self,
        models: &[impl AsRef<str>],
        database: &Location,
        block: Option<Duration>,
    ) -> Result<Option<Lease>> {
        let names = models.iter().map(|model| self.shard.model_name(model.as_ref())).join("\n");
        let mut load = cmd("COUNTER.LOAD");
        load.arg((if models.len() == 1 { "MODEL" } else { "MODELS" }, names));
        if self.protocol.keeps_bindings() {
            name_database(&mut load, database);
        }
        load.arg(("COUNT", self.count, "LEASE", LOAD_LEASE.as_millis() as u64));
        load.arg(block.map(|block| ("BLOCK", block.as_millis() as u64)));
        load.arg(self.protocol.packs().then_some(("REPLY", "PACKED")));
        self.answers.add_command(load);
        let mut replies = self.send(block.unwrap_or_default()).await?;
        let loads = replies.pop().unwrap_or_default();
        check_answers(replies)?;
        let lease = Lease::read(self.shard, loads);
        if let Some(limit) = lower_limit(&lease, self.count) {
            self.count = limit;
            return Ok(None);
        }
        lease
    }

    /// Sends the queued column values to Redis, without asking for more counters to load.
    pub async fn send_answers(&mut self) -> Result<()> {
        if self.answers.is_empty() {
            return Ok(());
        }
        check_answers(self.send(Duration::ZERO).await?)
    }

    async fn send(&mut self, block: Duration) -> Result<Vec<Value>> {
        let replies = match &self.link {
            Some(link) => {
                link.send_all(&self.answers, block + TIMEOUT).await.map_err(without_doubt)
            }
            None => self.shard.call_all(&self.answers).await,
        };
        self.answers.clear();
        Ok(replies?)
    }

    pub fn fill(&mut self, token: &str, key: &Key, answer: Answer) {
        self.answer(token, key, answer, None);
    }

    /// Queues an answer that gives the value to the waiting readers without caching it. If the
    /// module is too old for that, the readers get nil.
    pub fn answer_once(&mut self, token: &str, key: &Key, value: i128) {
        if self.protocol.answers_once() {
            self.answer(token, key, value.into(), Some("ONCE"));
        }
    }

    fn answer(&mut self, token: &str, key: &Key, answer: Answer, option: Option<&str>) {
        // ASKING is needed because an ASK redirect may have sent the reader here, to a slot that
        // this node is still importing.
        if self.in_cluster {
            self.answers.cmd("ASKING");
        }
        self.answers.cmd("COUNTER.FILL").arg((
            self.shard.key_name(key),
            token,
            answer.to_string(),
            option,
        ));
    }

    /// Queues a `COUNTER.NACK`, which ends the lease `token`. Clients that are waiting for a
    /// counter of the lease that got no value then get nil at once.
    pub fn finish(&mut self, token: &str) {
        self.answers.cmd("COUNTER.NACK").arg(token);
    }
}

fn check_answers(replies: Vec<Value>) -> Result<()> {
    for reply in replies.into_iter().filter(|reply| !is_elsewhere(reply)) {
        checked(reply)?;
    }
    Ok(())
}
