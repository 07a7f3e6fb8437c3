//! Reading how full the module's caps are. A *cap* is a configured limit at which the module
//! refuses commands.

use std::collections::BTreeMap;

use redis::Value;
use serde::Serialize;

use super::{Fields, parsed};
use crate::error::{Result, printable};

/// The share of a cap from which `status` and `check` warn. The shipped alert has the same
/// threshold.
const NEARLY_FULL: f64 = 0.8;

/// How much of one cap is in use on one node.
#[derive(Debug, Clone, Serialize)]
pub struct CapLevel {
    pub cap: String,
    pub used: u64,
    pub limit: u64,
    /// How many commands the cap has refused since the node loaded its data set.
    pub refusals: u64,
}

impl CapLevel {
    pub fn share(&self) -> f64 {
        self.used as f64 / self.limit.max(1) as f64
    }

    /// Returns a warning for the operator, if the cap is nearly full or has refused anything.
    pub fn warning(&self) -> Option<String> {
        let Self { cap, used, limit, refusals } = self;
        (self.share() >= NEARLY_FULL || *refusals > 0).then(|| {
            format!("the cap {cap} is at {used} of {limit}, and has refused {refusals} times")
        })
    }
}

/// Reads the field `caps` of BACKLOG. Modules up to version 0.2.0 have none.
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
