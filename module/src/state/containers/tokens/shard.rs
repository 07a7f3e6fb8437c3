//! This module has a hash table of tokens. A 16-byte bucket stores a token's hash, called its
//! fingerprint, and its expiry.
//!
//! The standard library's hash tables double as they grow, so they would take up to 39 bytes a
//! token. This table takes 18 to 28. It never deletes a single token. Instead, a new token reuses
//! the bucket of an expired token, and a rebuild of the table leaves expired tokens out.

use crate::state::Ms;
use crate::state::formats::fingerprint::Fingerprint;
use crate::state::formats::tokens::PackedTokens;

/// One bucket of a hash table of tokens. `head` and `tail` together are a token's 96-bit hash.
/// `until` is the token's expiry, in milliseconds after the table's `base` time, or zero if the
/// bucket is free.
#[derive(Clone, Copy, Default)]
struct Bucket {
    head: u64,
    tail: u32,
    until: u32,
}

/// A multiplier that scrambles a token's hash to decide where the token is stored. It is random for
/// each node, so that no choice or order of tokens can crowd one part of a hash table.
#[derive(Clone, Copy)]
pub struct Spread(u64);

impl Spread {
    pub fn new(random: u64) -> Self {
        Self(random | 1)
    }

    /// Returns the index of the hash table (shard) in which a token belongs. `head` is the first 64
    /// bits of the token's hash. `count` is the number of tables, a power of two up to 1,024.
    #[inline]
    pub fn shard(self, head: u64, count: usize) -> usize {
        (head.wrapping_mul(self.0) >> 54) as usize % count
    }

    /// Returns the index of the bucket at which the lookup of a token starts. `head` is the first
    /// 64 bits of the token's hash, and `count` is the number of buckets in the table.
    #[inline]
    fn bucket(self, head: u64, count: usize) -> usize {
        ((u64::from((head.wrapping_mul(self.0) >> 22) as u32) * count as u64) >> 32) as usize
    }
}

/// The outcome of storing a token with [`Shard::put`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Put {
    New,
    /// The token was known already, and its expiry has been extended. The value is its old expiry.
    Prolonged(Ms),
    Unchanged,
}

/// A hash table of tokens that uses linear probing: a token is in the bucket that its hash maps to,
/// or in a later bucket with no free bucket in between.
#[derive(Default)]
pub struct Shard {
    buckets: Box<[Bucket]>,
    base: Ms,
    /// No token expires before `earliest` or after `latest`. Both are milliseconds after `base`.
    earliest: u32,
    latest: u32,
    /// How many buckets are not free, including those of expired tokens.
    taken: u32,
}

/// Returns how many buckets to allocate for this many tokens, with room to grow. The number is
/// rounded up to fill one of jemalloc's allocation sizes, because jemalloc would reserve that much
/// memory anyway.
fn buckets_for(tokens: usize) -> usize {
    let wanted = tokens * 3 / 2;
    wanted.next_multiple_of(1 << wanted.max(4).ilog2().saturating_sub(2))
}

impl Shard {
    pub fn buckets(&self) -> usize {
        self.buckets.len()
    }

    /// Returns how many buckets hold a token. If some token [has expired](Self::has_expired), the
    /// count includes it until its bucket is reused or the table is rebuilt.
    pub fn taken(&self) -> usize {
        self.taken as usize
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.buckets)
    }

    #[inline]
    fn offset(&self, time: Ms) -> u32 {
        (time - self.base).clamp(0, u32::MAX.into()) as u32
    }

    pub fn has_expired(&self, now: Ms) -> bool {
        self.taken > 0 && self.earliest <= self.offset(now)
    }

    /// Returns whether at least about half of the tokens have expired, so that a rebuild would free
    /// memory.
    pub fn is_stale(&self, now: Ms) -> bool {
        self.taken > 0 && self.earliest.midpoint(self.latest) <= self.offset(now)
    }

    pub fn is_all_expired(&self, now: Ms) -> bool {
        self.latest <= self.offset(now)
    }

    /// Starts to fetch into the CPU cache the buckets that a lookup of a token will read. It
    /// fetches three cache lines, because most lookups end within those.
    #[inline]
    pub fn prefetch(&self, head: u64, spread: Spread) {
        let first = spread.bucket(head, self.buckets.len());
        for line in 0..3 {
            prefetch_index::prefetch_index(&self.buckets, first + line * 4);
        }
    }

    /// Finds the unexpired tokens whose 96-bit hash starts with the 64 bits in `head`. Returns the
    /// remaining 32 bits of each hash, with the token's expiry.
    pub fn find(&self, head: u64, spread: Spread, now: Ms) -> impl Iterator<Item = (u32, Ms)> {
        let (before, after) = self.buckets.split_at(spread.bucket(head, self.buckets.len()));
        let now = self.offset(now);
        (after.iter().chain(before).take_while(|bucket| bucket.until != 0))
            .filter(move |bucket| bucket.head == head && bucket.until > now)
            .map(|bucket| (bucket.tail, self.base + Ms::from(bucket.until)))
    }

    pub fn live(&self, now: Ms) -> impl Iterator<Item = (Fingerprint, Ms)> {
        let now = self.offset(now);
        self.buckets.iter().filter(move |bucket| bucket.until > now).map(|bucket| {
            (
                Fingerprint { head: bucket.head, tail: bucket.tail },
                self.base + Ms::from(bucket.until),
            )
        })
    }

    /// Returns the unexpired tokens, packed for saving or replication, or `None` if there are none.
    pub fn packed(&self, now: Ms) -> Option<PackedTokens> {
        PackedTokens::of(self.live(now), self.taken(), now)
    }

    /// Remembers a token. `until` is its expiry, and must be later than `now`. If the token is
    /// known already, its expiry is extended only if `prolongs` is true.
    #[inline]
    pub fn put(
        &mut self,
        token: Fingerprint,
        until: Ms,
        prolongs: bool,
        spread: Spread,
        now: Ms,
    ) -> Put {
        let count = self.buckets.len();
        if self.taken() >= count - count / 8 || !(1..u32::MAX).contains(&self.offset(until)) {
            self.rebuild(1, spread, now);
        }
        let (count, until, now) = (self.buckets.len(), self.offset(until), self.offset(now));
        let (mut at, mut reusable) = (spread.bucket(token.head, count), None);
        let mut put = Put::New;
        // The table always has a free bucket, so this loop ends.
        loop {
            let bucket = self.buckets[at];
            if bucket.until == 0 {
                self.taken += u32::from(reusable.is_none());
                at = reusable.unwrap_or(at);
                break;
            }
            if bucket.head == token.head && bucket.tail == token.tail {
                if bucket.until > now {
                    if !prolongs || bucket.until >= until {
                        return Put::Unchanged;
                    }
                    put = Put::Prolonged(self.base + Ms::from(bucket.until));
                }
                break;
            }
            if bucket.until <= now && reusable.is_none() {
                reusable = Some(at);
            }
            at = if at + 1 == count { 0 } else { at + 1 };
        }
        self.buckets[at] = Bucket { head: token.head, tail: token.tail, until };
        (self.earliest, self.latest) = (self.earliest.min(until), self.latest.max(until));
        put
    }

    /// Replaces the table with a new one that has only the unexpired tokens. `more` is the number
    /// of additional tokens that the new table must have room for.
    #[inline(never)]
    pub fn rebuild(&mut self, more: usize, spread: Spread, now: Ms) {
        let expired = self.offset(now);
        let old = if self.is_all_expired(now) { &[][..] } else { &self.buckets };
        let live = || old.iter().filter(|bucket| bucket.until > expired);
        let tokens = if self.earliest > expired { self.taken() } else { live().count() };
        let mut new = Self {
            buckets: vec![Bucket::default(); buckets_for(tokens + more)].into(),
            base: now,
            earliest: u32::MAX,
            latest: 0,
            taken: tokens as u32,
        };
        let count = new.buckets.len();
        for bucket in live() {
            let mut at = spread.bucket(bucket.head, count);
            while new.buckets[at].until != 0 {
                at = if at + 1 == count { 0 } else { at + 1 };
            }
            let until = new.offset(self.base + Ms::from(bucket.until));
            new.buckets[at] = Bucket { until, ..*bucket };
            (new.earliest, new.latest) = (new.earliest.min(until), new.latest.max(until));
        }
        *self = new;
    }
}
