//! This module has a map that finds items by name, or by a number called a handle. The map grows
//! and shrinks in small pieces, so no resize stalls Redis.

use std::collections::BTreeSet;
use std::ops::{Index, IndexMut};

use slab::Slab;
use smallvec::SmallVec;

use super::index::HashIndex;
use crate::state::Handle;

const SHARDS: usize = 512;
const CHUNK: usize = 256;
/// The least number of hash buckets that a shard (one part of the table's index) keeps when items
/// are removed. A flush removes many items, but as many are likely to return before the next flush.
const KEPT_BUCKETS: usize = 512;
/// How many lookups to prefetch from memory in one batch for the best speed.
pub const PREFETCHED: usize = 32;

/// An item of a [`Table`]. No two items of a table have the same name.
pub trait Named {
    fn name(&self) -> &[u8];
}

/// A hash map of named items. Each item also has a handle: a number that finds the item without
/// hashing its name.
pub struct Table<T> {
    hasher: ahash::RandomState,
    shards: Box<[HashIndex; SHARDS]>,
    /// The position in `shards` of the hash index that `trim` shrank last.
    trimmed: usize,
    /// The items, in chunks of up to `CHUNK`. An item's handle (its number) is the chunk's index
    /// times `CHUNK`, plus the item's position in that chunk.
    chunks: Vec<Slab<T>>,
    /// The chunks that are not full. The lowest is filled first, so that the high chunks become
    /// empty and give their memory back.
    with_room: BTreeSet<usize>,
}

impl<T: Named> Table<T> {
    pub fn new(random: &mut fastrand::Rng) -> Self {
        let [a, b, c, d] = std::array::from_fn(|_| random.u64(..));
        Self {
            hasher: ahash::RandomState::with_seeds(a, b, c, d),
            shards: Box::new(std::array::from_fn(|_| HashIndex::default())),
            trimmed: 0,
            chunks: Vec::new(),
            with_room: BTreeSet::new(),
        }
    }

    /// Hashes a key. Returns which shard (part of the table's index) the key belongs to, and the
    /// hash to use within that shard.
    #[inline]
    fn locate(&self, key: &[u8]) -> (usize, u32) {
        let hash = self.hasher.hash_one(key);
        ((hash >> 32) as usize % SHARDS, hash as u32)
    }

    #[inline]
    pub fn find(&self, key: &[u8]) -> Option<Handle> {
        let (shard, hash) = self.locate(key);
        self.shards[shard].find(hash, |handle| self[handle].name() == key)
    }

    #[inline]
    pub fn prefetch(&self, key: &[u8]) {
        let (shard, hash) = self.locate(key);
        self.shards[shard].prefetch(hash);
    }

    /// Starts to fetch the hash buckets of several keys into the CPU cache. All keys are hashed
    /// before the first fetch, because the processor overlaps fetches only if they are issued close
    /// together.
    pub fn prefetch_all<'a>(&self, keys: impl Iterator<Item = &'a [u8]>) {
        let buckets: SmallVec<[(usize, u32); PREFETCHED]> =
            keys.map(|key| self.locate(key)).collect();
        buckets.into_iter().for_each(|(shard, hash)| self.shards[shard].prefetch(hash));
    }

    pub fn insert(&mut self, item: T) -> Handle {
        let (shard, hash) = self.locate(item.name());
        let number = self.with_room.first().copied().unwrap_or_else(|| {
            self.with_room.insert(self.chunks.len());
            self.chunks.push(Slab::new());
            self.chunks.len() - 1
        });
        let chunk = &mut self.chunks[number];
        chunk.reserve_exact(CHUNK - chunk.len());
        let handle = (number * CHUNK + chunk.insert(item)) as Handle;
        if chunk.len() == CHUNK {
            self.with_room.remove(&number);
        }
        self.shards[shard].insert(hash, handle);
        handle
    }

    pub fn remove(&mut self, handle: Handle) {
        let (shard, hash) = self.locate(self[handle].name());
        let number = handle as usize / CHUNK;
        let chunk = &mut self.chunks[number];
        if chunk.len() == CHUNK {
            self.with_room.insert(number);
        }
        chunk.remove(handle as usize % CHUNK);
        if chunk.is_empty() && number > 0 {
            *chunk = Slab::new();
        }
        self.shards[shard].remove(hash, handle);
        self.shards[shard].shrink(KEPT_BUCKETS);
    }

    /// Calls `change` to alter an item's name, and lists the item under the new name. The item
    /// keeps its handle (its number in the table).
    pub fn rename(&mut self, handle: Handle, change: impl FnOnce(&mut T)) {
        let (shard, hash) = self.locate(self[handle].name());
        self.shards[shard].remove(hash, handle);
        change(&mut self[handle]);
        let (shard, hash) = self.locate(self[handle].name());
        self.shards[shard].insert(hash, handle);
    }

    /// Shrinks the next shard (part of the table's index), if that shard is nearly empty. Redis's
    /// cron calls this once per tick. At the default of 10 ticks a second, an idle table is small
    /// again within a minute.
    pub fn trim(&mut self) {
        self.trimmed = (self.trimmed + 1) % SHARDS;
        self.shards[self.trimmed].shrink(0);
    }

    /// Returns the item with this handle (item number), or `None` if there is none. Handles are
    /// reused, so the handle of a removed item may return a different item.
    pub fn get(&self, handle: Handle) -> Option<&T> {
        self.chunks.get(handle as usize / CHUNK)?.get(handle as usize % CHUNK)
    }

    /// Returns a number that is greater than the handle (item number) of every item in the table.
    pub fn end(&self) -> Handle {
        (self.chunks.len() * CHUNK) as Handle
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.chunks.iter().flatten().map(|(_, item)| item)
    }
}

impl<T> Index<Handle> for Table<T> {
    type Output = T;

    #[inline]
    fn index(&self, handle: Handle) -> &T {
        &self.chunks[handle as usize / CHUNK][handle as usize % CHUNK]
    }
}

impl<T> IndexMut<Handle> for Table<T> {
    #[inline]
    fn index_mut(&mut self, handle: Handle) -> &mut T {
        &mut self.chunks[handle as usize / CHUNK][handle as usize % CHUNK]
    }
}
