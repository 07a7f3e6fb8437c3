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
/// How long the syncer may take to load the cold counters that Redis has handed to it. The time is
/// short, because no flush of a counter can start while the counter is being loaded.
const LOAD_LEASE: Duration = Duration::from_secs(3);

/// A client that asks one Redis node which cold counters need loading. It also queues their column
/// values (the *answers*) to send back to that node.
pub struct Loader<'a> {
    /// The loader's own connection to Redis. With `None`, the loader uses the connection that the
    /// whole syncer shares for this node, and so must send no blocking command.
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

    /// Gives the loader a Redis connection of its own, so that it may send a command that blocks
    /// until there are counters to load.
    pub async fn on_own_link(self) -> Result<Self> {
        Ok(Self { link: Some(self.shard.open().await?), ..self })
    }

    /// Sends the queued column values to Redis, and asks for a lease: a batch of cold counters that
    /// Redis reserves for this syncer to load. They all belong to one of the models in `models`.
    /// `block` is the longest time to wait for a lease. Several models may be named only if the
    /// Redis module is new enough, which [`Protocol::loads_several_models`] tells.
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

    /// Queues a command that gives `value` to the clients that are waiting to read the counter,
    /// without caching the value in Redis. If the Redis module is too old for that, nothing is
    /// queued, and those clients get nil.
    pub fn answer_once(&mut self, token: &str, key: &Key, value: i128) {
        if self.protocol.answers_once() {
            self.answer(token, key, value.into(), Some("ONCE"));
        }
    }

    fn answer(&mut self, token: &str, key: &Key, answer: Answer, option: Option<&str>) {
        // In a cluster, an ASK redirect may have sent the client that reads this counter to a node
        // that is still importing the key's slot. That node accepts the loaded value only after
        // `ASKING`.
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

    /// Queues a `COUNTER.NACK`, which tells Redis that the load of a batch of counters is over.
    /// `token` identifies the batch. If a counter of the batch got no value, the clients that are
    /// waiting for it then get nil at once.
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
