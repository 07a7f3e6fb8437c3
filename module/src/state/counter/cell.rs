//! This module defines the half of a counter that lives in its Redis key: the cached column value.

use std::num::NonZeroU8;

use serde::{Deserialize, Serialize};

use crate::state::{Answer, Handle, Ms};

/// What is known of a counter's database column, without its pending deltas. This type is part of
/// the stored format.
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

/// A key remembers how often SWAPDB has swapped database 0, modulo this number.
pub(crate) const SWAP_CYCLE: u8 = 32;

const COLD: u8 = 0;
const MISSING: u8 = 1;
const VALUE: u8 = 2;
const NO_HANDLE: [u8; 3] = [0xff; 3];

/// A [`ColumnState`] and what this node knows about it, packed so that a key's value is one 16-byte
/// allocation.
#[derive(Debug, Clone, Copy)]
pub struct Cached {
    value: i64,
    /// The low 32 bits of the time at which the value was loaded, or zero if it was not loaded on
    /// this node. A value that nothing reads for 49 days can look young again for a moment, which
    /// only puts off its refresh.
    loaded_at: u32,
    /// The number of the counter's entry in module memory, which lets INCR take its fast path
    /// without a lookup. That path replicates only the command, whose replay must find the delta to
    /// add to. An AOF without an RDB preamble stores deltas only with their keys, so this number is
    /// set only once the delta has been replicated while this key existed.
    published: [u8; 3],
    /// Three fields in one byte. The top bit is always set, so that [`Cell`] can use zero as its
    /// tag. The next two bits are the kind of [`ColumnState`], and the low five are the swap count.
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

    /// Returns how often database 0 had been swapped when this value was written.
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

    /// Returns the time since the value was loaded. A value that was not loaded on this node gets
    /// the greatest possible age, and so counts as `Inherited`.
    pub(crate) fn age_ms(&self, now: Ms) -> Ms {
        if self.loaded_at == 0 { now } else { (now as u32).wrapping_sub(self.loaded_at).into() }
    }

    /// Notes the entry whose open delta has been replicated. A handle beyond 24 bits is not kept,
    /// so its counter does without the fast path.
    pub(crate) fn note_published(&mut self, handle: Handle) {
        self.published = match handle.to_le_bytes() {
            [a, b, c, 0] => [a, b, c],
            _ => NO_HANDLE,
        };
    }

    /// Returns the handle that was noted for the fast path. Its entry may have been freed or reused
    /// since.
    pub(crate) fn published(&self) -> Option<Handle> {
        let [a, b, c] = self.published;
        (self.published != NO_HANDLE).then_some(Handle::from_le_bytes([a, b, c, 0]))
    }
}

fn pack(kind: u8, swaps: u8) -> NonZeroU8 {
    const { NonZeroU8::new(0x80).unwrap() }.saturating_add(kind * SWAP_CYCLE + swaps)
}

/// The value of a counter's Redis key. A cell shares no memory with the state, because Redis may
/// free it on any thread.
pub enum Cell {
    Ready(Cached),
    /// A decoded DUMP payload that waits for RESTORE to succeed: the name of the dumped key, and
    /// its record.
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

/// The state's access to Redis for one counter: the counter's key, and the stream to replicas and
/// the AOF.
pub trait Store {
    /// Returns what the key has cached, or `None` if the key is absent or of another type.
    fn cached(&self) -> Option<Cached>;
    /// Writes the key's value, creating the key if it is absent. A key of another type is left
    /// alone.
    fn put(&mut self, cached: Cached);
    fn expire_at(&mut self, time: Option<Ms>);
    fn publish(&mut self, record: &[u8]);
    /// Notes that a hold has lapsed, so that clients are notified even if the running command
    /// fails.
    fn note_lapse(&mut self);
}
