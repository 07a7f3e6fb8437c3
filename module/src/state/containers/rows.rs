//! This module stores the *entries* of a node, which are its records of active counters. It finds
//! an entry by key, by handle (the entry's number), or by row. Counters are in the same row if
//! their keys are the same up to the closing brace.
//!
//! One entry of each row, its *head*, is listed in the hash table under the row's name, such as
//! `{posts:1}`. The row's other entries are listed under their whole keys. So a row with one entry
//! costs one bucket and one hash lookup. A second lookup is needed only if the head is for a
//! different column. The entries of a row are linked in a ring, in the order of their arrival.

use std::ops::{Index, IndexMut};

use counter_protocol::key::row_of;

use super::table::{Named, Table};
use crate::state::Handle;
use crate::state::counter::entry::Entry;

/// The links of one counter's entry in a circular list that joins the entries of all counters of
/// the same row. An entry that is alone in its row links to itself.
#[derive(Debug, Clone, Copy, Default)]
pub struct Ring {
    previous: Handle,
    next: Handle,
}

impl Named for Entry {
    #[inline]
    fn name(&self) -> &[u8] {
        self.key.get(..usize::from(self.name_len)).unwrap_or(&self.key)
    }
}

/// Returns the length of `name`, which is a counter's key or the row part of that key, as a `u16`.
/// The length always fits, because a valid key is far shorter than `u16::MAX`.
fn length_of(name: &[u8]) -> u16 {
    u16::try_from(name.len()).unwrap_or(u16::MAX)
}

fn is_head(entry: &Entry) -> bool {
    entry.name().len() < entry.key.len()
}

/// A hash table of entries (the node's records of active counters). Given one entry, it also finds
/// the entries for the other columns of the same database row.
pub struct Rows {
    table: Table<Entry>,
    /// How many counters the hash table lists under their whole key. One counter of each row is
    /// listed under the row's name, such as `{posts:1}`, instead, and is not counted here.
    followers: usize,
}

impl Rows {
    pub fn new(random: &mut fastrand::Rng) -> Self {
        Self { table: Table::new(random), followers: 0 }
    }

    #[inline]
    pub fn find(&self, key: &[u8]) -> Option<Handle> {
        let head = self.table.find(row_of(key))?;
        if *self[head].key == *key {
            return Some(head);
        }
        // The table lists one counter of each row under the row's name, such as `{posts:1}`. A
        // client may send that name as a key, and must not get that counter. So the result's whole
        // key is compared.
        self.table.find(key).filter(|handle| *self[*handle].key == *key)
    }

    /// Starts to fetch into the CPU cache the hash buckets that a lookup of this key may read.
    #[inline]
    pub fn prefetch(&self, key: &[u8]) {
        self.table.prefetch(row_of(key));
        if self.followers > 0 {
            self.table.prefetch(key);
        }
    }

    /// Starts to fetch into the CPU cache the hash buckets that will be read when these counters
    /// are looked up or removed.
    pub fn prefetch_all<'a>(&self, entries: impl Iterator<Item = &'a Entry>) {
        // Looking up a counter also reads the bucket of the first counter of its row. That bucket
        // is not fetched separately, because the first counter is usually in the same batch, and so
        // is among `entries` too.
        self.table.prefetch_all(entries.map(Entry::name));
    }

    /// Adds a counter's entry, and returns its handle (its number in the table). The entry's key
    /// must be valid, and must not be in the table yet.
    pub fn insert(&mut self, mut entry: Entry) -> Handle {
        let row = row_of(&entry.key);
        let Some(head) = self.table.find(row) else {
            entry.name_len = length_of(row);
            let handle = self.table.insert(entry);
            self[handle].ring = Ring { previous: handle, next: handle };
            return handle;
        };
        let last = self[head].ring.previous;
        (entry.name_len, entry.ring) = (length_of(&entry.key), Ring { previous: last, next: head });
        let handle = self.table.insert(entry);
        self[last].ring.next = handle;
        self[head].ring.previous = handle;
        self.followers += 1;
        handle
    }

    /// Removes a counter's entry. The table lists one entry of each row under the row's name, such
    /// as `{posts:1}`. If that entry is removed, the row's next entry is listed under that name
    /// instead.
    pub fn remove(&mut self, handle: Handle) {
        let entry = &self[handle];
        let (Ring { previous, next }, name_len) = (entry.ring, entry.name_len);
        let was_head = is_head(entry);
        self.table.remove(handle);
        if next == handle {
            return;
        }
        self[previous].ring.next = next;
        self[next].ring.previous = previous;
        self.followers -= 1;
        if was_head {
            self.table.rename(next, |entry| entry.name_len = name_len);
        }
    }

    /// Returns whether the table has no other counter of the same database row as this counter.
    #[inline]
    pub fn is_alone(&self, handle: Handle) -> bool {
        self[handle].ring.next == handle
    }

    /// Returns the counter `first`, followed by the table's other counters of the same database
    /// row.
    pub fn row(&self, first: Handle) -> impl Iterator<Item = Handle> {
        let next = move |at: &Handle| Some(self[*at].ring.next).filter(|next| *next != first);
        std::iter::successors(Some(first), next)
    }

    pub fn trim(&mut self) {
        self.table.trim();
    }

    /// Returns the entry with this handle (entry number), or `None` if there is none. Handles are
    /// reused, so the handle of a removed entry may return a different entry.
    #[inline]
    pub fn get(&self, handle: Handle) -> Option<&Entry> {
        self.table.get(handle)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.table.iter()
    }
}

impl Index<Handle> for Rows {
    type Output = Entry;

    #[inline]
    fn index(&self, handle: Handle) -> &Entry {
        &self.table[handle]
    }
}

impl IndexMut<Handle> for Rows {
    #[inline]
    fn index_mut(&mut self, handle: Handle) -> &mut Entry {
        &mut self.table[handle]
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use fastrand::Rng;
    use itertools::Itertools;

    use super::*;
    use crate::seeded_tests::setting;

    #[test]
    fn rows_behave_as_a_map_whose_keys_are_grouped() {
        let mut random = Rng::with_seed(setting("SEED", 0));
        let (mut rows, mut map) = (Rows::new(&mut random), BTreeMap::new());
        for step in 0..setting("FUZZ_RUNS", 20_000) {
            let row = format!("{}{{m:{}}}", ["", "p:"][random.usize(..2)], random.u8(..12));
            let key = format!("{row}:{}", "c".repeat([1, 2, 3, 40, 64][random.usize(..5)]));
            // The table alternately fills and empties, so that rows of every size occur.
            if random.u8(..10) < [8, 1][(step / 1_000 % 2) as usize] {
                let insert = || rows.insert(Entry::new(key.as_bytes(), 0));
                map.entry(key.clone()).or_insert_with(insert);
            } else if let Some(handle) = map.remove(&key) {
                rows.remove(handle);
            }
            assert_eq!(rows.find(key.as_bytes()), map.get(&key).copied());
            assert_eq!(rows.find(row.as_bytes()), None);
            let members = map.iter().filter(|(key, _)| key.starts_with(&row)).collect_vec();
            let handles = members.iter().map(|(_, handle)| **handle).sorted().collect_vec();
            for (key, handle) in members {
                assert_eq!(rows.find(key.as_bytes()), Some(*handle));
                assert_eq!(rows.row(*handle).take(9).sorted().collect_vec(), handles);
                assert_eq!(rows.is_alone(*handle), handles.len() == 1);
            }
            assert_eq!(rows.followers, rows.iter().filter(|entry| !is_head(entry)).count());
        }
    }

    #[test]
    fn an_entry_stays_small() {
        assert_eq!(size_of::<Entry>(), 120);
    }
}
