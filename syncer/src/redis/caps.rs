//! A *cap* is a configured limit at which the Redis module refuses commands. This file reads how
//! close a node is to each of its caps.

use std::collections::BTreeMap;

use redis::Value;
use serde::Serialize;

use super::{Fields, parsed};
use crate::error::{Result, printable};

/// The `status` and `check` commands warn once this fraction of one of the module's configured
/// limits is in use. The Prometheus alert that comes with the project has the same threshold.
const NEARLY_FULL: f64 = 0.8;

/// How close one node is to one *cap*: a configured limit at which the module refuses commands.
#[derive(Debug, Clone, Serialize)]
pub struct CapLevel {
    pub cap: String,
    pub used: u64,
    pub limit: u64,
    /// How many commands the node has refused because of this limit, since it loaded its data set.
    pub refusals: u64,
}

impl CapLevel {
    pub fn share(&self) -> f64 {
        self.used as f64 / self.limit.max(1) as f64
    }

    /// Returns a warning for the operator if the node has nearly reached this configured limit, or
    /// has refused a command because of it.
    pub fn warning(&self) -> Option<String> {
        let Self { cap, used, limit, refusals } = self;
        (self.share() >= NEARLY_FULL || *refusals > 0).then(|| {
            format!("the cap {cap} is at {used} of {limit}, and has refused {refusals} times")
        })
    }
}

/// Parses the field `caps` of a `COUNTER.BACKLOG` reply, which tells how much of each configured
/// limit is in use. Modules up to version 0.2.0 do not send that field.
pub fn levels(reply: Value) -> Result<Vec<CapLevel>> {
    let level = |(cap, reply): (String, Value)| {
        let mut fields = Fields::new(reply)?;
        Ok(CapLevel {
            cap: printable(&cap),
            used: fields.take("used")?,
            limit: fields.take("limit")?,
            refusals: fields.take("refusals")?,
        })
    };
    parsed::<BTreeMap<String, Value>>(reply)?.into_iter().map(level).collect()
}
