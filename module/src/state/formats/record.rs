//! A record is the form in which the replication stream, AOF, RDB and DUMP payloads store changes.
//!
//! A record is a version byte followed by a postcard-encoded list: of [`Op`]s for one counter, or
//! of [`NodeOp`]s for the node as a whole. Postcard encodes by position, so variants and fields
//! here, and in [`ColumnState`], can never be reordered or removed. A new variant needs a new
//! version.

use std::ops::RangeInclusive;

use rangemap::RangeInclusiveSet;
use serde::{Deserialize, Serialize};

use super::tokens::PACKED_BYTES;
use crate::compat;
use crate::state::{Binding, ColumnState, DeltaId, Error, Increment, Ms, Result};

/// The encoding version of the module's Redis data type. It says how a counter's data is laid out
/// in an RDB snapshot or a DUMP payload.
pub const FORMAT_VERSION: u8 = 1;
/// The format version of a counter's record (its encoded list of changes) if the list contains an
/// [`Op::PutTokens`], which packs many tokens together. Without that op, the record is written as
/// version 1, which every release can read.
const PACKED_TOKENS_VERSION: u8 = 2;
/// The format version of a node record (an encoded list of changes to the node as a whole). It
/// starts at 2, so that an older module, which knows no node records, refuses such a record as too
/// new.
const NODE_VERSION: u8 = 2;
/// The format version of a node record that contains a [`NodeOp::Unbind`], which frees a model from
/// its database. A node record without that op keeps [`NODE_VERSION`], so that older releases can
/// read it.
const UNBIND_VERSION: u8 = 3;
/// The maximum number of changes (`Op`s) in a DUMP payload, not counting `Op::PutToken`. No counter
/// that is within the module's limits needs this many.
const MAX_PAYLOAD_OPS: usize = 1 << 13;
/// The most pending deltas that one counter can have. A counter normally has at most two. It gets
/// more only through a DUMP, a restart, a failover or the loss of a replica, each of which makes
/// the next increment start a new delta.
pub(crate) const MAX_DELTAS: usize = 1_024;
/// The most holds (notices that an application is writing the column with SQL) that one counter can
/// have.
pub(crate) const MAX_HOLDS: usize = 1_024;
/// The most columns that syncers can declare as counters for one model.
pub(crate) const MAX_COLUMNS: usize = 1_024;

/// A pending delta as the module stores it: its id, its amount, and its creation time.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct MarkedDelta {
    pub id: DeltaId,
    pub amount: i64,
    /// The time of the delta's first increment, roughly in Unix microseconds. A node never gives
    /// out the same mark twice, so marks put its deltas in order.
    pub mark: u64,
}

impl From<MarkedDelta> for counter_protocol::Delta {
    fn from(MarkedDelta { id, amount, .. }: MarkedDelta) -> Self {
        Self { id, amount }
    }
}

/// The random number that identifies a hold (an application's notice that it is writing a column
/// with SQL). `COUNTER.HOLD` returns the number, and `COUNTER.RELEASE` takes it to end the hold.
pub type HoldToken = u128;

/// An application's notice that it is writing a counter's column with SQL, valid until a set time.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hold {
    pub token: HoldToken,
    pub until: Ms,
}

/// A change to one counter. Applying an op twice does no harm, because amounts and times are
/// absolute.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Op<'a> {
    Key {
        column: ColumnState,
        expires: Option<Ms>,
    },
    PutDelta(MarkedDelta),
    DropDelta(DeltaId),
    PutHold(Hold),
    DropHold(HoldToken),
    PutToken {
        #[serde(with = "serde_bytes")]
        token: &'a [u8],
        until: Ms,
    },
    /// Adds many `ID` tokens at once. `packed` has their hashes and expiry times, in the layout
    /// that `formats::tokens` defines.
    PutTokens {
        base: Ms,
        #[serde(with = "serde_bytes")]
        packed: &'a [u8],
    },
}

impl Op<'_> {
    pub fn brings_tokens(&self) -> bool {
        matches!(self, Self::PutToken { .. } | Self::PutTokens { .. })
    }
}

/// A set of cluster slots.
pub type Slots = RangeInclusiveSet<u16>;

/// An idempotent change to the node as a whole.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum NodeOp {
    BeginImport(#[serde(with = "slot_pairs")] Slots),
    AdoptImport(#[serde(with = "slot_pairs")] Slots),
    DiscardImport(#[serde(with = "slot_pairs")] Slots),
    /// Sets the binding of the named model: the node's note of which database the model belongs to.
    Bind(Vec<u8>, Binding),
    /// Removes the named model's binding, so that the model no longer belongs to any database.
    Unbind(Vec<u8>),
}

/// Returns the lowest format version that can encode these changes to the node.
fn node_version(ops: &[NodeOp]) -> u8 {
    if ops.iter().any(|op| matches!(op, NodeOp::Unbind(_))) { UNBIND_VERSION } else { NODE_VERSION }
}

/// The stored form of [`Slots`]: a list of ranges, each a pair of its first and last slot.
mod slot_pairs {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use super::Slots;

    pub fn serialize<S: Serializer>(slots: &Slots, to: S) -> Result<S::Ok, S::Error> {
        slots.iter().map(|range| (*range.start(), *range.end())).collect::<Vec<_>>().serialize(to)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Slots, D::Error> {
        let range = |(first, last): (u16, u16)| {
            (first <= last).then_some(first..=last).ok_or_else(|| D::Error::custom("no range"))
        };
        Vec::deserialize(from)?.into_iter().map(range).collect()
    }
}

fn versioned(version: u8, ops: &[impl Serialize], mut record: Vec<u8>) -> Vec<u8> {
    record.clear();
    record.push(version);
    postcard::to_extend(ops, record).expect("a slice of ops has a known length and a Vec can grow")
}

/// Splits an encoded record into its version byte and the bytes that follow. Fails if the version
/// is outside the range `known`.
fn body(record: &[u8], known: RangeInclusive<u8>) -> Result<(u8, &[u8])> {
    match record {
        [version, body @ ..] if known.contains(version) => Ok((*version, body)),
        [version, ..] if version > known.end() => {
            Err(Error::NewerFormat(u32::from(*version), *known.end()))
        }
        _ => Err(Error::Corrupt),
    }
}

pub fn encode(ops: &[Op]) -> Vec<u8> {
    encode_in(Vec::with_capacity(80), ops)
}

/// Encodes a list of changes as [`encode`] does, but into a buffer that the caller reuses.
pub(crate) fn encode_in(buffer: Vec<u8>, ops: &[Op]) -> Vec<u8> {
    versioned(if compat::fits_first_version(ops) { 1 } else { PACKED_TOKENS_VERSION }, ops, buffer)
}

pub(crate) fn encode_node(ops: &[NodeOp]) -> Vec<u8> {
    versioned(node_version(ops), ops, Vec::new())
}

/// Decodes a list of changes that a Redis server has saved or replicated. The length of the list is
/// not limited, because whatever was saved must load again.
pub fn decode(record: &[u8]) -> Result<Vec<Op<'_>>> {
    decode_at_most(record, usize::MAX)
}

/// Decodes the list of changes in a RESTORE payload, which any client may have sent. Each change is
/// validated before the next is read, so a small payload that decompresses to millions of changes
/// is refused early.
pub(crate) fn decode_payload(record: &[u8]) -> Result<Vec<Op<'_>>> {
    decode_at_most(record, MAX_PAYLOAD_OPS)
}

fn decode_at_most(record: &[u8], most: usize) -> Result<Vec<Op<'_>>> {
    fn next<'a, T: Deserialize<'a>>(rest: &mut &'a [u8]) -> Result<T> {
        let (item, after) = postcard::take_from_bytes(rest).map_err(|_| Error::Corrupt)?;
        *rest = after;
        Ok(item)
    }
    let (version, mut rest) = body(record, 1..=PACKED_TOKENS_VERSION)?;
    let (mut ops, mut tokens, mut last_token) = (Vec::new(), 0, &b""[..]);
    for _ in 0..next::<usize>(&mut rest)? {
        let op: Op = next(&mut rest)?;
        let valid = match op {
            Op::Key { expires, .. } => expires.is_none_or(|time| time >= 0),
            Op::PutDelta(delta) => (1..1 << 62).contains(&delta.id.sequence),
            // Tokens must be in strictly rising order. That rules out a payload that repeats one
            // token many times, which would compress to very few bytes.
            Op::PutToken { token, .. } => {
                tokens += 1;
                std::mem::replace(&mut last_token, token) < token
                    && token.len() <= Increment::MAX_TOKEN
            }
            Op::PutTokens { packed, .. } => {
                version >= PACKED_TOKENS_VERSION && packed.len() % PACKED_BYTES == 0
            }
            Op::DropDelta(_) | Op::PutHold(_) | Op::DropHold(_) => true,
        };
        ops.push(op);
        if !valid || ops.len() - tokens > most {
            return Err(Error::Corrupt);
        }
    }
    if rest.is_empty() { Ok(ops) } else { Err(Error::Corrupt) }
}

pub(crate) fn decode_node(record: &[u8]) -> Result<Vec<NodeOp>> {
    let (version, rest) = body(record, NODE_VERSION..=UNBIND_VERSION)?;
    match postcard::take_from_bytes::<Vec<NodeOp>>(rest) {
        Ok((ops, [])) if node_version(&ops) <= version => Ok(ops),
        _ => Err(Error::Corrupt),
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;
    use crate::seeded_tests::{cases, mutate};
    use crate::state::{Cell, State};

    fn record(random: &mut Rng) -> Vec<Op<'static>> {
        let column = [ColumnState::Cold, ColumnState::Missing, ColumnState::Value(random.i64(..))]
            [random.usize(..3)];
        let mut ops = vec![Op::Key { column, expires: random.bool().then(|| random.i64(0..)) }];
        for token in [&b"s"[..], b"t}\0", b"u"].into_iter().take(random.usize(..4)) {
            let id = DeltaId { run: random.u64(..), sequence: random.u64(1..1 << 62) };
            ops.push(match random.u8(..5) {
                0 => Op::PutDelta(MarkedDelta { id, amount: random.i64(..), mark: random.u64(..) }),
                1 => Op::DropDelta(id),
                2 => Op::PutHold(Hold { token: random.u128(..), until: random.i64(..) }),
                3 => Op::DropHold(random.u128(..)),
                _ => Op::PutToken { token, until: random.i64(..) },
            });
        }
        ops
    }

    #[test]
    fn records_round_trip_and_no_prefix_of_one_decodes() {
        cases(|random| {
            let ops = record(random);
            let bytes = encode(&ops);
            assert_eq!(decode(&bytes).unwrap(), ops);
            assert!(decode(&bytes[..random.usize(..bytes.len())]).is_err());
        });
    }

    #[test]
    fn fuzzed_payloads_are_refused_or_survive_a_save() {
        let mut accepted = 0;
        let mut node = State::new(Default::default(), 1, 1);
        cases(|random| {
            let mut bytes = encode(&record(random));
            (0..random.u8(..4)).for_each(|_| mutate(random, &mut bytes));
            let key = format!("{{a:{}}}:b", accepted / 3);
            let Ok(mut cell) = Cell::decode(key.as_bytes(), &bytes) else { return };
            accepted += 1;
            node.arrive(Some(key.as_bytes()), &mut cell, 1).unwrap();
            node.view(key.as_bytes(), Some(cell.cached()), 2).value();
            assert!(
                Cell::decode(key.as_bytes(), &node.dump(key.as_bytes(), cell.cached(), 1)).is_ok()
            );
            if accepted % 3_000 == 0 {
                node.clear(1);
            }
        });
        assert!(accepted > 0);
    }
}
