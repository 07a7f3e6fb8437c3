use itertools::Itertools;

use super::{Redis, free_port, until};

/// Three sentinels that watch a primary, under the name `main`, and its one replica.
pub struct Sentinels(pub Vec<Redis>);

impl Sentinels {
    pub fn watch(primary: &Redis, config: &str) -> Self {
        let config = format!(
            "sentinel monitor main 127.0.0.1 {} 2\nsentinel down-after-milliseconds main 1000\n\
             sentinel failover-timeout main 3000\n{config}",
            primary.port
        );
        let sentinels =
            Self((0..3).map(|_| Redis::bare(&Redis::program(), free_port(), &config)).collect());
        for sentinel in &sentinels.0 {
            until(|| sentinel.info("master0").ends_with("slaves=1,sentinels=3"));
        }
        sentinels
    }

    /// The hosts and the name, for a URL.
    pub fn location(&self) -> String {
        format!(
            "{}/main",
            self.0.iter().map(|sentinel| format!("127.0.0.1:{}", sentinel.port)).join(",")
        )
    }
}
