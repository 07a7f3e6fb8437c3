//! The compact forms of a lease and of its ACK. One string in place of thousands of replies and
//! arguments saves Redis and the syncer much of a flush's work. Numbers are little-endian.
//!
//! - A lease has for each counter: the length of its key (u32), the key, the number of its deltas
//!   (u32), and of each its run (u64), its sequence number (u64) and its amount (i64).
//! - An ACK has for each counter: its position in the lease (u32), a letter, and a value (i64). The
//!   letter is `V` for that value, `M` for MISSING, `U` for UNKNOWN, or `A` if its deltas were added
//!   to a column that was not read.

use crate::state::{Answer, Column, Delta, Error};

const ANSWER_BYTES: usize = 13;

pub fn lease(counters: &[(&[u8], &[Delta])]) -> Vec<u8> {
    let size = |(key, deltas): &(&[u8], &[Delta])| 8 + key.len() + 24 * deltas.len();
    let mut bytes = Vec::with_capacity(counters.iter().map(size).sum());
    for (key, deltas) in counters {
        bytes.extend((key.len() as u32).to_le_bytes());
        bytes.extend_from_slice(key);
        bytes.extend((deltas.len() as u32).to_le_bytes());
        for delta in *deltas {
            bytes.extend(delta.id.run.to_le_bytes());
            bytes.extend(delta.id.sequence.to_le_bytes());
            bytes.extend(delta.amount.to_le_bytes());
        }
    }
    bytes
}

/// Each position with its answer.
pub fn answers(bytes: &[u8], max_batch: i64) -> Result<Vec<(usize, Answer)>, Error> {
    const MALFORMED: Error = Error::Invalid("the packed ACK is malformed");
    let (answers, []) = bytes.as_chunks::<ANSWER_BYTES>() else { return Err(MALFORMED) };
    super::within_batch(answers.len(), max_batch)?;
    let answer = |[a, b, c, d, letter, value @ ..]: &[u8; ANSWER_BYTES]| {
        let answer = match letter {
            b'V' => Answer::Read(Column::Value(i64::from_le_bytes(*value))),
            b'M' => Answer::Read(Column::Missing),
            b'U' => Answer::Read(Column::Cold),
            b'A' => Answer::Added,
            _ => return Err(MALFORMED),
        };
        Ok((u32::from_le_bytes([*a, *b, *c, *d]) as usize, answer))
    };
    answers.iter().map(answer).collect()
}
