//! This module asks a Redis server or a sentinel for the current primaries, and for the cluster
//! slots that each primary serves.

use std::ops::RangeInclusive;

use counter_protocol::key::SLOTS;
use redis::cmd;

use crate::link::parsed;
use crate::naming::Naming;
use crate::{Address, Error, Node};

/// A primary node, and the slots that it serves.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Primary {
    pub address: Address,
    /// The slot ranges that the primary serves. A cluster primary has none if it is new or has
    /// given its slots away.
    pub slots: Vec<RangeInclusive<u16>>,
    /// Whether the cluster considers this primary to be down.
    pub failed: bool,
}

/// The primaries of a deployment, as one server has described them.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Layout {
    pub cluster: bool,
    pub primaries: Vec<Primary>,
    /// The addresses of the cluster nodes, primaries and replicas, that are not flagged as failed.
    /// The router can ask any of them the next time that it fetches the list of primaries.
    pub(crate) members: Vec<Address>,
}

impl Layout {
    pub(crate) fn single(address: Address) -> Self {
        let primary = Primary { address, slots: vec![0..=SLOTS - 1], failed: false };
        Self { cluster: false, primaries: vec![primary], members: Vec::new() }
    }

    /// Asks a sentinel for the address of the primary called `name`.
    pub(crate) async fn ask_sentinel(sentinel: &Node, name: &str) -> Result<Address, Error> {
        let reply = sentinel.call(cmd("SENTINEL").arg("GET-MASTER-ADDR-BY-NAME").arg(name)).await?;
        let unknown = || format!("sentinel {} knows no primary of that name", sentinel.address);
        let primary: Option<(String, u16)> = parsed(reply)?;
        let (host, port) = primary.ok_or_else(|| Error::InvalidUrl(unknown()))?;
        Ok(Address { host, port })
    }

    pub(crate) async fn from_server(node: &Node, naming: &Naming) -> Result<Self, Error> {
        // HELLO tells whether the server is in a cluster, and needs no ACL permission. Sending it
        // first means that the ACL user of a standalone Redis need not be allowed CLUSTER NODES.
        match node.hello().await?.mode.as_str() {
            "cluster" => {
                let nodes: String = parsed(node.call(cmd("CLUSTER").arg("NODES")).await?)?;
                let [mut layout, by_name] = [false, true]
                    .map(|names| Self::from_cluster_nodes(&nodes, &node.address, names));
                if by_name != layout && naming.prefers_names(node).await {
                    layout = by_name;
                }
                // A node that was removed from the cluster or was reset knows only itself, and so
                // reports that no primary has slots. Such a reply is rejected.
                if layout.primaries.iter().all(|primary| primary.slots.is_empty()) {
                    let reason = format!("{}: no cluster slot is assigned", node.address);
                    return Err(Error::Unavailable(reason));
                }
                Ok(layout)
            }
            "sentinel" => Err(Error::InvalidUrl(format!(
                "{} is a sentinel: write redis+sentinel://host:port/name",
                node.address
            ))),
            _ => Ok(Self::single(node.address.clone())),
        }
    }

    /// Parses a reply to CLUSTER NODES. That command is used because, unlike CLUSTER SLOTS, it also
    /// lists primaries that have no slots. Such a primary may still have deltas to flush.
    fn from_cluster_nodes(nodes: &str, asked: &Address, prefer_names: bool) -> Self {
        let mut layout = Self { cluster: true, ..Self::default() };
        for line in nodes.lines() {
            let fields: Vec<&str> = line.split(' ').collect();
            let [_, location, flags, _, _, _, _, _, slots @ ..] = fields.as_slice() else {
                continue;
            };
            let has = |flag: &str| flags.split(',').any(|f| f == flag);
            if has("handshake") {
                continue;
            }
            let Some((socket, rest)) = location.split_once('@') else { continue };
            let Some(mut address) = Address::announced(socket, asked) else { continue };
            let name = rest.split(',').nth(1).unwrap_or_default();
            if prefer_names && !name.is_empty() {
                address.host = name.to_owned();
            }
            if !has("fail") {
                layout.members.push(address.clone());
            }
            if has("master") {
                let range = |text: &&str| {
                    let (first, last) = text.split_once('-').unwrap_or((text, text));
                    Some(first.parse().ok()?..=last.parse().ok()?)
                };
                let slots = slots.iter().filter_map(range).collect();
                layout.primaries.push(Primary { address, slots, failed: has("fail") });
            }
        }
        layout.primaries.sort_by(|a, b| a.address.cmp(&b.address));
        layout.members.sort();
        layout
    }
}
