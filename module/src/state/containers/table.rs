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
/// The buckets that a shard keeps when its items are removed, because the next flush interval is
/// likely to bring as many items again.
const KEPT_BUCKETS: usize = 512;
/// The number of lookups that are best prefetched together.
pub const PREFETCHED: usize = 32;

/// An item of a [`Table`]. No two items of a table have the same name.
pub trait Named {
    fn name(&self) -> &[u8];
}

/// A map whose items also have a handle, which finds them without hashing.
pub struct Table<T> {
    hasher: ahash::RandomState,
    shards: Box<[HashIndex; SHARDS]>,
    /// The shard that was trimmed last.
    trimmed: usize,
    /// The items. A handle encodes the number of a chunk and a position in that chunk.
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

    /// Returns the shard that a key belongs to, and the key's hash within that shard.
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

    /// Starts to fetch the buckets of several keys. All keys are hashed first, because the
    /// processor overlaps only fetches that are issued close together.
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

    /// Changes an item's name, and keeps its handle.
    pub fn rename(&mut self, handle: Handle, change: impl FnOnce(&mut T)) {
        let (shard, hash) = self.locate(self[handle].name());
        self.shards[shard].remove(hash, handle);
        change(&mut self[handle]);
        let (shard, hash) = self.locate(self[handle].name());
        self.shards[shard].insert(hash, handle);
    }

    /// Shrinks one shard per cron tick. At `hz 10`, an idle table is small again within a minute.
    pub fn trim(&mut self) {
        self.trimmed = (self.trimmed + 1) % SHARDS;
        self.shards[self.trimmed].shrink(0);
    }

    /// Returns the item at a handle that may be outdated. If the handle has been reused, the item
    /// is a different one.
    pub fn get(&self, handle: Handle) -> Option<&T> {
        self.chunks.get(handle as usize / CHUNK)?.get(handle as usize % CHUNK)
    }

    /// Returns a number that is greater than every handle in use.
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
