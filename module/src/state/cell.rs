//! The half of a counter that lives in its Redis key.

use serde::{Deserialize, Serialize};

use super::Ms;

/// What is known of the MySQL column, pending deltas not included. Part of the stored format.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Column {
    Cold,
    Missing,
    Value(i64),
}

#[derive(Debug, Clone, Copy, Default)]
enum Kind {
    #[default]
    Cold,
    /// Cold since the end of a hold.
    Released,
    Missing,
    Value,
}

/// A [`Column`] and its age, packed so that a key's value is one 16-byte allocation.
#[derive(Debug, Clone, Copy, Default)]
pub struct Cached {
    value: i64,
    kind: Kind,
    /// The low 40 bits of the time of loading. Zero, and so ancient, if it was not loaded here.
    loaded_at: [u8; 5],
    /// The swap count of database 0 when this was written.
    pub(super) swaps: u8,
    /// The open delta was published since this key was created. An AOF without preamble stores
    /// deltas only with their keys, so only then is a replayed INCR sure to find it.
    pub(super) published: bool,
}

impl Cached {
    pub fn new(column: Column) -> Self {
        let mut cached = Self::default();
        cached.set(column);
        cached
    }

    pub(super) fn column(&self) -> Column {
        match self.kind {
            Kind::Cold | Kind::Released => Column::Cold,
            Kind::Missing => Column::Missing,
            Kind::Value => Column::Value(self.value),
        }
    }

    pub(super) fn set(&mut self, column: Column) {
        (self.kind, self.value) = match column {
            Column::Cold if self.awaits_load() => return,
            Column::Cold => (Kind::Cold, 0),
            Column::Missing => (Kind::Missing, 0),
            Column::Value(value) => (Kind::Value, value),
        };
    }

    pub(super) fn mark_released(&mut self) {
        self.kind = Kind::Released;
    }

    /// Only a value from MySQL itself is known to be newer than the holder's write.
    pub(super) fn awaits_load(&self) -> bool {
        matches!(self.kind, Kind::Released)
    }

    pub(super) fn mark_loaded(&mut self, now: Ms) {
        self.loaded_at.copy_from_slice(&now.to_le_bytes()[..5]);
    }

    pub(super) fn age_ms(&self, now: Ms) -> Ms {
        let mut bytes = [0; 8];
        bytes[..5].copy_from_slice(&self.loaded_at);
        now.wrapping_sub(Ms::from_le_bytes(bytes)) & ((1 << 40) - 1)
    }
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
pub trait Slot {
    /// `None` if the key is absent or holds another type.
    fn cached(&self) -> Option<Cached>;
    /// Creates the key if it is absent. Leaves a key of another type alone.
    fn store(&mut self, cached: Cached);
    fn expire_at(&mut self, time: Option<Ms>);
    fn publish(&mut self, record: &[u8]);
}
