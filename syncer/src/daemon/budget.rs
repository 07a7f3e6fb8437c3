//! How a syncer's database connections are divided, so that no kind of work can starve another.

use std::collections::HashMap;
use std::pin::pin;
use std::time::{Duration, Instant};

use counter_connection::Address;
use parking_lot::Mutex;

use crate::db::{Quota, Session};

const LOADS: usize = 4;
const SLOW_LANE: usize = 3;
const CHORES: usize = 2;
/// One connection each for the review, for retrying rejects, and for interrupting a statement.
const OUTSIDE_QUOTAS: usize = 3;

/// How long a session is kept while a node does not answer.
const WAIT_FOR_REDIS: Duration = Duration::from_millis(250);
/// The same for a node that was slow lately, as each of its many models would wait that long in turn.
const WAIT_FOR_SLOW_REDIS: Duration = Duration::from_millis(5);
const SLOWNESS_REMEMBERED: Duration = Duration::from_secs(15);

/// The quotas that all models and nodes share.
pub struct Budget {
    pub flushes: Quota,
    pub loads: Quota,
    pub slow_lane: Quota,
    /// Deadline sweeps, and counting the rejects.
    pub chores: Quota,
    /// When each node was last slow to answer.
    slow_nodes: Mutex<HashMap<Address, Instant>>,
}

impl Budget {
    pub fn new(workers: usize) -> Self {
        Self {
            flushes: Quota::new(workers),
            loads: Quota::new(LOADS),
            slow_lane: Quota::new(SLOW_LANE),
            chores: Quota::new(CHORES),
            slow_nodes: Mutex::default(),
        }
    }

    /// The most database connections that a syncer with so many workers ever has.
    pub fn connections(workers: usize) -> usize {
        workers + LOADS + SLOW_LANE + CHORES + OUTSIDE_QUOTAS
    }

    /// Waits for a call to a node. If that is slow, the session steps aside, so that a dead or paused
    /// node holds up no other.
    pub async fn wait_for_redis<F: Future>(
        &self,
        node: &Address,
        session: &mut Session,
        call: F,
    ) -> F::Output {
        let is_recent = |time: &Instant| time.elapsed() < SLOWNESS_REMEMBERED;
        let was_slow = self.slow_nodes.lock().get(node).is_some_and(is_recent);
        let (mut call, sent) = (pin!(call), Instant::now());
        let patience = if was_slow { WAIT_FOR_SLOW_REDIS } else { WAIT_FOR_REDIS };
        if let Ok(output) = tokio::time::timeout(patience, &mut call).await {
            return output;
        }
        session.step_aside();
        let slow_from = (sent + WAIT_FOR_REDIS).into();
        if let Ok(output) = tokio::time::timeout_at(slow_from, &mut call).await {
            return output;
        }
        {
            let mut slow_nodes = self.slow_nodes.lock();
            slow_nodes.retain(|_, time| is_recent(time));
            slow_nodes.insert(node.clone(), Instant::now());
        }
        call.await
    }
}
