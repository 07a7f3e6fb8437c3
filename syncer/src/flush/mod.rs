//! A flush adds the deltas of dirty counters to their columns, exactly once.
//!
//! There is one [`Flusher`] per model and Redis node. It takes a [`lease`], which reserves some
//! dirty counters for it, and treats them as one [`batch`]. An ordinary [`transaction`] writes the
//! batch, or else a [`direct`] flush does, which skips reading the rows. Redis is then told that
//! the counters are flushed. Counters that fail, or whose row is locked, go to the [`slow_lane`],
//! which retries them in the background. A [`Drain`] runs the flushers only until all deltas that
//! were pending at its start are flushed.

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

/// How many background tasks of each kind one model may run at once. One kind finds out which
/// counters of a failed batch are to blame. The other kind retries counters that are known to fail
/// or to be locked. All models' tasks share a few connections, and the limit keeps one model from
/// crowding the others out.
const SLOW_TASKS: usize = 2;

/// What the flushers of one model share, across all nodes.
pub struct FlushState {
    memory: Mutex<Memory>,
    /// The permits for background tasks that take a failed batch and find out which of its counters
    /// are to blame.
    searching_tasks: Arc<Semaphore>,
    /// The permits for background tasks that retry counters which are all known to fail, or to have
    /// a locked row.
    retrying_tasks: Arc<Semaphore>,
}

/// What a model's earlier flushes have learnt, for the next ones to use.
struct Memory {
    suspects: Suspects<Key>,
    batch_size: BatchSize,
    direct_tries: DirectTries,
    /// Whether the model's last batch failed or hung. If so, the next batch says so to
    /// [`Quota::take`](crate::db::Quota::take), which hands out the database connections. Such
    /// models get only a limited share of the connections, so that they do not crowd out healthy
    /// models.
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

    /// Forgets the suspects (counters that were in a failed transaction) whose last failure was
    /// long ago.
    pub fn prune(&self) {
        self.memory.lock().suspects.prune();
    }
}
