//! This module sends `COUNTER.BACKLOG` to a Redis node, and parses the reply. The reply says what
//! work each model has pending on the node, and which database each model belongs to.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use counter_protocol::Binding;
use redis::{Value, cmd};

use super::reply::delta_ids;
use super::{CapLevel, Fields, Shard, caps, unexpected};
use crate::compat::Protocol;
use crate::error::Result;

/// The work that one model has pending on one Redis node: its dirty counters and its loads.
#[derive(Debug, Clone, Copy, Default)]
pub struct ModelBacklog {
    pub dirty: u64,
    pub leased: u64,
    pub loads: u64,
    pub oldest: Option<u64>,
}

/// A Redis node's reply to `COUNTER.BACKLOG`, which reports the work that is pending on that node.
pub struct Backlog {
    /// The node's current mark. A mark is a rising number, close to Unix microseconds, with which
    /// the node stamps each delta. No delta that the node has now has a higher mark than this.
    pub mark: u64,
    pub primary: bool,
    pub max_batch: usize,
    pub protocol: Protocol,
    /// The node's Redis replication id. If the node is a promoted replica, `inherited_history` is
    /// the replication id of its former primary. These two fields and `caps` are filled only if the
    /// request named no model, and only by modules newer than 0.2.0.
    pub history: Option<String>,
    pub inherited_history: Option<String>,
    pub caps: Vec<CapLevel>,
    pub models: BTreeMap<String, ModelBacklog>,
    pub bindings: BTreeMap<String, Binding>,
    /// The models whose keys have another prefix than this syncer's, so that it can never serve
    /// them. Each comes with its pending work, and with its binding (the node's record of the
    /// database that the model belongs to) if it has one.
    pub other_prefixes: BTreeMap<String, (ModelBacklog, Option<Binding>)>,
}

impl Backlog {
    /// Returns how many counters are dirty on the node, over all models that use this syncer's key
    /// prefix.
    pub fn dirty(&self) -> u64 {
        self.models.values().map(|model| model.dirty).sum()
    }

    /// Returns the work that one model has pending on the node.
    pub fn of(&self, model: &str) -> ModelBacklog {
        self.models.get(model).copied().unwrap_or_default()
    }

    /// Returns whether the model still has a delta that was made at or before `mark`. A mark is the
    /// timestamp by which a node orders its deltas.
    pub fn has_up_to(&self, model: &str, mark: u64) -> bool {
        self.of(model).oldest.is_some_and(|oldest| oldest <= mark)
    }

    pub fn age(&self, model: &ModelBacklog) -> Duration {
        Duration::from_micros(model.oldest.map_or(0, |oldest| self.mark.saturating_sub(oldest)))
    }
}

fn binding(reply: Value) -> Result<Binding> {
    let mut f = Fields::new(reply)?;
    Ok(Binding {
        database: u64::from_str_radix(&f.take::<String>("database")?, 16).map_err(unexpected)?,
        address: f.take("address")?,
        flushed_at: f.take("flushed_at")?,
        lost_at: f.take("lost_at")?,
        witnesses: delta_ids(f.take("witnesses")?)?,
        columns: f.take("columns")?,
    })
}

impl Shard {
    /// Asks the Redis node what work it has pending for one model, or for all models if `model` is
    /// `None`.
    pub async fn backlog(&self, model: Option<&str>) -> Result<Backlog> {
        let model = model.map(|name| ("MODEL", self.model_name(name)));
        let mut fields = Fields::new(self.call(cmd("COUNTER.BACKLOG").arg(model)).await?)?;
        let mut backlog = Backlog {
            mark: fields.take("mark")?,
            primary: fields.take("primary")?,
            max_batch: fields.take("max_batch")?,
            protocol: Protocol::new(fields.take_optional("protocol")?),
            history: fields.take_optional("history")?,
            inherited_history: fields.take_optional("inherited_history")?,
            caps: caps::levels(fields.take_optional("caps")?)?,
            models: BTreeMap::new(),
            bindings: BTreeMap::new(),
            other_prefixes: BTreeMap::new(),
        };
        let mut bindings: HashMap<String, Value> = fields.take_optional("bindings")?;
        for (name, reply) in fields.take::<HashMap<String, Value>>("models")? {
            let mut f = Fields::new(reply)?;
            let pending = ModelBacklog {
                dirty: f.take("dirty")?,
                leased: f.take("leased")?,
                loads: f.take("loads")?,
                oldest: f.take("oldest")?,
            };
            if let Some(model) = self.model(&name) {
                backlog.models.insert(model.to_owned(), pending);
            } else {
                let bound = bindings.remove(&name).map(binding).transpose()?;
                backlog.other_prefixes.insert(name, (pending, bound));
            }
        }
        for (name, reply) in bindings {
            if let Some(model) = self.model(&name) {
                backlog.bindings.insert(model.to_owned(), binding(reply)?);
            } else {
                backlog
                    .other_prefixes
                    .insert(name, (ModelBacklog::default(), Some(binding(reply)?)));
            }
        }
        Ok(backlog)
    }
}
