//! A hash index from a key's hash to its entry.
//!
//! With many dirty counters, a lookup mostly waits for memory. Here the first place to look follows
//! from the hash alone, so it can be fetched ahead of the lookup. The maps of the standard
//! library cannot do that, and wait twice: for a tag, and for the item.

use super::ids::Handle;

/// It includes the hash, so that a search or a resize reads no entry.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Link {
    hash: u32,
    handle: Handle,
}

const FREE: Link = Link { hash: 0, handle: Handle::MAX };

/// Open addressing with linear probing: a link is at the place that its hash names, or after it with
/// no free place in between.
#[derive(Default)]
pub struct HashIndex {
    /// The length is 0 or a power of two. At least a quarter are free, so every search ends.
    places: Box<[Link]>,
    len: usize,
}

impl HashIndex {
    fn mask(&self) -> usize {
        self.places.len().wrapping_sub(1)
    }

    /// Starts to fetch the memory that a search for this hash will read.
    #[inline]
    pub fn prefetch(&self, hash: u32) {
        prefetch_index::prefetch_index(&self.places, hash as usize & self.mask());
    }

    /// The first place, from the hash's own on, that is free or has a wanted link.
    #[inline]
    fn search(&self, hash: u32, is_wanted: impl Fn(Link) -> bool) -> usize {
        let mut at = hash as usize & self.mask();
        while self.places.get(at).is_some_and(|link| *link != FREE && !is_wanted(*link)) {
            at = (at + 1) & self.mask();
        }
        at
    }

    #[inline]
    pub fn find(&self, hash: u32, is_it: impl Fn(Handle) -> bool) -> Option<Handle> {
        let at = self.search(hash, |link| link.hash == hash && is_it(link.handle));
        self.places.get(at).filter(|link| **link != FREE).map(|link| link.handle)
    }

    /// The handle must not be in the index.
    pub fn insert(&mut self, hash: u32, handle: Handle) {
        if self.len >= self.places.len() / 4 * 3 {
            self.resize(self.places.len().max(4) * 2);
        }
        self.places[self.search(hash, |_| false)] = Link { hash, handle };
        self.len += 1;
    }

    pub fn remove(&mut self, hash: u32, handle: Handle) {
        let (mut gap, mask) = (self.search(hash, |link| link.handle == handle), self.mask());
        if self.places.get(gap).is_none_or(|link| *link == FREE) {
            return;
        }
        // A later link moves into the gap, unless that would put it before its own place.
        let mut at = (gap + 1) & mask;
        while self.places[at] != FREE {
            let link = self.places[at];
            if at.wrapping_sub(link.hash as usize) & mask >= at.wrapping_sub(gap) & mask {
                (self.places[gap], gap) = (link, at);
            }
            at = (at + 1) & mask;
        }
        self.places[gap] = FREE;
        self.len -= 1;
    }

    /// Shrinks if it is less than a sixteenth full, but not below `kept` places.
    pub fn shrink(&mut self, kept: usize) {
        if self.places.len() > kept && self.len * 16 < self.places.len() {
            self.resize(kept.max(self.len * 4));
        }
    }

    fn resize(&mut self, places: usize) {
        let places = if places == 0 { 0 } else { places.max(8).next_power_of_two() };
        let old = std::mem::replace(&mut self.places, vec![FREE; places].into());
        for link in old.into_iter().filter(|link| *link != FREE) {
            self.places[self.search(link.hash, |_| false)] = link;
        }
    }
}
