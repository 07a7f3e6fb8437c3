//! This module has a hash index. Given the hash of a key, it finds the key's *handle*: the number
//! under which the key's item is stored elsewhere.

use crate::state::Handle;

/// One bucket of the hash index. It has an item's handle (the number under which the item is stored
/// elsewhere) and the hash of its key. With the hash at hand, scanning or resizing the index need
/// not read the items.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Bucket {
    hash: u32,
    handle: Handle,
}

const FREE: Bucket = Bucket { hash: 0, handle: Handle::MAX };

/// A hash table of handles (the numbers under which items are stored elsewhere). It uses linear
/// probing, so that the memory for a lookup can be prefetched.
///
/// With many dirty counters, a lookup spends most of its time waiting for memory. In this table,
/// the hash alone gives the first bucket to read, so that bucket can be fetched while other work
/// goes on. `hashbrown::HashTable` has no way to prefetch, and waits for memory twice: first for
/// its control byte, then for the item.
///
/// The table below compares the two at 5 million entries in 512 shards, on an AMD EPYC. Each
/// operation followed its prefetch by about 100 ns of other work, which is subtracted. Times are
/// thread CPU time, the median of three runs. A pause is the slowest 16 consecutive operations.
///
/// | | Hit | Insert | Remove | Longest pause | Bytes per entry |
/// |---|---|---|---|---|---|
/// | `HashIndex` | 62 ns | 94 ns | 53 ns | 0.3 ms | 13.4 |
/// | `HashTable` 0.17 | 330 ns | 177 ns | 338 ns | 0.5 ms | 15.1 |
#[derive(Default)]
pub struct HashIndex {
    /// The buckets. Their number is 0 or a power of two. At least a quarter of them are free, so a
    /// lookup, which stops at a free bucket, always ends.
    buckets: Box<[Bucket]>,
    len: usize,
}

impl HashIndex {
    fn mask(&self) -> usize {
        self.buckets.len().wrapping_sub(1)
    }

    /// Starts to fetch into the CPU cache the first bucket that a lookup of this hash will read.
    #[inline]
    pub fn prefetch(&self, hash: u32) {
        prefetch_index::prefetch_index(&self.buckets, hash as usize & self.mask());
    }

    /// Scans the buckets, starting at the one that `hash` maps to. Returns the position of the
    /// first bucket that is free or for which `is_wanted` returns true.
    #[inline]
    fn search(&self, hash: u32, is_wanted: impl Fn(Bucket) -> bool) -> usize {
        let mut at = hash as usize & self.mask();
        while self.buckets.get(at).is_some_and(|item| *item != FREE && !is_wanted(*item)) {
            at = (at + 1) & self.mask();
        }
        at
    }

    #[inline]
    pub fn find(&self, hash: u32, is_it: impl Fn(Handle) -> bool) -> Option<Handle> {
        let at = self.search(hash, |item| item.hash == hash && is_it(item.handle));
        self.buckets.get(at).filter(|item| **item != FREE).map(|item| item.handle)
    }

    /// Adds an item's handle (its number) under the hash of its key. The handle must not be in the
    /// index yet.
    pub fn insert(&mut self, hash: u32, handle: Handle) {
        if self.len >= self.buckets.len() / 4 * 3 {
            self.resize(self.buckets.len().max(4) * 2);
        }
        self.buckets[self.search(hash, |_| false)] = Bucket { hash, handle };
        self.len += 1;
    }

    pub fn remove(&mut self, hash: u32, handle: Handle) {
        let (mut gap, mask) = (self.search(hash, |item| item.handle == handle), self.mask());
        if self.buckets.get(gap).is_none_or(|item| *item == FREE) {
            return;
        }
        // A lookup stops at a free bucket, so the removed item must leave no gap. Each following
        // item moves back into the gap, unless that would put it before the bucket that its hash
        // maps to, where a lookup would miss it.
        let mut at = (gap + 1) & mask;
        while self.buckets[at] != FREE {
            let item = self.buckets[at];
            if at.wrapping_sub(item.hash as usize) & mask >= at.wrapping_sub(gap) & mask {
                (self.buckets[gap], gap) = (item, at);
            }
            at = (at + 1) & mask;
        }
        self.buckets[gap] = FREE;
        self.len -= 1;
    }

    /// Shrinks the index if it is less than a sixteenth full. `kept` is the least number of buckets
    /// to keep.
    pub fn shrink(&mut self, kept: usize) {
        if self.buckets.len() > kept && self.len * 16 < self.buckets.len() {
            self.resize(kept.max(self.len * 4));
        }
    }

    fn resize(&mut self, buckets: usize) {
        let buckets = if buckets == 0 { 0 } else { buckets.max(8).next_power_of_two() };
        let old = std::mem::replace(&mut self.buckets, vec![FREE; buckets].into());
        for item in old.into_iter().filter(|item| *item != FREE) {
            self.buckets[self.search(item.hash, |_| false)] = item;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use fastrand::Rng;

    use super::*;
    use crate::seeded_tests::setting;

    #[test]
    fn a_hash_index_behaves_as_a_set() {
        let mut random = Rng::with_seed(setting("SEED", 0));
        let (mut index, mut set) = (HashIndex::default(), BTreeSet::new());
        // There are few distinct hashes, so that they collide. They lie on both sides of zero, so
        // that lookups wrap from the last bucket to the first.
        let hash_of = |handle: u32| (handle % 61).wrapping_sub(30).wrapping_mul(3);
        for step in 0..setting("FUZZ_RUNS", 20_000) {
            let handle = random.u32(..300);
            if step / 3_000 % 2 == 0 && random.bool() {
                if set.insert(handle) {
                    index.insert(hash_of(handle), handle);
                }
            } else {
                set.remove(&handle);
                index.remove(hash_of(handle), handle);
                index.shrink(random.usize(..2) * 16);
            }
            for handle in [handle, random.u32(..300), random.u32(..300)] {
                let found = index.find(hash_of(handle), |other| other == handle);
                assert_eq!(found, set.get(&handle).copied());
            }
        }
    }
}
