//! A failover that the former primary outlives. Some clients stay on it until a syncer retires it.

use counter::state::{Error, Increment, Role};

use super::node::{Node, Shard, Snapshot};
use super::world::{FORMER, World};

impl World<'_> {
    /// In a `lossy` one, the replica may lag, and is served without waiting for the former primary.
    pub fn hand_over(&mut self, at: usize, lossy: bool) {
        if self.import.is_some() {
            return;
        }
        let lossy = lossy && self.random.bool();
        self.split(at, lossy);
        self.served = if lossy { vec![0, 1, FORMER] } else { vec![1 - at, FORMER] };
        let (mut tokens, retired_from) = (Vec::new(), self.random.usize(..30));
        for step in 0.. {
            self.now += 1;
            let (now, is_retired) = (self.now, step >= retired_from);
            let former = &mut self.shards[FORMER].primary;
            if is_retired {
                former.state.retire(10_000, now);
            }
            let is_drained = self.truths.iter().all(|t| former.pending_bits(&t.name, now) == 0);
            if is_retired && is_drained {
                break;
            }
            let counter = self.random.usize(..self.truths.len());
            let worker = self.random.usize(..self.workers.len());
            match self.random.u32(..20) {
                0..6 if self.truths[counter].owner == at => {
                    self.stay_behind(counter, is_retired, &mut tokens);
                }
                6..8 if step < 30 => self.increment(counter),
                8 => self.kill_worker(worker),
                9 => self.now += 100,
                _ => self.step_worker(worker),
            }
        }
        let unflushed = self.shards[FORMER].primary.state.unflushed();
        assert_eq!(unflushed.missing_in(&self.shards[at].primary.state), 0, "nothing is discarded");
        self.served = vec![0, 1];
        self.note("former primary drained", at);
    }

    /// Promotes the shard's replica, and makes its primary the former one.
    fn split(&mut self, at: usize, lossy: bool) {
        let (now, shard) = (self.now, &mut self.shards[at]);
        shard.replicate(if lossy { self.random.usize(..8) } else { usize::MAX }, now);
        let lags = shard.replicated < shard.primary.stream.len();
        let mut promoted =
            std::mem::replace(&mut shard.replica, Node::start(&Snapshot::default(), 0, now));
        promoted.take_role(Role::Primary, now);
        // What was in flight may be lost. Nothing that is counted from here on may be.
        let mut former = self.replace_primary(at, promoted, lags);
        former.state.replica_left();
        self.shards[FORMER] = Shard::around(former, Snapshot::default(), self.random.u64(..), now);
        self.workers.iter_mut().for_each(|worker| worker.follow(at, FORMER));
        for truth in &mut self.truths {
            truth.may_lag = true;
            truth.disturbed |= lossy;
        }
    }

    /// An increment by a client that has not followed the failover, and a repeat of an earlier one.
    fn stay_behind(&mut self, counter: usize, is_retired: bool, tokens: &mut Vec<(usize, i64)>) {
        let mut send = |counter: usize, delta: i64, has_token: bool| {
            let token = delta.to_le_bytes();
            let token = has_token.then_some(&token[..]);
            let request = Increment { delta, token, ..Increment::default() };
            self.shards[FORMER].primary.incr(&self.truths[counter].name, &request, self.now)
        };
        if let Some((counter, delta)) = tokens.last() {
            assert_eq!(send(*counter, *delta, true), Ok(false), "a repeat is not sent elsewhere");
        }
        let Some(delta) = self.truths[counter].next_delta() else { return };
        let has_token = self.random.bool();
        let outcome = send(counter, delta, has_token);
        if is_retired {
            assert_eq!(outcome, Err(Error::Retired));
            return self.note("refused by a former primary", counter);
        }
        assert_eq!(outcome, Ok(true));
        self.truths[counter].counted_bits |= delta as u64;
        tokens.extend(has_token.then_some((counter, delta)));
        self.note("increment on a former primary", (counter, delta));
    }
}
