//! Redis in one of its three forms, with a proxy before each node.

use super::{Cluster, Proxy, Redis, Sentinels, eventually, until};

/// The servers of a deployment.
enum Form {
    One(Vec<Redis>),
    Cluster(Cluster),
    Sentinel(Vec<Redis>, Sentinels),
}

/// A single Redis, a cluster, or a primary and a replica under Sentinel. Clients and other nodes
/// know each node by the port of its proxy, so a test can break any connection.
pub struct Deployment {
    form: Form,
    /// The proxy before each node, in the order of the nodes.
    pub proxies: Vec<Proxy>,
    /// The position of the primary that faults happen to. In a cluster, that primary has the first
    /// third of the slots.
    pub primary: usize,
    /// The position of that primary's replica. It equals `primary` if there is only one node.
    pub replica: usize,
}

impl Deployment {
    /// Starts the `topology`, which is `one`, `cluster` or `sentinel`. No node fails over by
    /// itself.
    pub fn start(topology: &str, config: &str) -> Self {
        let before = |nodes: &[Redis]| nodes.iter().map(|node| Proxy::to(node.port)).collect();
        let (form, proxies, replica): (Form, Vec<Proxy>, usize) = match topology {
            "cluster" => {
                let config = format!("{config}\ncluster-replica-no-failover yes");
                let cluster = Cluster::start(3, true, &config);
                let proxies = before(&cluster.nodes);
                (Form::Cluster(cluster), proxies, 3)
            }
            "sentinel" => {
                let nodes = vec![Redis::with(config), Redis::with(config)];
                let proxies: Vec<Proxy> = before(&nodes);
                for (node, proxy) in nodes.iter().zip(&proxies) {
                    announce(node, "replica-announce-port", proxy);
                }
                nodes[1].ok(&format!("REPLICAOF 127.0.0.1 {}", proxies[0].port));
                nodes[1].catch_up_with(&nodes[0]);
                let patient = "sentinel down-after-milliseconds main 60000";
                (Form::Sentinel(nodes, Sentinels::watch_port(proxies[0].port, patient)), proxies, 1)
            }
            _ => {
                let nodes = vec![Redis::with(&format!("{config}\nappendonly yes"))];
                let proxies = before(&nodes);
                (Form::One(nodes), proxies, 0)
            }
        };
        if let Form::Cluster(cluster) = &form {
            for (node, proxy) in cluster.nodes.iter().zip(&proxies) {
                announce(node, "cluster-announce-port", proxy);
            }
            for (node, proxy) in itertools::iproduct!(&cluster.nodes, &proxies) {
                until(|| node.run("CLUSTER NODES").contains(&format!(":{}@", proxy.port)));
            }
        }
        Self { form, proxies, primary: 0, replica }
    }

    pub fn nodes(&self) -> &[Redis] {
        match &self.form {
            Form::One(nodes) | Form::Sentinel(nodes, _) => nodes,
            Form::Cluster(cluster) => &cluster.nodes,
        }
    }

    pub fn primary(&mut self) -> &mut Redis {
        self.node(self.primary)
    }

    fn node(&mut self, at: usize) -> &mut Redis {
        match &mut self.form {
            Form::One(nodes) | Form::Sentinel(nodes, _) => &mut nodes[at],
            Form::Cluster(cluster) => &mut cluster.nodes[at],
        }
    }

    pub fn cluster(&self) -> Option<&Cluster> {
        if let Form::Cluster(cluster) = &self.form { Some(cluster) } else { None }
    }

    /// Returns the port that a client is given: a sentinel's, or that of a node to which no fault
    /// happens.
    pub fn entrance(&self) -> u16 {
        match &self.form {
            Form::One(_) => self.proxies[0].port,
            Form::Cluster(_) => self.proxies[1].port,
            Form::Sentinel(_, sentinels) => sentinels.0[0].port,
        }
    }

    pub fn url(&self) -> String {
        match &self.form {
            Form::Sentinel(_, sentinels) => format!("redis+sentinel://{}", sentinels.location()),
            _ => format!("redis://127.0.0.1:{}", self.entrance()),
        }
    }

    /// Waits until the replica has all that the primary has.
    pub fn replicate(&self) {
        if self.replica != self.primary {
            self.nodes()[self.replica].catch_up_with(&self.nodes()[self.primary]);
        }
    }

    /// Promotes the replica, or where there is none, restarts the one node. Under Sentinel, a former
    /// primary that is alive stays one.
    pub fn fail_over(&mut self, is_alive: bool) {
        match &mut self.form {
            Form::One(nodes) => nodes[0].restart(),
            Form::Cluster(cluster) => {
                cluster.promote(self.replica, if is_alive { "" } else { "FORCE" });
            }
            Form::Sentinel(nodes, sentinels) => {
                if is_alive {
                    nodes[self.primary].ok("ACL SETUSER default -slaveof -replicaof");
                }
                sentinels.fail_over_to_port(self.proxies[self.replica].port);
            }
        }
        std::mem::swap(&mut self.primary, &mut self.replica);
    }

    /// Starts a former primary that was killed, as a replica.
    pub fn revive(&mut self) {
        let follow = format!("\nreplicaof 127.0.0.1 {}\n", self.proxies[self.primary].port);
        match &mut self.form {
            Form::One(_) => {}
            Form::Cluster(cluster) => {
                cluster.nodes[self.replica].restart();
                cluster.rejoin(self.replica, self.primary);
            }
            Form::Sentinel(nodes, _) => {
                nodes[self.replica].edit_config(|config| config + &follow);
                nodes[self.replica].restart();
                eventually("up", || nodes[self.replica].info("master_link_status"));
            }
        }
    }
}

/// Makes a node give out its proxy's port as its own, also after a restart.
fn announce(node: &Redis, setting: &str, proxy: &Proxy) {
    node.ok(&format!("CONFIG SET {setting} {}", proxy.port));
    node.edit_config(|config| format!("{config}\n{setting} {}\n", proxy.port));
}
