//! This module implements [`Options::call_timeout`](crate::Options::call_timeout). It limits how
//! long a client call may take, and fails a call at once if the Redis node that it needs is known
//! to be down.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use counter_connection::{Address, Router, Sending, lock};
use redis::cmd;
use tokio::time::{Instant, timeout_at};

use crate::Error;

const PROBE_PERIOD: Duration = Duration::from_secs(1);

/// What the client last learned of a Redis node: that it answered, or that it is down.
#[derive(Clone, Copy)]
enum Standing {
    AnsweredAt(Instant),
    /// The node is down, and will be tried again at this time.
    ProbeAt(Instant),
}

/// The time limit for each client call, and a record of which Redis nodes earlier calls have found
/// to be up or down.
pub(crate) struct Limit {
    time: Duration,
    nodes: Mutex<HashMap<Option<Address>, Standing>>,
}

impl Limit {
    pub fn new(time: Duration) -> Self {
        // The time limit is capped at a day, because adding a huge one to an `Instant` could
        // overflow.
        Self { time: time.min(Duration::from_secs(86_400)), nodes: Mutex::default() }
    }

    /// Returns the time by which a call that began at `start` must have returned.
    pub fn deadline(&self, start: Instant) -> Instant {
        start + self.time
    }

    pub fn halfway(&self, start: Instant) -> Instant {
        start + self.time / 2
    }

    /// Returns the last moment at which a call that began at `start` may try its write again. The
    /// last fifth of the time limit is kept for the reply. An attempt begun later might time out,
    /// and the caller would not know whether the write was applied.
    pub fn last_try(&self, start: Instant) -> Instant {
        start + self.time / 5 * 4
    }

    /// Awaits `call`, a request to the Redis node that serves `key`, until the time limit has
    /// passed since `start`. `call` keeps the flag `is_out` true while it has an unanswered write.
    /// If the flag is true at the time-out, the error says that the write's outcome is unknown.
    pub async fn run<T>(
        &self,
        router: &Arc<Router>,
        key: &[u8],
        start: Instant,
        is_out: &AtomicBool,
        call: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let node = router.address_of(key);
        if self.take_probe(&node) {
            let mut peek = cmd("COUNTER.PEEK");
            let probe = router.send(key, peek.arg(key), Sending::Repeatable);
            let reply = timeout_at(start + self.time / 4, probe).await;
            self.note(&node, reply.is_ok_and(|reply| !is_silence(&reply)), start);
        }
        if matches!(lock(&self.nodes).get(&node), Some(Standing::ProbeAt(_))) {
            // The node is down, and a failover may have replaced it. So the router fetches the list
            // of primaries again.
            router.refresh_soon();
            return Err(Error::Unavailable("it is down, and is tried once a second".into()));
        }
        let outcome = timeout_at(self.deadline(start), call).await.unwrap_or_else(|_| {
            let reason = format!("no reply in {:?}", self.time);
            let in_doubt = is_out.load(Ordering::Relaxed);
            Err(if in_doubt { Error::OutcomeUnknown(reason) } else { Error::Unavailable(reason) })
        });
        // An answer always records the node as up. A call without an answer records the node as
        // down only if the call has used most of its time limit, because a connection can also fail
        // at once while the node is up.
        if !is_silence(&outcome) || Instant::now() >= self.last_try(start) {
            self.note(&node, !is_silence(&outcome), start);
        }
        outcome
    }

    /// Returns whether the node is recorded as down and this caller should test whether it is back.
    /// Only one caller per `PROBE_PERIOD` is told to do so.
    fn take_probe(&self, node: &Option<Address>) -> bool {
        match lock(&self.nodes).get_mut(node) {
            Some(Standing::ProbeAt(time)) if *time <= Instant::now() => {
                *time = Instant::now() + PROBE_PERIOD;
                true
            }
            _ => false,
        }
    }

    /// Records the node as up if it answered the call that began at `start`, and otherwise as down.
    /// The node is not recorded as down if it has answered some other call since `start`.
    fn note(&self, node: &Option<Address>, has_answered: bool, start: Instant) {
        let (mut nodes, now) = (lock(&self.nodes), Instant::now());
        let standing = match nodes.get(node) {
            _ if has_answered => Standing::AnsweredAt(now),
            Some(Standing::AnsweredAt(time)) if *time > start => return,
            _ => Standing::ProbeAt(now + PROBE_PERIOD),
        };
        nodes.insert(node.clone(), standing);
    }
}

fn is_silence<T>(outcome: &Result<T, Error>) -> bool {
    matches!(outcome, Err(Error::Unavailable(_) | Error::OutcomeUnknown(_)))
}
