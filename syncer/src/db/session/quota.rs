//! Sharing a few connections out among any number of models, some of which may be stuck.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

/// The connections that one kind of work, such as flushing or loading, may use at a time.
///
/// Models that are known to be in trouble share half of the places, so the rest keep moving.
#[derive(Clone)]
pub struct Quota {
    queue: Arc<Mutex<Queue>>,
    for_stuck: Arc<Semaphore>,
}

/// The free places of a [`Quota`], and the tasks that wait for one, oldest first.
#[derive(Default)]
struct Queue {
    free: usize,
    /// Each with whether its model is known to be in trouble.
    waiting: VecDeque<(oneshot::Sender<()>, bool)>,
    /// Places go to the oldest and to the newest waiter in turns. When many models get stuck at
    /// once, each keeps a place until it has failed, and a later model need not wait for them all.
    /// A model in trouble never counts as the newest, as such models queue again all the time.
    newest_is_next: bool,
}

/// The right to use one connection of a [`Quota`]. Dropping it passes it on.
pub struct Place {
    quota: Quota,
    /// Set while this is only a place in the queue.
    awaited: Option<oneshot::Receiver<()>>,
    as_stuck: Option<OwnedSemaphorePermit>,
}

impl Quota {
    pub fn new(places: usize) -> Self {
        let queue = Arc::new(Mutex::new(Queue { free: places, ..Queue::default() }));
        Self { queue, for_stuck: Arc::new(Semaphore::new(places.div_ceil(2))) }
    }

    /// Waits for a place. `is_stuck` says that the work is likely to hang or to fail.
    pub async fn take(&self, is_stuck: bool) -> Place {
        let as_stuck =
            if is_stuck { Arc::clone(&self.for_stuck).acquire_owned().await.ok() } else { None };
        let awaited = self.queue.lock().join(is_stuck);
        let mut place = Place { quota: self.clone(), awaited, as_stuck };
        if let Some(awaited) = &mut place.awaited {
            // The queue drops no sender of a live waiter without sending.
            let _ = awaited.await;
            place.awaited = None;
        }
        place
    }
}

impl Queue {
    /// Takes a free place, or else returns what will announce one.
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
                // A waiter that gives up leaves the queue, so this one is still there.
                let _ = waiter.send(());
            }
            None => self.free += 1,
        }
    }
}

impl Place {
    /// The quota and the argument with which a place like this one is taken again.
    pub fn terms(&self) -> (Quota, bool) {
        (self.quota.clone(), self.as_stuck.is_some())
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut queue = self.quota.queue.lock();
        // A task may be cancelled before it is given its place, or just after.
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
    fn the_oldest_and_the_newest_waiter_take_turns() {
        let quota = Quota::new(1);
        let mut held = quota.take(false).now_or_never();
        let mut waiters: Vec<_> = (0..4).map(|_| Box::pin(quota.take(false))).collect();
        assert!(waiters.iter_mut().all(|waiter| waiter.now_or_never().is_none()));
        for next in [0, 3, 1, 2] {
            drop(held);
            held = waiters[next].as_mut().now_or_never();
            assert!(held.is_some(), "waiter {next}");
        }
    }

    #[test]
    fn a_cancelled_waiter_loses_no_place() {
        let quota = Quota::new(1);
        let held = quota.take(false).now_or_never();
        let [mut early, mut late] = [(); 2].map(|()| Box::pin(quota.take(false)));
        assert!(early.as_mut().now_or_never().is_none() && late.as_mut().now_or_never().is_none());
        drop(early);
        drop(held);
        drop(late);
        let taken = [(); 2].map(|()| quota.take(false).now_or_never());
        assert_eq!(taken.each_ref().map(Option::is_some), [true, false]);
    }
}
