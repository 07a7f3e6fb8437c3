//! Entries in the order of a stamp.
//!
//! Nearly every entry joins at the end, and leaves from near the front. A list of short sorted
//! pieces does both with no search, where a B-tree would descend each time, and packs them full.

use std::collections::VecDeque;

use super::ids::Handle;

/// The most places in a piece. It bounds what a change in the middle has to move.
const PIECE: usize = 256;

/// A place in a queue: a stamp, then the entry. Three words, because a tuple would pad to four.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place(u32, u32, Handle);

impl Place {
    pub fn new(stamp: u64, handle: Handle) -> Self {
        Self((stamp >> 32) as u32, stamp as u32, handle)
    }

    pub fn stamp(self) -> u64 {
        u64::from(self.0) << 32 | u64::from(self.1)
    }

    pub fn handle(self) -> Handle {
        self.2
    }
}

/// A sorted set of places.
#[derive(Default)]
pub struct Queue {
    /// No piece is empty.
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

    /// The places from this stamp on.
    pub fn since(&self, stamp: u64) -> impl Iterator<Item = Place> {
        let pieces = self.pieces.range(self.piece_for(Place::new(stamp, 0))..);
        pieces.flatten().copied().skip_while(move |place| place.stamp() < stamp)
    }

    /// The first piece that does not end before the place.
    fn piece_for(&self, place: Place) -> usize {
        self.pieces.partition_point(|piece| piece.back().is_some_and(|last| *last < place))
    }

    /// The place must not be in the queue.
    pub fn insert(&mut self, place: Place) {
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

    pub fn remove(&mut self, place: Place) {
        let at = if self.first() == Some(place) { 0 } else { self.piece_for(place) };
        let Some(piece) = self.pieces.get_mut(at) else { return };
        let found = if piece.front() == Some(&place) { Ok(0) } else { piece.binary_search(&place) };
        self.len -= usize::from(found.is_ok_and(|found| piece.remove(found).is_some()));
        if piece.is_empty() {
            self.pieces.remove(at);
        }
    }
}
