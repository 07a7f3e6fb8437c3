//! This module finds the entries of a node's counters by key, by handle and by row. A row is all
//! counters whose keys are the same up to the closing brace.
//!
//! One entry of each row, its *head*, is in the table under the name of the row. The row's other
//! entries are there under their whole keys. So a row that has one entry costs one bucket and one
//! probe, and a lookup probes again only if it finds a head with another column. The entries of a
//! row form a ring, in the order of their arrival.

use std::ops::{Index, IndexMut};

use counter_protocol::key::row_of;

use super::table::{Named, Table};
use crate::state::Handle;
use crate::state::counter::entry::Entry;

/// An entry's neighbours in the circular list that links all entries of one row. An entry that is
/// alone in its row is its own neighbour.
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

/// Returns the length of the name under which the table lists an entry, as a `u16`. A valid key is
/// far shorter than `u16::MAX`.
fn length_of(name: &[u8]) -> u16 {
    u16::try_from(name.len()).unwrap_or(u16::MAX)
}

fn is_head(entry: &Entry) -> bool {
    entry.name().len() < entry.key.len()
}

/// A table of entries that also finds the other entries of an entry's row.
pub struct Rows {
    table: Table<Entry>,
    /// How many entries are listed under their whole key. One entry of each row, its head, is
    /// listed under the row's name instead, and is not counted.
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
        // The table lists one entry of each row under the row's name, such as `{posts:1}`. A client
        // may send that name as a key, and must not get that entry, so the whole key is compared.
        self.table.find(key).filter(|handle| *self[*handle].key == *key)
    }

    /// Starts to fetch the buckets that a lookup of this key may read.
    #[inline]
    pub fn prefetch(&self, key: &[u8]) {
        self.table.prefetch(row_of(key));
        if self.followers > 0 {
            self.table.prefetch(key);
        }
    }

    /// Starts to fetch the buckets that lookups and removals of these entries will read.
    pub fn prefetch_all<'a>(&self, entries: impl Iterator<Item = &'a Entry>) {
        // Finding an entry also reads the bucket of its row's first entry. That bucket is not
        // fetched separately, because that first entry is usually in the same lease.
        self.table.prefetch_all(entries.map(Entry::name));
    }

    /// Adds an entry, whose key must be valid and not in the table yet.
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

    /// Removes an entry. If the table listed it under the name of its row, the next entry of the
    /// row takes over that name.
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

    /// Returns whether the entry is the only one of its row.
    #[inline]
    pub fn is_alone(&self, handle: Handle) -> bool {
        self[handle].ring.next == handle
    }

    /// Returns all entries of a row, starting with `first`.
    pub fn row(&self, first: Handle) -> impl Iterator<Item = Handle> {
        let next = move |at: &Handle| Some(self[*at].ring.next).filter(|next| *next != first);
        std::iter::successors(Some(first), next)
    }

    pub fn trim(&mut self) {
        self.table.trim();
    }

    /// Returns the entry at a handle that may be outdated. If the handle has been reused, the entry
    /// is a different one.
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
