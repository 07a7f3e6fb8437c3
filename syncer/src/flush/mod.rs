//! A flush adds the deltas of dirty counters to their columns, exactly once.
//!
//! A [`Flusher`] per model and node takes a [`lease`] of counters as one [`batch`]. The batch is
//! written by a [`transaction`], or a [`direct`] flush, and then acknowledged. Counters that fail
//! or whose row is locked go to the [`slow_lane`]. A [`Drain`] runs the flushers once, until all
//! that was pending is settled.

mod batch;
mod direct;
mod drain;
mod flusher;
mod lease;
mod sizing;
mod slow_lane;
pub mod stuck;
mod transaction;

pub use drain::{Drain, Unsettled};
pub use flusher::Flusher;
pub use lease::{FlushLease, Wanted, ack_size};
pub use slow_lane::SlowLane;
pub use transaction::settle_unapplied;

use std::sync::Arc;

use counter_client::Key;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::isolate::Suspects;
use sizing::{BatchSize, DirectTries};

/// How many slow-lane tasks of each kind (searching and retrying) one model may run at once. The
/// limit keeps one model from crowding the others out of the slow lane.
const SLOW_TASKS: usize = 2;

/// What the flushers of one model share, across all nodes.
pub struct FlushState {
    memory: Mutex<Memory>,
    /// The permits for slow-lane tasks that still have to find out which of their counters fail.
    searching_tasks: Arc<Semaphore>,
    /// The permits for slow-lane tasks whose counters are all known to fail, or to be locked.
    retrying_tasks: Arc<Semaphore>,
}

/// What a model's earlier flushes have learnt, for the next ones to use.
struct Memory {
    suspects: Suspects<Key>,
    batch_size: BatchSize,
    direct_tries: DirectTries,
    /// Whether the model's last batch failed or hung. If so, the next batch tells
    /// [`Quota::take`](crate::db::Quota::take) that it is stuck when it asks for a database
    /// connection, so that healthy models are not crowded out.
    is_stuck: bool,
}

impl FlushState {
    pub fn new(batch_size: usize, suspects: Suspects<Key>) -> Self {
        let (batch_size, direct_tries) = (BatchSize::new(batch_size), DirectTries::default());
        Self {
            memory: Mutex::new(Memory { suspects, batch_size, direct_tries, is_stuck: false }),
            searching_tasks: Arc::new(Semaphore::new(SLOW_TASKS)),
            retrying_tasks: Arc::new(Semaphore::new(SLOW_TASKS)),
        }
    }

    /// Forgets the suspects that have not failed for a long time.
    pub fn prune(&self) {
        self.memory.lock().suspects.prune();
    }
}
