//! This module stores the `ID` tokens of one counter.

use super::expiries::Expiries;
use super::shard::{Put, Shard, Spread};
use crate::state::Ms;
use crate::state::containers::table::Named;
use crate::state::formats::fingerprint::Fingerprint;

/// A counter with this many tokens spreads them over `SHARDS` tables, so that no rebuild is long.
const MANY: usize = 4_096;
const SHARDS: usize = 512;

/// One counter's tokens, under the fingerprint of its key.
pub struct TokenSet {
    counter: [u8; Fingerprint::BYTES],
    tokens: Storage,
}

/// Where a set keeps its tokens.
enum Storage {
    Few(Shard),
    Many(Box<Many>),
}

/// The tokens of a busy counter, spread over shards. They are too many to count one by one, so
/// `expiries` keeps their number.
struct Many {
    shards: [Shard; SHARDS],
    expiries: Expiries,
}

impl Named for TokenSet {
    #[inline]
    fn name(&self) -> &[u8] {
        &self.counter
    }
}

impl TokenSet {
    pub fn new(counter: [u8; Fingerprint::BYTES]) -> Self {
        Self { counter, tokens: Storage::Few(Shard::default()) }
    }

    #[inline]
    pub fn shards(&self) -> &[Shard] {
        match &self.tokens {
            Storage::Few(shard) => std::slice::from_ref(shard),
            Storage::Many(many) => &many.shards,
        }
    }

    pub fn shards_mut(&mut self) -> &mut [Shard] {
        match &mut self.tokens {
            Storage::Few(shard) => std::slice::from_mut(shard),
            Storage::Many(many) => &mut many.shards,
        }
    }

    /// Returns the shard for the fingerprints that start with `head`.
    #[inline]
    pub fn shard(&self, head: u64, spread: Spread) -> &Shard {
        match &self.tokens {
            Storage::Few(shard) => shard,
            Storage::Many(many) => &many.shards[spread.shard(head, SHARDS)],
        }
    }

    pub fn bytes(&self) -> usize {
        let many = if let Storage::Many(_) = self.tokens { size_of::<Many>() } else { 0 };
        size_of::<Self>() + many + self.shards().iter().map(Shard::bytes).sum::<usize>()
    }

    /// Returns how many tokens are live. A result below `exact_from` may include expired tokens.
    #[inline]
    pub fn count(&mut self, exact_from: usize, spread: Spread, now: Ms) -> usize {
        match &mut self.tokens {
            Storage::Many(many) => many.expiries.live(now),
            Storage::Few(shard) => {
                if shard.taken() >= exact_from && shard.has_expired(now) {
                    shard.rebuild(0, spread, now);
                }
                shard.taken()
            }
        }
    }

    /// Remembers a token as [`Shard::put`] does, after splitting the set into shards if it has
    /// grown large.
    #[inline]
    pub fn put(
        &mut self,
        token: Fingerprint,
        until: Ms,
        prolongs: bool,
        spread: Spread,
        now: Ms,
    ) -> Put {
        if matches!(&self.tokens, Storage::Few(shard) if shard.taken() >= MANY) {
            let shards = std::array::from_fn(|_| Shard::default());
            let many = Box::new(Many { shards, expiries: Expiries::default() });
            self.move_to(Storage::Many(many), spread, now);
        }
        match &mut self.tokens {
            Storage::Few(shard) => shard.put(token, until, prolongs, spread, now),
            Storage::Many(many) => {
                let shard = &mut many.shards[spread.shard(token.head, SHARDS)];
                let put = shard.put(token, until, prolongs, spread, now);
                many.expiries.note(put, until);
                put
            }
        }
    }

    /// Merges the shards back into one if few tokens are left. Returns how many buckets are taken.
    pub fn shrink(&mut self, spread: Spread, now: Ms) -> usize {
        let taken = self.shards().iter().map(Shard::taken).sum();
        if matches!(self.tokens, Storage::Many(_)) && taken < MANY / 4 {
            self.move_to(Storage::Few(Shard::default()), spread, now);
        }
        taken
    }

    #[cold]
    fn move_to(&mut self, empty: Storage, spread: Spread, now: Ms) {
        let old =
            Self { counter: self.counter, tokens: std::mem::replace(&mut self.tokens, empty) };
        if let Storage::Many(many) = &mut self.tokens {
            many.shards.iter_mut().for_each(|shard| shard.rebuild(MANY / SHARDS, spread, now));
        }
        for (token, until) in old.shards().iter().flat_map(|shard| shard.live(now)) {
            self.put(token, until, false, spread, now);
        }
    }
}
