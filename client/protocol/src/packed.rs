//! This module writes and reads the binary forms of a lease and of an ACK. A lease is a batch of
//! counters that Redis hands to a syncer, and an ACK is the syncer's confirmation that it has
//! flushed them. Each is sent as one string in place of thousands of replies or arguments, which
//! saves Redis and the syncer much of a flush's work. Numbers are little-endian.
//!
//! - For each counter, a lease has: the length of the key (u32), the key, the number of deltas
//!   (u32), and the deltas. A delta is the two numbers of its id, `run` (u64) and `sequence` (u64),
//!   and then its amount (i64).
//! - For each counter, an ACK has: the counter's position in the lease (u32), a letter, and a value
//!   (i64). The letter is the initial of an [`Answer`] variant: `V` (value), `M` (missing row), `U`
//!   (unknown) or `A` (added without reading). Only `V` uses the value.
//!   (u32), and for each delta its run (u64), its sequence number (u64) and its amount (i64).
//! - An ACK has for each counter: its position in the lease (u32), a letter, and a value (i64). The
//!   letter is `V`, `M`, `U` or `A`, the initial of an [`Answer`]. Only `V` uses the value.

use crate::{Answer, Delta, DeltaId};

const DELTA_BYTES: usize = 24;
const ANSWER_BYTES: usize = 13;

/// Encodes a lease (a batch of counters that Redis hands to a syncer) as bytes, given each
/// counter's key and deltas.
pub fn write_lease<D: Copy + Into<Delta>>(counters: &[(&[u8], &[D])]) -> Vec<u8> {
    let size = |(key, deltas): &(&[u8], &[D])| 8 + key.len() + DELTA_BYTES * deltas.len();
    let mut bytes = Vec::with_capacity(counters.iter().map(size).sum());
    for (key, deltas) in counters {
        bytes.extend((key.len() as u32).to_le_bytes());
        bytes.extend_from_slice(key);
        bytes.extend((deltas.len() as u32).to_le_bytes());
        for Delta { id, amount } in deltas.iter().copied().map(D::into) {
            bytes.extend(id.run.to_le_bytes());
            bytes.extend(id.sequence.to_le_bytes());
            bytes.extend(amount.to_le_bytes());
        }
    }
    bytes
}

/// Decodes the first counter of an encoded lease (a batch of counters that Redis hands to a
/// syncer), and advances `lease` past it. Returns the counter's key and deltas without allocating,
/// or `None` if the bytes are malformed. Call this until `lease` is empty.
#[inline]
pub fn read_counter<'a>(
    lease: &mut &'a [u8],
) -> Option<(&'a [u8], impl ExactSizeIterator<Item = Delta> + use<'a>)> {
    let key = take_list(lease, 1)?;
    let (words, _) = take_list(lease, DELTA_BYTES)?.as_chunks::<8>();
    let deltas = words.as_chunks().0.iter().map(|&[run, sequence, amount]| Delta {
        id: DeltaId { run: u64::from_le_bytes(run), sequence: u64::from_le_bytes(sequence) },
        amount: i64::from_le_bytes(amount),
    });
    Some((key, deltas))
}

/// Reads a list from the front of `bytes`, and advances `bytes` past it. The list is a u32 count,
/// followed by that many items of `item_size` bytes each. Returns the bytes of the items.
#[inline]
fn take_list<'a>(bytes: &mut &'a [u8], item_size: usize) -> Option<&'a [u8]> {
    let count = u32::from_le_bytes(*bytes.split_off(..4)?.first_chunk()?);
    bytes.split_off(..item_size.checked_mul(count as usize)?)
}

/// Encodes an ACK, a syncer's confirmation that it has flushed a batch of counters. Each item of
/// `answers` is a counter's position in the batch, and what the syncer found in its column.
pub fn write_ack(answers: impl ExactSizeIterator<Item = (u32, Answer)>) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(answers.len() * ANSWER_BYTES);
    for (position, answer) in answers {
        let (letter, value) = match answer {
            Answer::Value(value) => (b'V', value),
            Answer::Missing => (b'M', 0),
            Answer::Unknown => (b'U', 0),
            Answer::Added => (b'A', 0),
        };
        bytes.extend(position.to_le_bytes());
        bytes.push(letter);
        bytes.extend(value.to_le_bytes());
    }
    bytes
}

/// Decodes an ACK, a syncer's confirmation that it has flushed a batch of counters. The iterator
/// yields each counter's position in the batch and what the syncer found in its column, or `None`
/// for an entry of an unknown kind. The function returns `None` if the ACK is truncated.
///
/// Entries are decoded lazily, so the caller can check their number and refuse a huge ACK first.
#[inline]
pub fn read_ack(ack: &[u8]) -> Option<impl ExactSizeIterator<Item = Option<(u32, Answer)>>> {
    let (answers, []) = ack.as_chunks::<ANSWER_BYTES>() else { return None };
    Some(answers.iter().map(|&[a, b, c, d, letter, ref value @ ..]| {
        let answer = match letter {
            b'V' => Answer::Value(i64::from_le_bytes(*value)),
            b'M' => Answer::Missing,
            b'U' => Answer::Unknown,
            b'A' => Answer::Added,
            _ => return None,
        };
        Some((u32::from_le_bytes([a, b, c, d]), answer))
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lease_is_read_back_and_no_part_of_a_counter_is() {
        let delta = Delta { id: DeltaId { run: 1, sequence: 2 }, amount: -1 };
        let bytes = write_lease(&[(b"k", &[delta])]);
        let numbers = [1, 2, -1].map(i64::to_le_bytes).concat();
        assert_eq!(bytes, [b"\x01\0\0\0k\x01\0\0\0", &numbers[..]].concat());
        let mut rest = &bytes[..];
        let (key, deltas) = read_counter(&mut rest).unwrap();
        assert_eq!((key, deltas.collect(), rest.len()), (&b"k"[..], vec![delta], 0));
        assert!((0..bytes.len()).all(|end| read_counter(&mut &bytes[..end]).is_none()));
    }

    #[test]
    fn an_ack_is_read_back() {
        let answers =
            [(7, Answer::Value(5)), (1, Answer::Missing), (2, Answer::Unknown), (3, Answer::Added)];
        let bytes = write_ack(answers.into_iter());
        assert_eq!(&bytes[..ANSWER_BYTES], b"\x07\0\0\0V\x05\0\0\0\0\0\0\0");
        assert!(read_ack(&bytes).unwrap().eq(answers.map(Some)));
        assert!(read_ack(&bytes[1..]).is_none());
        assert!(read_ack(&[0; ANSWER_BYTES]).unwrap().eq([None]));
    }
}
