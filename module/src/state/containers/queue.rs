//! This module has the sorted queue in which counters wait for a flush or a load.

use std::collections::VecDeque;

use crate::state::Handle;

/// A queue is stored in pieces of at most this many items. That bounds how many items an insertion
/// or a removal in the middle has to move.
const PIECE: usize = 256;

/// A counter's place in a sorted queue. Places are compared first by their *order*, a timestamp,
/// and then by their handle, the counter's number in the node's table. The order is split into two
/// `u32`s, because a `u64` would pad this struct from 12 bytes to 16.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place(u32, u32, Handle);

impl Place {
    fn new(order: u64, handle: Handle) -> Self {
        Self((order >> 32) as u32, order as u32, handle)
    }

    pub fn order(self) -> u64 {
        u64::from(self.0) << 32 | u64::from(self.1)
    }

    pub fn handle(self) -> Handle {
        self.2
    }
}

/// A sorted queue of counters, each represented by a `Place`. It is stored as a list of short
/// sorted pieces.
///
/// Nearly every counter joins at the end and leaves from near the front. This list does both
/// without searching, and fills its pieces completely. A B-tree would descend from its root each
/// time, and stay half empty. A single `VecDeque` would pause for 50 ms when it doubles its
/// capacity on the way to 5 million places.
///
/// The table below is for 5 million places that are added and removed in order, on an AMD EPYC.
/// Times are thread CPU time, the median of three runs. Bytes are those asked of the allocator.
///
/// | | Add | Remove | Bytes per place |
/// |---|---|---|---|
/// | `Queue` | 13 ns | 18 ns | 12.2 |
/// | `BTreeSet` | 118 ns | 44 ns | 26.3 |
#[derive(Default)]
pub struct Queue {
    /// The pieces in ascending order. No piece is empty.
    pieces: VecDeque<VecDeque<Place>>,
    len: usize,
}

impl Queue {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn first(&self) -> Option<Place> {
        self.pieces.front()?.front().copied()
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Place> {
        self.pieces.iter().flatten().copied()
    }

    /// Returns the queue's items whose sort key (a timestamp) is at least `order`, earliest first.
    pub fn since(&self, order: u64) -> impl Iterator<Item = Place> {
        let pieces = self.pieces.range(self.piece_for(Place::new(order, 0))..);
        pieces.flatten().copied().skip_while(move |place| place.order() < order)
    }

    /// Returns the index of the piece (sorted segment of the queue) in which `place` belongs. That
    /// is the first piece whose last item is not less than `place`.
    fn piece_for(&self, place: Place) -> usize {
        self.pieces.partition_point(|piece| piece.back().is_some_and(|last| *last < place))
    }

    /// Changes a counter's sort key in the queue from `old` to `new`. `None` means that the counter
    /// is not in the queue, so this also adds and removes counters. Returns whether the counter was
    /// added or moved, and is now the only one in the queue.
    #[inline]
    pub fn replace(&mut self, handle: Handle, old: Option<u64>, new: Option<u64>) -> bool {
        if old == new {
            return false;
        }
        if let Some(old) = old {
            self.remove(Place::new(old, handle));
        }
        let Some(new) = new else { return false };
        self.insert(Place::new(new, handle));
        self.len == 1
    }

    /// Inserts an item at its sorted position. The item must not be in the queue yet.
    fn insert(&mut self, place: Place) {
        self.len += 1;
        match self.pieces.back_mut() {
            Some(piece) if piece.back().is_some_and(|last| *last > place) => {
                let at = self.piece_for(place);
                let piece = &mut self.pieces[at];
                piece.insert(piece.partition_point(|other| *other < place), place);
                if piece.len() > PIECE {
                    let upper = piece.split_off(PIECE / 2);
                    piece.shrink_to_fit();
                    self.pieces.insert(at + 1, upper);
                }
            }
            Some(piece) if piece.len() < PIECE => piece.push_back(place),
            _ => self.pieces.push_back(VecDeque::from([place])),
        }
    }

    fn remove(&mut self, place: Place) {
        let at = if self.first() == Some(place) { 0 } else { self.piece_for(place) };
        let Some(piece) = self.pieces.get_mut(at) else { return };
        let found = if piece.front() == Some(&place) { Ok(0) } else { piece.binary_search(&place) };
        self.len -= usize::from(found.is_ok_and(|found| piece.remove(found).is_some()));
        if piece.is_empty() {
            self.pieces.remove(at);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use fastrand::Rng;

    use super::*;
    use crate::seeded_tests::setting;

    #[test]
    fn a_queue_behaves_as_a_sorted_set() {
        let mut random = Rng::with_seed(setting("SEED", 0));
        let (mut queue, mut set) = (Queue::default(), BTreeSet::new());
        for step in 0..setting("FUZZ_RUNS", 20_000) {
            // The queue alternately grows and shrinks, both at its ends and in its middle.
            let order = if random.bool() { step } else { random.u64(..=step) };
            let place = Place::new(order, random.u32(..3));
            if random.u8(..10) < [8, 2][(step / 3_000 % 2) as usize] {
                if set.insert(place) {
                    queue.insert(place);
                }
            } else {
                let place = [set.first(), set.range(place..).next(), None][random.usize(..3)]
                    .map_or(place, |p| *p);
                set.remove(&place);
                queue.remove(place);
            }
            assert_eq!((queue.len(), queue.first()), (set.len(), set.first().copied()));
            if step % 100 == 0 {
                assert!(queue.iter().eq(set.iter().copied()));
                assert!(queue.since(order).eq(set.range(Place::new(order, 0)..).copied()));
            }
        }
    }
}
