//! A quota shares a few database connections among any number of models. It makes sure that stuck
//! models (those whose recent statements have failed or hung) cannot take all the connections.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

/// A limit on the database connections that one kind of work, such as flushing or loading, may use
/// at a time. The right to use one connection is a [`Place`].
///
/// A model is stuck if its recent statements have failed or hung. All stuck models together may use
/// only half of the places, so that healthy models can still get a connection.
#[derive(Clone)]
pub struct Quota {
    queue: Arc<Mutex<Queue>>,
    for_stuck: Arc<Semaphore>,
}

/// The state of a [`Quota`], which is a limit on database connections. It has the number of
/// connections that are still available, and the tasks that wait for one, oldest first.
#[derive(Default)]
struct Queue {
    free: usize,
    /// The tasks that wait for a connection. Each entry has the channel that wakes the task, and
    /// whether the task's work is stuck (has recently failed or hung).
    waiting: VecDeque<(oneshot::Sender<()>, bool)>,
    /// Whether the next free connection goes to the newest waiting task instead of the oldest.
    ///
    /// The queue alternates between its newest and oldest tasks, in case many models start to hang
    /// at once. Each hanging model keeps a connection until it times out. In a strict first-in,
    /// first-out queue, a healthy model behind them would wait for all those time-outs.
    ///
    /// A model that is already known to fail or hang is never picked as the newest. Such models
    /// rejoin the queue all the time, so they would often be the newest.
    newest_is_next: bool,
}

/// The right to use one of the database connections that a [`Quota`] allows. When a `Place` is
/// dropped, the right passes to the next waiting task.
pub struct Place {
    quota: Quota,
    /// The channel that tells the waiting task when it may use a connection. It is `Some` only
    /// while the task is waiting.
    awaited: Option<oneshot::Receiver<()>>,
    as_stuck: Option<OwnedSemaphorePermit>,
}

impl Quota {
    pub fn new(places: usize) -> Self {
        let queue = Arc::new(Mutex::new(Queue { free: places, ..Queue::default() }));
        Self { queue, for_stuck: Arc::new(Semaphore::new(places.div_ceil(2))) }
    }

    /// Waits until the quota allows one more connection, and returns the right to use it.
    /// `is_stuck` says that the work is likely to hang or to fail. Such work may use only half of
    /// the quota.
    pub async fn take(&self, is_stuck: bool) -> Place {
        let as_stuck =
            if is_stuck { Arc::clone(&self.for_stuck).acquire_owned().await.ok() } else { None };
        let awaited = self.queue.lock().join(is_stuck);
        let mut place = Place { quota: self.clone(), awaited, as_stuck };
        if let Some(awaited) = &mut place.awaited {
            // Receiving fails only if the sender is dropped without sending. That cannot happen
            // here: while this task waits, the queue drops the sender only after it has sent the
            // wake-up message.
            let _ = awaited.await;
            place.awaited = None;
        }
        place
    }
}

impl Queue {
    /// Claims one of the quota's connections for the caller, and returns `None`, if one is free.
    /// Otherwise it adds the caller to the waiting tasks, and returns a channel that wakes the
    /// caller when its turn comes.
    fn join(&mut self, is_stuck: bool) -> Option<oneshot::Receiver<()>> {
        if self.free > 0 {
            self.free -= 1;
            return None;
        }
        let (sender, receiver) = oneshot::channel();
        self.waiting.push_back((sender, is_stuck));
        Some(receiver)
    }

    fn pass_on(&mut self) {
        let newest = self.waiting.iter().rposition(|(_, is_stuck)| !is_stuck);
        let next = if self.newest_is_next { newest.unwrap_or(0) } else { 0 };
        match self.waiting.remove(next) {
            Some((waiter, _)) => {
                self.newest_is_next = !self.newest_is_next;
                // Sending fails only if the receiver is gone. That cannot happen, because a task
                // that stops waiting removes itself from the queue.
                let _ = waiter.send(());
            }
            None => self.free += 1,
        }
    }
}

impl Place {
    /// Returns the arguments with which this `Place` (the right to use one connection) was
    /// requested: its quota, and whether the work is stuck (likely to hang or to fail). A session
    /// that releases its connection uses them to request a new `Place` later.
    pub fn terms(&self) -> (Quota, bool) {
        (self.quota.clone(), self.as_stuck.is_some())
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut queue = self.quota.queue.lock();
        // A `Place` is dropped either after use, or because its task was cancelled while it waited
        // for a connection. If the task had been granted a connection, even just now, the grant
        // passes to the next waiting task. Otherwise the task only leaves the queue.
        let was_given = self.awaited.take().is_none_or(|mut awaited| awaited.try_recv().is_ok());
        if was_given {
            queue.pass_on();
        } else {
            queue.waiting.retain(|(waiter, _)| !waiter.is_closed());
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::Quota;

    #[test]
    fn stuck_work_leaves_half_of_the_places() {
        let quota = Quota::new(4);
        let taken = [true, true, true, false, false, false].map(|t| quota.take(t).now_or_never());
        assert_eq!(taken.each_ref().map(Option::is_some), [true, true, false, true, true, false]);
    }

    #[test]
    fn the_oldest_and_the_newest_waiter_alternate() {
        let quota = Quota::new(1);
        let mut taken_place = quota.take(false).now_or_never();
        let mut waiters: Vec<_> = (0..4).map(|_| Box::pin(quota.take(false))).collect();
        assert!(waiters.iter_mut().all(|waiter| waiter.now_or_never().is_none()));
        for next in [0, 3, 1, 2] {
            drop(taken_place);
            taken_place = waiters[next].as_mut().now_or_never();
            assert!(taken_place.is_some(), "waiter {next}");
        }
    }

    #[test]
    fn a_cancelled_waiter_loses_no_place() {
        let quota = Quota::new(1);
        let taken_place = quota.take(false).now_or_never();
        let [mut early, mut late] = [(); 2].map(|()| Box::pin(quota.take(false)));
        assert!(early.as_mut().now_or_never().is_none() && late.as_mut().now_or_never().is_none());
        drop(early);
        drop(taken_place);
        drop(late);
        let taken = [(); 2].map(|()| quota.take(false).now_or_never());
        assert_eq!(taken.each_ref().map(Option::is_some), [true, false]);
    }
}
