//! This module remembers the `ID` tokens that were seen within `counter.token-window-ms`. Tokens
//! are kept outside the Redis key, so eviction forgets none.
//!
//! Each counter has a [`TokenSet`] of fingerprints. An expired token stops counting at once,
//! towards the caps too, but its memory is freed later, a little at a time.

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

/// A sweep, which frees expired tokens, has a budget of work that is measured in bucket reads.
/// Looking at one hash table of tokens costs `VISIT_COST`, and dropping a counter's empty set of
/// tokens costs `DROP_COST`.
const VISIT_COST: usize = 4;
const DROP_COST: usize = 16;
/// How much work is spent on freeing expired tokens each time that a counter gets a new set of
/// tokens. It is more than freeing that set will cost, so that freeing keeps pace.
const SWEEP_PER_SET: usize = 2 * (VISIT_COST + DROP_COST);
/// When many tokens arrive together, each token's bucket is prefetched this many tokens in advance.
const FETCHED_AHEAD: usize = 8;

/// The counter that some tokens belong to, given as the fingerprint of its key.
#[derive(Clone, Copy)]
pub struct Owner(pub [u8; Fingerprint::BYTES]);

impl Owner {
    #[inline]
    pub fn of(key: &[u8]) -> Self {
        Self(Fingerprint::of_key(key).to_bytes())
    }
}

/// A token's fingerprint and its counter's set, looked up ahead of their use. The value is valid
/// until the tokens next change.
#[derive(Clone, Copy)]
pub struct Located {
    set: Handle,
    token: Fingerprint,
}

/// All tokens of a node.
pub struct Tokens {
    sets: Table<TokenSet>,
    expiries: Expiries,
    spread: Spread,
    /// The token set, and the shard within that set, at which the next sweep continues.
    cursor: (Handle, usize),
}

impl Tokens {
    pub fn new(random: &mut fastrand::Rng) -> Self {
        let spread = Spread::new(random.u64(..));
        Self { sets: Table::new(random), expiries: Expiries::default(), spread, cursor: (0, 0) }
    }

    /// Returns the expiry of a token that arrives now.
    #[inline]
    pub fn expiry(window_ms: Ms, now: Ms) -> Ms {
        rounded(now + window_ms, now)
    }

    /// Returns how many tokens are live on this node.
    #[inline]
    pub fn count(&mut self, now: Ms) -> usize {
        self.expiries.live(now)
    }

    /// Returns how many tokens of a counter are live. A result below half of `cap` may include
    /// expired tokens.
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

    /// Returns the reply that the SET with this token got, if that reply is still remembered.
    pub fn reply_to(&self, owner: Owner, token: &[u8], now: Ms) -> Option<i64> {
        let half = |half: Half| {
            let kept = self.find(owner, half.head(digest(token)), now);
            kept.max_by_key(|(_, until)| *until).map(|(bits, _)| bits)
        };
        let low = half(Half::Low)?;
        let Some(high) = half(Half::High) else { return Some((low as i32).into()) };
        Some(i64::from(high as i32) << 32 | i64::from(low))
    }

    /// Starts to fetch the memory that [`add`](Self::add) will read. Returns `None` if the counter
    /// has no tokens.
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
    /// Returns `None`, and changes nothing, if the token is known or the counter has `cap` tokens.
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

    /// Remembers the tokens in a change to a counter, without checking the limits on their number.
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
            // An expiry is capped at twice the longest window, which leaves room for a node whose
            // clock is ahead of this one's.
            let until = rounded(until.min(now + 2 * LONGEST_WINDOW_MS), now);
            let put = self.sets[set].put(token, until, true, self.spread, now);
            self.expiries.note(put, until);
        }
    }

    /// Returns whether the ops bring more than `room` live tokens that this node does not have yet.
    pub fn exceed(&self, owner: Owner, ops: &[Op], room: usize, now: Ms) -> bool {
        let live = || ops.iter().flat_map(tokens_in).filter(|(_, until)| *until > now);
        let mut new = live().filter(|(token, _)| self.until(owner, *token, now).is_none());
        live().count() > room && new.nth(room).is_some()
    }

    /// Returns the live tokens of one counter in their stored form, one part per shard.
    pub fn of(&self, owner: Owner, now: Ms) -> impl Iterator<Item = PackedTokens> {
        let shards = self.sets.find(&owner.0).into_iter().flat_map(|set| self.sets[set].shards());
        shards.filter_map(move |shard| shard.packed(now))
    }

    /// Returns the live tokens of all counters in their stored form, each part with the bytes of
    /// its [`Owner`].
    pub fn all(&self, now: Ms) -> impl Iterator<Item = (&[u8], PackedTokens)> {
        self.sets.iter().flat_map(move |set| {
            set.shards().iter().filter_map(move |shard| Some((set.name(), shard.packed(now)?)))
        })
    }

    /// Frees the memory of expired tokens, for about as long as reading `budget` buckets takes.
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

    /// Gives back some unused memory of the table of sets, as [`Table::trim`] does.
    pub fn trim(&mut self) {
        self.sets.trim();
    }
}

#[cfg(test)]
mod tests;
