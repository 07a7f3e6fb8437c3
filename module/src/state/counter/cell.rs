//! This module defines the half of a counter that lives in its Redis key: the cached column value.

use std::num::NonZeroU8;

use serde::{Deserialize, Serialize};

use crate::state::{Answer, Handle, Ms};

/// What Redis knows of a counter's database column: nothing (`Cold`), that the row does not exist
/// (`Missing`), or the column's value without the pending deltas. This type is part of the stored
/// format.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum ColumnState {
    Cold,
    Missing,
    Value(i64),
}

impl From<Answer> for ColumnState {
    fn from(answer: Answer) -> Self {
        match answer {
            Answer::Value(value) => Self::Value(value),
            Answer::Missing => Self::Missing,
            Answer::Unknown | Answer::Added => Self::Cold,
        }
    }
}

/// Each counter's key stores how often SWAPDB had swapped Redis database 0 when the key was
/// written. That count wraps around at this number.
pub(crate) const SWAP_CYCLE: u8 = 32;

const COLD: u8 = 0;
const MISSING: u8 = 1;
const VALUE: u8 = 2;
const NO_HANDLE: [u8; 3] = [0xff; 3];

/// The cached column value of a counter ([`ColumnState`]), and this node's own notes on that value.
/// The fields are packed, so that the value of a Redis key is one 16-byte allocation.
#[derive(Debug, Clone, Copy)]
pub struct Cached {
    value: i64,
    /// The low 32 bits of the Unix time, in milliseconds, at which the value was loaded. Zero means
    /// that it was not loaded on this node. The 32 bits wrap around after 49 days, so a value that
    /// nothing reads for that long can look young for a moment. That only delays its reload.
    loaded_at: u32,
    /// The index of the counter's entry (its pending deltas) in module memory. With this index,
    /// INCR can take its fast path, which adds to the newest delta without looking the counter up.
    ///
    /// The fast path replicates only the INCR command, so a node that replays the command must
    /// already have the delta. A delta can outlive its key, for example after an eviction, and an
    /// AOF that is rewritten without an RDB preamble leaves out every delta that has no key. So the
    /// index is set only after the delta has been replicated in full while this key existed.
    published: [u8; 3],
    /// Three fields in one byte. The top bit is always set, so that the enum [`Cell`] can use a
    /// zero byte to tell its variants apart. The next two bits say which variant of [`ColumnState`]
    /// is cached. The low five bits count how often SWAPDB had swapped Redis database 0.
    state: NonZeroU8,
}

impl Default for Cached {
    fn default() -> Self {
        Self::new(ColumnState::Cold, 0)
    }
}

impl Cached {
    pub(crate) fn new(column: ColumnState, swaps: u8) -> Self {
        let mut cached =
            Self { value: 0, loaded_at: 0, published: NO_HANDLE, state: pack(COLD, swaps) };
        cached.set(column);
        cached
    }

    fn kind(&self) -> u8 {
        self.state.get() / SWAP_CYCLE % 4
    }

    /// Returns how often SWAPDB had swapped Redis database 0 when this value was written, modulo
    /// `SWAP_CYCLE`.
    pub(crate) fn swaps(&self) -> u8 {
        self.state.get() % SWAP_CYCLE
    }

    pub(crate) fn column(&self) -> ColumnState {
        match self.kind() {
            VALUE => ColumnState::Value(self.value),
            MISSING => ColumnState::Missing,
            _ => ColumnState::Cold,
        }
    }

    pub(crate) fn set(&mut self, column: ColumnState) {
        let (kind, value) = match column {
            ColumnState::Cold => (COLD, 0),
            ColumnState::Missing => (MISSING, 0),
            ColumnState::Value(value) => (VALUE, value),
        };
        (self.state, self.value) = (pack(kind, self.swaps()), value);
    }

    pub(crate) fn note_loaded(&mut self, now: Ms) {
        self.loaded_at = now as u32;
    }

    pub(crate) fn note_inherited(&mut self) {
        self.loaded_at = 0;
    }

    /// Returns the time since the value was loaded from the database. A value that was not loaded
    /// on this node gets the greatest possible age, so that it is treated as possibly outdated.
    pub(crate) fn age_ms(&self, now: Ms) -> Ms {
        if self.loaded_at == 0 { now } else { (now as u32).wrapping_sub(self.loaded_at).into() }
    }

    /// Stores the index of the counter's entry in module memory, after the counter's newest delta
    /// has been replicated. INCR's fast path uses the index to find that delta. An index that needs
    /// more than 24 bits is not stored, so increments of that counter take the slow path.
    pub(crate) fn note_published(&mut self, handle: Handle) {
        self.published = match handle.to_le_bytes() {
            [a, b, c, 0] => [a, b, c],
            _ => NO_HANDLE,
        };
    }

    /// Returns the stored index of the counter's entry in module memory, which INCR's fast path
    /// uses in place of a lookup. That entry may since have been freed, or reused for another
    /// counter.
    pub(crate) fn published(&self) -> Option<Handle> {
        let [a, b, c] = self.published;
        (self.published != NO_HANDLE).then_some(Handle::from_le_bytes([a, b, c, 0]))
    }
}

fn pack(kind: u8, swaps: u8) -> NonZeroU8 {
    const { NonZeroU8::new(0x80).unwrap() }.saturating_add(kind * SWAP_CYCLE + swaps)
}

/// The value of a counter's Redis key. This value shares no memory with the module's `State`,
/// because Redis may free it on any thread.
pub enum Cell {
    Ready(Cached),
    /// A decoded DUMP payload, which is kept here until its RESTORE command has succeeded. The pair
    /// is the name of the dumped key, and the counter's encoded data.
    Arriving(Box<(Vec<u8>, Vec<u8>)>),
}

const _: () = assert!(size_of::<Cell>() == 16);

impl Cell {
    pub fn cached(&self) -> Cached {
        match self {
            Self::Ready(cached) => *cached,
            Self::Arriving(_) => Cached::default(),
        }
    }
}

/// The access to Redis that the state machine needs for one counter. It reads and writes the
/// counter's key, and sends changes to the replicas and the AOF.
pub trait Store {
    /// Returns the column value that the counter's key caches, or `None` if the key is absent or is
    /// not a counter.
    fn cached(&self) -> Option<Cached>;
    /// Writes the key's value, creating the key if it is absent. A key of another type is left
    /// alone.
    fn put(&mut self, cached: Cached);
    fn expire_at(&mut self, time: Option<Ms>);
    fn publish(&mut self, record: &[u8]);
    /// Notes that a hold (an application's notice that it is writing the column with SQL) has
    /// expired. Clients are then notified of the change even if the running command fails.
    fn note_lapse(&mut self);
}
