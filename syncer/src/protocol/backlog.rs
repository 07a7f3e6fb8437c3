//! What a node has pending, and what it knows of each model's database.

use itertools::Itertools;
use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use counter_client::Key;
use redis::{Value, cmd};
use serde::Serialize;

use super::{CapLevel, Fields, Shard, caps, delta_ids, parsed, unexpected};
use crate::error::{Error, Result, printable};
use crate::ownership::Binding;

/// Stuck counters that are named, per model and node.
pub const STUCK_LISTED: usize = 10;

#[derive(Debug, Clone, Copy, Default)]
pub struct ModelBacklog {
    pub dirty: u64,
    pub leased: u64,
    pub loads: u64,
    pub oldest: Option<u64>,
}

pub struct Backlog {
    /// Every delta that the node has now is at or below this stamp, which counts microseconds.
    pub mark: u64,
    pub primary: bool,
    pub max_batch: usize,
    /// The version of the commands for syncers. It is 1 for version 0.1.0 of the module.
    protocol: u32,
    /// The node's replication id, and that of the primary which it followed before its promotion.
    /// These and the caps come only with the backlog of all models, and not up to version 0.2.0.
    pub history: Option<String>,
    pub inherited_history: Option<String>,
    pub caps: Vec<CapLevel>,
    pub models: BTreeMap<String, ModelBacklog>,
    pub bindings: BTreeMap<String, Binding>,
    /// Models that this syncer can never serve, each with the address of its database, if it has
    /// one.
    pub other_prefixes: BTreeMap<String, (ModelBacklog, Option<String>)>,
}

impl Backlog {
    /// Whether the module is newer than version 0.1.0, which takes none of the options that concern
    /// stuck counters, dirty counters, databases and packing.
    pub fn is_current(&self) -> bool {
        self.protocol >= 2
    }

    /// Whether one LOAD can wait for several models.
    pub fn loads_several_models(&self) -> bool {
        self.protocol >= 3
    }

    pub fn has_up_to(&self, model: &str, mark: u64) -> bool {
        self.models.get(model).and_then(|model| model.oldest).is_some_and(|oldest| oldest <= mark)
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

pub async fn backlog(shard: &Shard, model: Option<&str>) -> Result<Backlog> {
    let model = model.map(|name| ("MODEL", shard.model_name(name)));
    let mut fields = Fields::new(shard.call(cmd("COUNTER.BACKLOG").arg(model)).await?)?;
    let mut backlog = Backlog {
        mark: fields.take("mark")?,
        primary: fields.take("primary")?,
        max_batch: fields.take("max_batch")?,
        protocol: fields.0.remove("protocol").map_or(Ok(1), parsed)?,
        history: parsed(fields.0.remove("history").unwrap_or_default())?,
        inherited_history: parsed(fields.0.remove("inherited_history").unwrap_or_default())?,
        caps: caps::levels(fields.0.remove("caps").unwrap_or_default())?,
        models: BTreeMap::new(),
        bindings: BTreeMap::new(),
        other_prefixes: BTreeMap::new(),
    };
    let mut bindings: HashMap<String, Value> =
        parsed(fields.0.remove("bindings").unwrap_or_default())?;
    for (name, reply) in fields.take::<HashMap<String, Value>>("models")? {
        let mut f = Fields::new(reply)?;
        let pending = ModelBacklog {
            dirty: f.take("dirty")?,
            leased: f.take("leased")?,
            loads: f.take("loads")?,
            oldest: f.take("oldest")?,
        };
        if let Some(model) = shard.model(&name) {
            backlog.models.insert(model.to_owned(), pending);
        } else {
            let owner = bindings.remove(&name).map(binding).transpose()?;
            backlog.other_prefixes.insert(name, (pending, owner.map(|owner| owner.address)));
        }
    }
    for (name, reply) in bindings {
        if let Some(model) = shard.model(&name) {
            backlog.bindings.insert(model.to_owned(), binding(reply)?);
        }
    }
    Ok(backlog)
}

/// A walk over the counters of a model that were dirty when it began, oldest first.
pub struct Dirty<'a> {
    shard: &'a Shard,
    model: &'a str,
    from: u64,
    end: u64,
}

impl<'a> Dirty<'a> {
    /// Those whose oldest delta is at or above the mark. A module of version 0.1.0 lists none.
    pub async fn since(shard: &'a Shard, model: &'a str, mark: u64) -> Result<Self> {
        let backlog = backlog(shard, Some(model)).await?;
        Ok(Self {
            shard,
            model,
            from: mark,
            end: if backlog.is_current() { backlog.mark } else { 0 },
        })
    }

    /// The mark for a later walk.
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

#[derive(Default)]
pub struct Stuck {
    pub count: u64,
    /// Those in trouble the longest, including some that are too recent to count.
    pub counters: Vec<StuckCounter>,
}

#[derive(Serialize)]
pub struct StuckCounter {
    pub node: String,
    /// Escaped.
    pub key: String,
    /// `None` if it exceeds 64 bits.
    pub amount: Option<i64>,
    /// Of its oldest delta.
    pub age_ms: u64,
    pub cause: String,
    #[serde(skip)]
    pub lasting: bool,
}

/// By model. A model that has none may be left out.
pub async fn stuck(node: &Shard, backlog: &Backlog) -> Result<BTreeMap<String, Stuck>> {
    if !backlog.is_current() || backlog.models.values().all(|model| model.dirty == 0) {
        return Ok(BTreeMap::new());
    }
    let mut fields =
        Fields::new(node.call(cmd("COUNTER.BACKLOG").arg(("STUCK", STUCK_LISTED))).await?)?;
    let mark: u64 = fields.take("mark")?;
    let counter = |reply: Value| {
        let mut f = Fields::new(reply)?;
        let mut text = |name: &str| {
            let bytes: Option<Vec<u8>> = f.take(name)?;
            Ok::<_, Error>(bytes.map(|bytes| printable(&String::from_utf8_lossy(&bytes))))
        };
        let lease = text("holder")?.map(|holder| format!("in the lease of {holder}"));
        Ok(StuckCounter {
            cause: text("cause")?.into_iter().chain(lease).join("; now "),
            node: node.address.to_string(),
            key: f.take::<Vec<u8>>("key")?.escape_ascii().to_string(),
            amount: f.take("pending")?,
            age_ms: mark.saturating_sub(f.take("oldest")?) / 1000,
            lasting: f.take("lasting")?,
        })
    };
    let mut models = BTreeMap::new();
    for (name, reply) in fields.take::<HashMap<String, Value>>("models")? {
        let Some(model) = node.model(&name) else { continue };
        let mut f = Fields::new(reply)?;
        let counters = f.take::<Vec<Value>>("stuck_counters")?.into_iter().map(counter);
        let counters = counters.collect::<Result<_>>()?;
        models.insert(model.to_owned(), Stuck { count: f.take("stuck")?, counters });
    }
    Ok(models)
}
