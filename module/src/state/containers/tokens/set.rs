//! This module stores the `ID` tokens of one counter.

use super::expiries::Expiries;
use super::shard::{Put, Shard, Spread};
use crate::state::Ms;
use crate::state::containers::table::Named;
use crate::state::formats::fingerprint::Fingerprint;

/// The number of tokens at which a counter's single hash table of tokens is split into `SHARDS`
/// tables. Resizing a table blocks Redis, so each table must stay small.
const MANY: usize = 4_096;
const SHARDS: usize = 512;

/// One counter's `ID` tokens. The counter is identified by the fingerprint (hash) of its key.
pub struct TokenSet {
    counter: [u8; Fingerprint::BYTES],
    tokens: Storage,
}

/// How a counter's tokens are stored: in one hash table if they are few, or else spread over many.
enum Storage {
    Few(Shard),
    Many(Box<Many>),
}

/// The tokens of a busy counter, spread over many hash tables (shards). Counting so many tokens one
/// by one would be slow, so `expiries` keeps track of how many are unexpired.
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

    /// Returns the hash table (shard) in which a token belongs. `head` is the first 64 bits of the
    /// token's hash.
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

    /// Returns how many unexpired tokens the set has. To save work, a result that is less than
    /// `exact_from` may also include expired tokens.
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

    /// Remembers a token, as [`Shard::put`] does. If the set's single hash table has grown large,
    /// it is first split into many.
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

    /// Merges the set's hash tables (shards) back into one if few tokens are left. Returns how many
    /// tokens they held, including expired tokens that have not been freed yet.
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
