//! The half of a counter that lives in its Redis key.

use std::num::NonZeroU8;

use serde::{Deserialize, Serialize};

use crate::state::{Answer, Handle, Ms};

/// What is known of the database's column, pending deltas not included. Part of the stored format.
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

/// A key remembers the swap count of database 0 modulo this.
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
    /// The low 32 bits of the time of loading, or zero if it was not loaded on this node. A value
    /// that nothing reads for 49 days can look young again for a moment, which only puts off its
    /// refresh.
    loaded_at: u32,
    /// The handle of the counter's entry, which saves INCR a lookup. It is set only when the open
    /// delta was replicated while this key existed. The fast path needs that: an AOF without preamble
    /// stores deltas only with their keys, and a replayed INCR must find the delta that it extends.
    published: [u8; 3],
    /// From the top: one bit that is always set, so that [`Cell`] can use zero as its tag; two bits
    /// for the kind of [`ColumnState`]; five for the swap count.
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

    /// The swap count of database 0 when this was written.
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

    /// A value that was not loaded on this node is given the greatest age, and so is `Inherited`.
    pub(crate) fn age_ms(&self, now: Ms) -> Ms {
        if self.loaded_at == 0 { now } else { (now as u32).wrapping_sub(self.loaded_at).into() }
    }

    /// A handle beyond 24 bits is not kept, so its counter does without the fast path.
    pub(crate) fn note_published(&mut self, handle: Handle) {
        self.published = match handle.to_le_bytes() {
            [a, b, c, 0] => [a, b, c],
            _ => NO_HANDLE,
        };
    }

    /// The entry may have been freed or reused since.
    pub(crate) fn published(&self) -> Option<Handle> {
        let [a, b, c] = self.published;
        (self.published != NO_HANDLE).then_some(Handle::from_le_bytes([a, b, c, 0]))
    }
}

fn pack(kind: u8, swaps: u8) -> NonZeroU8 {
    const { NonZeroU8::new(0x80).unwrap() }.saturating_add(kind * SWAP_CYCLE + swaps)
}

/// The value of a key. It shares nothing, because Redis may free it on any thread.
pub enum Cell {
    Ready(Cached),
    /// Decoded from a DUMP payload: the original key and its record, until RESTORE has succeeded.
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

/// One counter's place in the keyspace, and the way to replicas and the AOF.
pub trait Store {
    /// `None` if the key is absent or holds another type.
    fn cached(&self) -> Option<Cached>;
    /// Creates the key if it is absent. Leaves a key of another type alone.
    fn put(&mut self, cached: Cached);
    fn expire_at(&mut self, time: Option<Ms>);
    fn publish(&mut self, record: &[u8]);
    /// Clients are to be told that a hold has lapsed, whatever else becomes of the running command.
    fn note_lapse(&mut self);
}
