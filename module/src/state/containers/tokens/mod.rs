//! This module remembers each `ID` token for the time set by `counter.token-window-ms`, so that a
//! resent command is recognized. Tokens are kept outside the counter's Redis key, so evicting the
//! key forgets none.
//!
//! Each counter has a [`TokenSet`], which stores a hash (fingerprint) of each token. Once a token
//! expires, it is no longer recognized, and no longer counts towards the limits on the number of
//! tokens. Its memory is freed later, a little at a time.

mod expiries;
mod set;
mod shard;

use self::expiries::{Expiries, rounded};
use self::set::TokenSet;
use self::shard::{Put, Spread};
use crate::state::containers::table::{Named, Table};
use crate::state::formats::fingerprint::{Fingerprint, Half, digest};
use crate::state::formats::tokens::{PackedTokens, tokens_in};
use crate::state::settings::LONGEST_WINDOW_MS;
use crate::state::{Handle, Ms, Op};

/// The costs that `Tokens::sweep` charges to its budget of work while it frees expired tokens. The
/// unit is the time to read one hash bucket. Looking at one hash table of tokens costs
/// `VISIT_COST`, and dropping a counter's empty set of tokens costs `DROP_COST`.
const VISIT_COST: usize = 4;
const DROP_COST: usize = 16;
/// How much work is spent on freeing expired tokens each time that a new set of tokens is created
/// for a counter. It is more than the cost of freeing one set, so old sets are freed at least as
/// fast as new sets appear.
const SWEEP_PER_SET: usize = 2 * (VISIT_COST + DROP_COST);
/// How far ahead to prefetch when many tokens are stored in one go. While one token is stored, the
/// hash bucket for the token this many places later is fetched into the CPU cache.
const FETCHED_AHEAD: usize = 8;

/// The counter that some `ID` tokens belong to, identified by the fingerprint (hash) of its key.
#[derive(Clone, Copy)]
pub struct Owner(pub [u8; Fingerprint::BYTES]);

impl Owner {
    #[inline]
    pub fn of(key: &[u8]) -> Self {
        Self(Fingerprint::of_key(key).to_bytes())
    }
}

/// What is needed to store an `ID` token, looked up in advance: the token's fingerprint (hash), and
/// its counter's set of tokens. The value is valid only until the node's tokens next change.
#[derive(Clone, Copy)]
pub struct Located {
    set: Handle,
    token: Fingerprint,
}

/// All `ID` tokens that this node remembers in order to recognize resent commands.
pub struct Tokens {
    sets: Table<TokenSet>,
    expiries: Expiries,
    spread: Spread,
    /// Where `sweep`, which frees expired tokens a few at a time, continues on its next call: a
    /// counter's set of tokens, and the index of a hash table within that set.
    cursor: (Handle, usize),
}

impl Tokens {
    pub fn new(random: &mut fastrand::Rng) -> Self {
        let spread = Spread::new(random.u64(..));
        Self { sets: Table::new(random), expiries: Expiries::default(), spread, cursor: (0, 0) }
    }

    /// Returns the time at which a token that arrives now will expire.
    #[inline]
    pub fn expiry(window_ms: Ms, now: Ms) -> Ms {
        rounded(now + window_ms, now)
    }

    /// Returns how many unexpired tokens this node has.
    #[inline]
    pub fn count(&mut self, now: Ms) -> usize {
        self.expiries.live(now)
    }

    /// Returns how many unexpired tokens a counter has. `cap` is the most that it may have. A
    /// result below half of `cap` may include expired tokens, because precision matters only near
    /// the limit.
    pub fn count_of(&mut self, owner: Owner, cap: usize, now: Ms) -> usize {
        self.sets.find(&owner.0).map_or(0, |set| self.sets[set].count(cap / 2, self.spread, now))
    }

    pub fn has_any(&self, owner: Owner) -> bool {
        self.sets.find(&owner.0).is_some()
    }

    pub fn bytes_of(&self, owner: Owner) -> usize {
        self.sets.find(&owner.0).map_or(0, |set| self.sets[set].bytes())
    }

    fn find(&self, owner: Owner, head: u64, now: Ms) -> impl Iterator<Item = (u32, Ms)> {
        let shard = self.sets.find(&owner.0).map(|set| self.sets[set].shard(head, self.spread));
        shard.into_iter().flat_map(move |shard| shard.find(head, self.spread, now))
    }

    fn until(&self, owner: Owner, token: Fingerprint, now: Ms) -> Option<Ms> {
        self.find(owner, token.head, now).find(|(tail, _)| *tail == token.tail).map(|(_, at)| at)
    }

    /// Returns the token's expiry, if the counter has seen the token and still remembers it.
    pub fn seen(&self, owner: Owner, token: &[u8], now: Ms) -> Option<Ms> {
        self.until(owner, Fingerprint::of_token(token), now)
    }

    /// Returns the reply that was given to the `COUNTER.SET` with this `ID` token, if the node
    /// still remembers that reply.
    pub fn reply_to(&self, owner: Owner, token: &[u8], now: Ms) -> Option<i64> {
        let half = |half: Half| {
            let kept = self.find(owner, half.head(digest(token)), now);
            kept.max_by_key(|(_, until)| *until).map(|(bits, _)| bits)
        };
        let low = half(Half::Low)?;
        let Some(high) = half(Half::High) else { return Some((low as i32).into()) };
        Some(i64::from(high as i32) << 32 | i64::from(low))
    }

    /// Prepares a call of [`add`](Self::add): hashes the token, finds its counter's set of tokens,
    /// and starts to fetch the memory that the call will read. Returns `None` if the counter has no
    /// tokens.
    #[inline]
    pub fn locate(&self, key: &[u8], token: &[u8]) -> Option<Located> {
        let owner = Owner::of(key);
        self.sets.prefetch(&owner.0);
        let token = Fingerprint::of_token(token);
        let set = self.sets.find(&owner.0)?;
        self.sets[set].shard(token.head, self.spread).prefetch(token.head, self.spread);
        Some(Located { set, token })
    }

    /// Remembers a new token on INCR's fast path, and returns how many tokens its counter then has.
    /// Returns `None`, and changes nothing, if the token is known already or the counter has
    /// reached the limit `cap`.
    #[inline]
    pub fn add(&mut self, located: Located, until: Ms, cap: usize, now: Ms) -> Option<usize> {
        let set = &mut self.sets[located.set];
        let count = set.count(cap / 2, self.spread, now);
        if count >= cap || set.put(located.token, until, false, self.spread, now) != Put::New {
            return None;
        }
        self.expiries.note(Put::New, until);
        Some(count + 1)
    }

    /// Remembers the unexpired tokens that `op`, a change to a counter, carries. The limits on the
    /// number of tokens are not checked.
    pub fn apply(&mut self, owner: Owner, op: &Op, now: Ms) {
        let mut set = self.sets.find(&owner.0);
        let live = || tokens_in(op).filter(|(_, until)| *until > now);
        let mut ahead = matches!(op, Op::PutTokens { .. }).then(|| live().skip(FETCHED_AHEAD));
        for (token, until) in live() {
            let set = *set.get_or_insert_with(|| {
                self.sweep(SWEEP_PER_SET, now);
                self.sets.insert(TokenSet::new(owner.0))
            });
            if let Some((later, _)) = ahead.as_mut().and_then(Iterator::next) {
                self.sets[set].shard(later.head, self.spread).prefetch(later.head, self.spread);
            }
            // The expiry may come from another node, so it is limited. The limit is twice the
            // longest time that a token can be configured to last, which allows for a node whose
            // clock is ahead of this node's.
            let until = rounded(until.min(now + 2 * LONGEST_WINDOW_MS), now);
            let put = self.sets[set].put(token, until, true, self.spread, now);
            self.expiries.note(put, until);
        }
    }

    /// Returns whether the changes in `ops` would add too many tokens to a counter. Only tokens
    /// that are unexpired and new to this node count, and `room` is the most that may be added.
    pub fn exceed(&self, owner: Owner, ops: &[Op], room: usize, now: Ms) -> bool {
        let live = || ops.iter().flat_map(tokens_in).filter(|(_, until)| *until > now);
        let mut new = live().filter(|(token, _)| self.until(owner, *token, now).is_none());
        live().count() > room && new.nth(room).is_some()
    }

    /// Returns one counter's unexpired tokens, packed for saving or replication. The iterator
    /// yields one pack for each of the counter's hash tables that has such tokens.
    pub fn of(&self, owner: Owner, now: Ms) -> impl Iterator<Item = PackedTokens> {
        let shards = self.sets.find(&owner.0).into_iter().flat_map(|set| self.sets[set].shards());
        shards.filter_map(move |shard| shard.packed(now))
    }

    /// Returns the unexpired tokens of all counters, packed for saving or replication. Each pack
    /// comes with the hash of its counter's key, as the bytes of an [`Owner`].
    pub fn all(&self, now: Ms) -> impl Iterator<Item = (&[u8], PackedTokens)> {
        self.sets.iter().flat_map(move |set| {
            set.shards().iter().filter_map(move |shard| Some((set.name(), shard.packed(now)?)))
        })
    }

    /// Frees the memory of some expired tokens, continuing where the previous call stopped.
    /// `budget` limits the work, in units of the time that it takes to read one hash bucket.
    pub fn sweep(&mut self, budget: usize, now: Ms) {
        let mut spent = 0;
        while spent < budget {
            let (handle, at) = self.cursor;
            if handle >= self.sets.end() {
                self.cursor = (0, 0);
                return;
            }
            spent += VISIT_COST;
            self.cursor = (handle + 1, 0);
            if self.sets.get(handle).is_none() {
                continue;
            }
            let set = &mut self.sets[handle];
            if let Some(shard) = set.shards_mut().get_mut(at).filter(|shard| shard.is_stale(now)) {
                spent += shard.buckets() / if shard.is_all_expired(now) { 16 } else { 1 };
                shard.rebuild(0, self.spread, now);
            }
            if at + 1 < set.shards().len() {
                self.cursor = (handle, at + 1);
            } else if set.shrink(self.spread, now) == 0 {
                spent += DROP_COST;
                self.sets.remove(handle);
            }
        }
    }

    /// Frees some unused memory of the table that maps counters to their tokens, by calling
    /// [`Table::trim`].
    pub fn trim(&mut self) {
        self.sets.trim();
    }
}

#[cfg(test)]
mod tests;
