//! One of the `workers` places, which all nodes and models share.

use std::pin::pin;
use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit};

const SLOW_REDIS: Duration = Duration::from_millis(250);

/// The default is a turn that has ended.
#[derive(Default)]
pub struct Turn<'a>(Option<SemaphorePermit<'a>>);

impl<'a> Turn<'a> {
    pub async fn take(workers: &'a Semaphore) -> Self {
        Self(workers.acquire().await.ok())
    }

    /// Ends the turn if the node is slow to answer, so that a dead or paused one holds up no other.
    pub async fn wait_for_redis<F: Future>(&mut self, call: F) -> F::Output {
        let mut call = pin!(call);
        if let Ok(output) = tokio::time::timeout(SLOW_REDIS, &mut call).await {
            return output;
        }
        self.0 = None;
        call.await
    }
}
