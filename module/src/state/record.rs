//! The one stored format: replication effects, AOF, RDB and DUMP payloads all hold records.
//!
//! A record is a version byte followed by a postcard-encoded list of [`Op`]s. Postcard encodes by
//! position, so variants and fields here, and in [`Column`], can never be reordered or removed. A
//! new variant needs a new [`FORMAT_VERSION`].

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Column, Error, Ms};

pub const FORMAT_VERSION: u8 = 1;
/// Deltas that one counter can hold. Only a DUMP, a restart or a failover lengthens the list.
pub(super) const MAX_DELTAS: usize = 1_024;
/// Holds that one counter can have.
pub(super) const MAX_HOLDS: usize = 1_024;

/// Together with the model, names a delta on every node and in the ledger.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct DeltaId {
    pub run: u64,
    /// Counts from 1 within the run.
    pub sequence: u64,
}

impl fmt::Display for DeltaId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}-{}", self.run, self.sequence)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Delta {
    pub id: DeltaId,
    pub amount: i64,
    /// The stamp of its first increment.
    pub born: u64,
}

pub type HoldToken = u128;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hold {
    pub token: HoldToken,
    pub until: Ms,
}

/// An idempotent change to one counter: amounts and times are absolute.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Op<'a> {
    Key { column: Column, expires: Option<Ms> },
    PutDelta(Delta),
    DropDelta(DeltaId),
    PutHold(Hold),
    DropHold(HoldToken),
    PutToken { token: &'a [u8], until: Ms },
}

pub fn encode(ops: &[Op]) -> Vec<u8> {
    let mut record = Vec::with_capacity(80);
    record.push(FORMAT_VERSION);
    postcard::to_extend(ops, record).expect("a slice of ops has a known length and a Vec can grow")
}

/// Validates all it reads: a record may come from RESTORE, that is, from any client.
pub fn decode(record: &[u8]) -> Result<Vec<Op<'_>>, Error> {
    let body = match record {
        [FORMAT_VERSION, body @ ..] => body,
        [version, ..] if *version > FORMAT_VERSION => {
            return Err(Error::NewerFormat(u32::from(*version)));
        }
        _ => return Err(Error::Corrupt),
    };
    let Ok((ops, [])) = postcard::take_from_bytes::<Vec<Op>>(body) else {
        return Err(Error::Corrupt);
    };
    let valid = |op: &Op| match op {
        Op::Key { expires, .. } => expires.is_none_or(|time| time >= 0),
        Op::PutDelta(delta) => (1..1 << 62).contains(&delta.id.sequence),
        Op::PutToken { token, .. } => (1..=super::Increment::MAX_TOKEN).contains(&token.len()),
        Op::DropDelta(_) | Op::PutHold(_) | Op::DropHold(_) => true,
    };
    if ops.iter().all(valid) { Ok(ops) } else { Err(Error::Corrupt) }
}
