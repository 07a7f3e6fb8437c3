//! Entries by key and by handle. It grows and shrinks in small pieces, so no resize stalls Redis.

use std::collections::BTreeSet;
use std::ops::{Index, IndexMut};

use hashbrown::HashTable;
use slab::Slab;

use super::entry::Entry;
use super::ids::Handle;

const SHARDS: usize = 1_024;
const CHUNK: usize = 256;
/// A shard keeps this much room when its entries go, as the next interval will bring as many.
const KEPT_ROOM: usize = 224;

/// What a shard stores for an entry. It includes the hash, so that resizing reads no entry.
#[derive(Clone, Copy)]
struct Link {
    hash: u32,
    handle: Handle,
}

/// Widens a stored hash. `HashTable` uses the low bits and the top seven, so both must vary.
fn spread(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

fn shrink(shard: &mut HashTable<Link>, room: usize) {
    if shard.capacity() > room * 2 && shard.len() < shard.capacity() / 8 {
        shard.shrink_to(room.max(shard.len() * 2), |link| spread(link.hash));
    }
}

pub struct Table {
    hasher: ahash::RandomState,
    shards: Box<[HashTable<Link>; SHARDS]>,
    /// The shard that was trimmed last.
    trimmed: usize,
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

impl Table {
    pub fn new(random: &mut fastrand::Rng) -> Self {
        let [a, b, c, d] = std::array::from_fn(|_| random.u64(..));
        Self {
            hasher: ahash::RandomState::with_seeds(a, b, c, d),
            shards: Box::new(std::array::from_fn(|_| HashTable::new())),
            trimmed: 0,
            chunks: Chunks::default(),
        }
    }

    /// A key's shard, and its hash within that.
    #[inline]
    fn locate(&self, key: &[u8]) -> (usize, u32) {
        let hash = self.hasher.hash_one(key);
        ((hash >> 32) as usize % SHARDS, hash as u32)
    }

    #[inline]
    pub fn find(&self, key: &[u8]) -> Option<Handle> {
        let (shard, hash) = self.locate(key);
        let is_it = |link: &Link| link.hash == hash && *self[link.handle].key == *key;
        self.shards[shard].find(spread(hash), is_it).map(|link| link.handle)
    }

    pub fn insert(&mut self, entry: Entry) -> Handle {
        let ((shard, hash), chunks) = (self.locate(&entry.key), &mut self.chunks);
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
        self.shards[shard].insert_unique(spread(hash), Link { hash, handle }, |l| spread(l.hash));
        handle
    }

    pub fn remove(&mut self, handle: Handle) {
        let ((shard, hash), chunks) = (self.locate(&self[handle].key), &mut self.chunks);
        let number = handle as usize / CHUNK;
        let chunk = &mut chunks.all[number];
        if chunk.len() == CHUNK {
            chunks.with_room.insert(number);
        }
        chunk.remove(handle as usize % CHUNK);
        if chunk.is_empty() && number > 0 {
            *chunk = Slab::new();
        }
        let shard = &mut self.shards[shard];
        if let Ok(found) = shard.find_entry(spread(hash), |link| link.handle == handle) {
            found.remove();
        }
        shrink(shard, KEPT_ROOM);
    }

    /// Gives back the spare room of the next two shards. So an idle table is small again within a
    /// minute, and a busy one regrows a shard no more often than that.
    pub fn trim(&mut self) {
        for _ in 0..2 {
            self.trimmed = (self.trimmed + 1) % SHARDS;
            shrink(&mut self.shards[self.trimmed], 0);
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
