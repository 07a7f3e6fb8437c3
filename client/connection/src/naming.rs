//! This module decides whether to connect to a cluster's nodes by their hostnames or by their IP
//! addresses.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use redis::cmd;

use crate::link::parsed;
use crate::{Endpoint, Error, Node, lock};

const ASK_EVERY: Duration = Duration::from_secs(10);

/// The choice between connecting to a cluster's nodes by hostname and by IP address. The cluster's
/// preference is cached here, with the time at which it was fetched.
pub(crate) struct Naming {
    is_secure: bool,
    reads_config: bool,
    known: Mutex<Option<(bool, Instant)>>,
}

async fn by_config(node: &Node) -> Result<bool, Error> {
    let get = cmd("CONFIG").arg("GET").arg("cluster-preferred-endpoint-type").clone();
    let settings: HashMap<String, String> = parsed(node.call(&get).await?)?;
    Ok(settings.values().any(|value| value == "hostname"))
}

/// Returns whether the node's reply to CLUSTER SLOTS lists hostnames rather than IP addresses. It
/// does so if the cluster is configured to be reached by hostname.
async fn by_slots(node: &Node) -> Result<bool, Error> {
    let ranges = node.call(cmd("CLUSTER").arg("SLOTS")).await?;
    let mut hosts = ranges.as_sequence().unwrap_or_default().iter().filter_map(|range| {
        let primary = range.as_sequence()?.get(2)?.as_sequence()?;
        parsed::<String>(primary.first()?.clone()).ok()
    });
    Ok(hosts.any(|host| !host.is_empty() && host.parse::<IpAddr>().is_err()))
}

impl Naming {
    pub fn new(endpoint: &Endpoint) -> Self {
        let (is_secure, reads_config) = (endpoint.login.is_secure(), endpoint.reads_config);
        Self { is_secure, reads_config, known: Mutex::default() }
    }

    /// Returns whether to connect to cluster nodes by hostname rather than by IP address. With TLS
    /// the answer is always yes. Otherwise it follows the Redis setting
    /// `cluster-preferred-endpoint-type`, if the user's ACL rules allow a command that reveals it.
    pub async fn prefers_names(&self, node: &Node) -> bool {
        // TLS connections always use hostnames, because a server's certificate is more likely to be
        // valid for its hostname than for its IP address.
        if self.is_secure {
            return true;
        }
        let known = *lock(&self.known);
        if let Some((prefers, _)) = known.filter(|(_, asked)| asked.elapsed() < ASK_EVERY) {
            return prefers;
        }
        let mut answer =
            if self.reads_config { by_config(node).await } else { by_slots(node).await };
        if matches!(answer, Err(Error::Refused { .. })) {
            answer = if self.reads_config { by_slots(node).await } else { by_config(node).await };
        }
        let prefers = answer.unwrap_or(known.is_some_and(|(prefers, _)| prefers));
        *lock(&self.known) = Some((prefers, Instant::now()));
        prefers
    }
}
