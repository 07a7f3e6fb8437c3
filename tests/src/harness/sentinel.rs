//! Private sentinels, and the planned failovers that they make.

use itertools::Itertools;

use super::{Redis, eventually, free_port, until};

/// Three sentinels that watch a primary, under the name `main`, and its one replica.
pub struct Sentinels(pub Vec<Redis>);

fn port_named_by(sentinel: &Redis) -> u16 {
    let address = sentinel.run("SENTINEL GET-MASTER-ADDR-BY-NAME main");
    address.trim_end_matches(']').rsplit(' ').next().unwrap().parse().unwrap()
}

impl Sentinels {
    pub fn watch(primary: &Redis, config: &str) -> Self {
        Self::watch_port(primary.port, config)
    }

    pub fn watch_port(port: u16, config: &str) -> Self {
        let config = format!(
            "sentinel monitor main 127.0.0.1 {port} 2\nsentinel down-after-milliseconds main 1000\n\
             sentinel failover-timeout main 3000\n{config}"
        );
        let sentinels =
            Self((0..3).map(|_| Redis::bare(&Redis::program(), free_port(), &config)).collect());
        for sentinel in &sentinels.0 {
            until(|| sentinel.info("master0").ends_with("slaves=1,sentinels=3"));
        }
        sentinels
    }

    /// Returns the port of the node that the first sentinel names as the primary.
    pub fn primary(&self) -> u16 {
        port_named_by(&self.0[0])
    }

    /// Asks for a planned failover, and does not wait for it.
    pub fn request_failover(&self) {
        eventually("OK", || self.0[0].run("SENTINEL FAILOVER main"));
    }

    /// Makes a planned failover, and waits until every sentinel names the replica.
    pub fn fail_over_to(&self, replica: &Redis) {
        self.fail_over_to_port(replica.port);
    }

    pub fn fail_over_to_port(&self, port: u16) {
        self.request_failover();
        self.0.iter().for_each(|sentinel| eventually(port, || port_named_by(sentinel)));
    }

    /// Returns the sentinels' addresses and the primary's name, as a `redis+sentinel://` URL has
    /// them.
    pub fn location(&self) -> String {
        format!(
            "{}/main",
            self.0.iter().map(|sentinel| format!("127.0.0.1:{}", sentinel.port)).join(",")
        )
    }
}
