//! The compact forms of a lease and of its ACK, as `module/src/commands/packed.rs` defines them.

use super::{Column, unexpected, unprefixed};
use crate::error::Result;
use crate::ledger::{Counter, Delta, DeltaId};

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    let (first, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(*first)
}

fn counter(prefix: &str, bytes: &mut &[u8], position: u32) -> Option<Counter> {
    let length = u32::from_le_bytes(take(bytes)?);
    let key = unprefixed(prefix, bytes.split_off(..length as usize)?).ok()?;
    let count = u32::from_le_bytes(take(bytes)?);
    let delta = |_| {
        let (run, sequence) = (u64::from_le_bytes(take(bytes)?), u64::from_le_bytes(take(bytes)?));
        Some(Delta { id: DeltaId { run, sequence }, amount: i64::from_le_bytes(take(bytes)?) })
    };
    Some(Counter { key, deltas: (0..count).map(delta).collect::<Option<_>>()?, position })
}

/// Reads a lease whose keys start with `prefix`.
pub fn counters(prefix: &str, mut bytes: &[u8]) -> Result<Vec<Counter>> {
    let mut counters = Vec::new();
    while !bytes.is_empty() {
        let next = counter(prefix, &mut bytes, counters.len() as u32);
        counters.push(next.ok_or_else(|| unexpected("a malformed lease"))?);
    }
    Ok(counters)
}

/// Writes an ACK.
pub fn answers(settled: &[(&Counter, Column)]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(settled.len() * 13);
    for (counter, column) in settled {
        let (letter, value) = match column {
            Column::Value(value) => i64::try_from(*value).map_or((b'M', 0), |value| (b'V', value)),
            Column::Missing => (b'M', 0),
            Column::Unknown => (b'U', 0),
            Column::Added => (b'A', 0),
        };
        bytes.extend(counter.position.to_le_bytes());
        bytes.push(letter);
        bytes.extend(value.to_le_bytes());
    }
    bytes
}
