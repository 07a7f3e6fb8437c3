//! A quota shares a few database connections among any number of models, so that stuck models
//! cannot take them all.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

/// A limit on the connections that one kind of work, such as flushing or loading, may use at a
/// time. The right to use one connection is a [`Place`].
///
/// Models that are known to be stuck share half of the places, so that the other models keep
/// moving.
#[derive(Clone)]
pub struct Quota {
    queue: Arc<Mutex<Queue>>,
    for_stuck: Arc<Semaphore>,
}

/// The state of a [`Quota`]: how many more connections (places) it allows right now, and the tasks
/// that wait for one, oldest first.
#[derive(Default)]
struct Queue {
    free: usize,
    /// The waiting tasks: for each, the channel that wakes it and whether its model is stuck.
    waiting: VecDeque<(oneshot::Sender<()>, bool)>,
    /// Whether the next free place (the right to use a connection) goes to the newest waiting task
    /// instead of the oldest. The two take turns. Otherwise, when many models start to hang at
    /// once, each would keep a place until it timed out, and a healthy model behind them would wait
    /// for them all. A model that is known to be stuck is never picked as the newest, because such
    /// models rejoin the queue all the time.
    newest_is_next: bool,
}

/// The right to use one connection of a [`Quota`]. Dropping a place passes it to the next waiter.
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
            // Receiving fails only if the sender is dropped unused. That cannot happen, because the
            // queue always sends before it drops the sender of a task that is still waiting.
            let _ = awaited.await;
            place.awaited = None;
        }
        place
    }
}

impl Queue {
    /// If the quota allows one more connection, claims it and returns `None`. Otherwise adds the
    /// caller to the waiting tasks, and returns the channel that will tell it when its turn has
    /// come.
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
    /// Returns this place's quota, and whether the place was taken for stuck work. With these, a
    /// session that releases the place can later ask for another of the same kind.
    pub fn terms(&self) -> (Quota, bool) {
        (self.quota.clone(), self.as_stuck.is_some())
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut queue = self.quota.queue.lock();
        // A `Place` is also dropped when its task is cancelled while waiting. If the task had been
        // granted the right to a connection, even just now, pass that right to the next waiting
        // task. Otherwise only remove this task from the queue.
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
