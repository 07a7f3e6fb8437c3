//! This module divides a syncer's database connections among the kinds of work, so that no kind can
//! starve another.

use std::collections::HashMap;
use std::pin::pin;
use std::time::{Duration, Instant};

use counter_connection::Address;
use parking_lot::Mutex;

use crate::db::{Quota, Session};

const LOADS: usize = 4;
const SLOW_LANE: usize = 3;
const CHORES: usize = 2;
/// The number of database connections that the syncer needs in addition to the quotas above. One
/// checks that the models are counted in the right database, one retries rejects, and one
/// interrupts a statement that is running on another connection.
const OUTSIDE_QUOTAS: usize = 3;

/// How long a task keeps its database connection while it waits for a reply from a Redis node.
/// After that time, the task releases the connection for other work to use.
const WAIT_FOR_REDIS: Duration = Duration::from_millis(250);
/// How long a task keeps its database connection while it waits for a Redis node that was slow
/// recently. This is much shorter than `WAIT_FOR_REDIS` because each model has its own tasks on the
/// node. With many models, those tasks would take turns holding the connections idle, and other
/// work would have to wait.
const WAIT_FOR_SLOW_REDIS: Duration = Duration::from_millis(5);
const SLOWNESS_REMEMBERED: Duration = Duration::from_secs(15);

/// The quotas of database connections, one per kind of work, that all models and nodes share.
pub struct Budget {
    pub flushes: Quota,
    pub loads: Quota,
    pub slow_lane: Quota,
    /// The connections for two background jobs: updating the rows whose expiry time (deadline) has
    /// come, and counting the rows of the rejects table.
    pub chores: Quota,
    /// The time at which each Redis node was last slow to answer.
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

    /// Returns the largest number of database connections that the syncer can have open, if
    /// `workers` flushes may run at once.
    pub fn connections(workers: usize) -> usize {
        workers + LOADS + SLOW_LANE + CHORES + OUTSIDE_QUOTAS
    }

    /// Waits for a call to a Redis node. If the call is slow, `session` releases its database
    /// connection for other work to use, so that a dead or paused node does not delay the work for
    /// other nodes.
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
