//! Entries by key and by handle. It grows and shrinks in small pieces, so no resize stalls Redis.

use std::collections::BTreeSet;
use std::ops::{Index, IndexMut};

use hashbrown::HashTable;
use slab::Slab;

use super::entry::Entry;

const SHARDS: usize = 1_024;
const CHUNK: usize = 256;

pub type Handle = u32;

pub struct Table {
    hasher: ahash::RandomState,
    shards: Box<[HashTable<Handle>; SHARDS]>,
    chunks: Chunks,
}

#[derive(Default)]
struct Chunks {
    all: Vec<Slab<Entry>>,
    /// Filled lowest first, so that the high ones empty and give their memory back.
    with_room: BTreeSet<usize>,
}

impl Chunks {
    fn get(&self, handle: Handle) -> &Entry {
        &self.all[handle as usize / CHUNK][handle as usize % CHUNK]
    }
}

/// Uses bits that the shard's own table does not: it takes the low ones and the top seven.
fn shard_of(hash: u64) -> usize {
    (hash >> 40) as usize % SHARDS
}

impl Table {
    pub fn new(random: &mut fastrand::Rng) -> Self {
        let [a, b, c, d] = std::array::from_fn(|_| random.u64(..));
        Self {
            hasher: ahash::RandomState::with_seeds(a, b, c, d),
            shards: Box::new(std::array::from_fn(|_| HashTable::new())),
            chunks: Chunks::default(),
        }
    }

    #[inline]
    pub fn find(&self, key: &[u8]) -> Option<Handle> {
        let hash = self.hasher.hash_one(key);
        self.shards[shard_of(hash)].find(hash, |handle| *self[*handle].key == *key).copied()
    }

    pub fn insert(&mut self, entry: Entry) -> Handle {
        let Self { hasher, shards, chunks } = self;
        let hash = hasher.hash_one(&*entry.key);
        let number = chunks.with_room.first().copied().unwrap_or_else(|| {
            chunks.with_room.insert(chunks.all.len());
            chunks.all.push(Slab::new());
            chunks.all.len() - 1
        });
        let chunk = &mut chunks.all[number];
        chunk.reserve_exact(CHUNK - chunk.len());
        let handle = (number * CHUNK + chunk.insert(entry)) as Handle;
        if chunk.len() == CHUNK {
            chunks.with_room.remove(&number);
        }
        shards[shard_of(hash)]
            .insert_unique(hash, handle, |h| hasher.hash_one(&*chunks.get(*h).key));
        handle
    }

    pub fn remove(&mut self, handle: Handle) {
        let Self { hasher, shards, chunks } = self;
        let number = handle as usize / CHUNK;
        let chunk = &mut chunks.all[number];
        if chunk.len() == CHUNK {
            chunks.with_room.insert(number);
        }
        let entry = chunk.remove(handle as usize % CHUNK);
        if chunk.is_empty() && number > 0 {
            *chunk = Slab::new();
        }
        let hash = hasher.hash_one(&*entry.key);
        let shard = &mut shards[shard_of(hash)];
        if let Ok(found) = shard.find_entry(hash, |h| *h == handle) {
            found.remove();
        }
        if shard.capacity() > 64 && shard.len() < shard.capacity() / 8 {
            shard.shrink_to(shard.len() * 2, |h| hasher.hash_one(&*chunks.get(*h).key));
        }
    }

    /// For a handle that may have been freed, or even reused, since it was noted.
    pub fn get(&self, handle: Handle) -> Option<&Entry> {
        self.chunks.all.get(handle as usize / CHUNK)?.get(handle as usize % CHUNK)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.chunks.all.iter().flatten().map(|(_, entry)| entry)
    }
}

impl Index<Handle> for Table {
    type Output = Entry;

    #[inline]
    fn index(&self, handle: Handle) -> &Entry {
        self.chunks.get(handle)
    }
}

impl IndexMut<Handle> for Table {
    #[inline]
    fn index_mut(&mut self, handle: Handle) -> &mut Entry {
        &mut self.chunks.all[handle as usize / CHUNK][handle as usize % CHUNK]
    }
}
