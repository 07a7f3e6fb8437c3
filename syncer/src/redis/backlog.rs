//! This module reads `COUNTER.BACKLOG`, in which a Redis node reports what each model has pending,
//! and which database each is bound to.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use counter_protocol::Binding;
use redis::{Value, cmd};

use super::reply::delta_ids;
use super::{CapLevel, Fields, Shard, caps, unexpected};
use crate::compat::Protocol;
use crate::error::Result;

/// What one model has pending on a node.
#[derive(Debug, Clone, Copy, Default)]
pub struct ModelBacklog {
    pub dirty: u64,
    pub leased: u64,
    pub loads: u64,
    pub oldest: Option<u64>,
}

/// A node's reply to `COUNTER.BACKLOG`.
pub struct Backlog {
    /// The node's current mark, a rising number close to Unix microseconds. Every delta that the
    /// node has now is at or below this mark.
    pub mark: u64,
    pub primary: bool,
    pub max_batch: usize,
    pub protocol: Protocol,
    /// The node's replication id. `inherited_history` is that of the primary which the node
    /// followed before its promotion. Both fields, and `caps`, are filled only in the backlog of
    /// all models, and only by modules newer than 0.2.0.
    pub history: Option<String>,
    pub inherited_history: Option<String>,
    pub caps: Vec<CapLevel>,
    pub models: BTreeMap<String, ModelBacklog>,
    pub bindings: BTreeMap<String, Binding>,
    /// The models under other key prefixes, which this syncer can never serve. Each has its
    /// backlog, and its binding if it has one.
    pub other_prefixes: BTreeMap<String, (ModelBacklog, Option<Binding>)>,
}

impl Backlog {
    /// Returns how many counters are dirty, in all models of this syncer's prefix.
    pub fn dirty(&self) -> u64 {
        self.models.values().map(|model| model.dirty).sum()
    }

    /// Returns what one model has pending.
    pub fn of(&self, model: &str) -> ModelBacklog {
        self.models.get(model).copied().unwrap_or_default()
    }

    /// Whether the model has a delta at or below the mark.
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
    /// Asks the node what it has pending, for one model or for all.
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
