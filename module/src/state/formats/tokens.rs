//! This module defines the form in which snapshots and DUMP payloads store `ID` tokens.

use super::fingerprint::Fingerprint;
use crate::state::{Ms, Op};

/// The size in bytes of one stored token. It consists of the token's fingerprint (hash) and its
/// expiry. The expiry is a little-endian u32 of milliseconds after `PackedTokens::base`.
pub const PACKED_BYTES: usize = Fingerprint::BYTES + 4;

/// Some `ID` tokens of one counter, packed into bytes for an [`Op::PutTokens`].
pub struct PackedTokens {
    base: Ms,
    bytes: Vec<u8>,
}

impl PackedTokens {
    /// Packs the tokens in `live`, each with its expiry. `most` is the greatest number of tokens to
    /// expect, and sizes the buffer. Returns `None` if there are no tokens.
    pub fn of(live: impl Iterator<Item = (Fingerprint, Ms)>, most: usize, now: Ms) -> Option<Self> {
        let mut bytes = Vec::with_capacity(most * PACKED_BYTES);
        for (token, until) in live {
            bytes.extend_from_slice(&token.to_bytes());
            bytes.extend_from_slice(&u32::try_from(until - now).unwrap_or(u32::MAX).to_le_bytes());
        }
        (!bytes.is_empty()).then_some(Self { base: now, bytes })
    }

    pub fn op(&self) -> Op<'_> {
        Op::PutTokens { base: self.base, packed: &self.bytes }
    }
}

/// Returns the fingerprints (hashes) of the `ID` tokens that `op` adds, each with its expiry.
pub(crate) fn tokens_in<'a>(op: &Op<'a>) -> impl Iterator<Item = (Fingerprint, Ms)> + use<'a> {
    let (own, base, packed) = match *op {
        Op::PutToken { token, until } => (
            [Some(Fingerprint::of_token(token)), Fingerprint::of_large_reply(token)],
            until,
            &[][..],
        ),
        Op::PutTokens { base, packed } => ([None, None], base, packed),
        _ => ([None, None], 0, &[][..]),
    };
    let unpack = move |[token @ .., a, b, c, d]: &[u8; PACKED_BYTES]| {
        let until = base.saturating_add(u32::from_le_bytes([*a, *b, *c, *d]).into());
        (Fingerprint::from_bytes(*token), until)
    };
    let own = own.into_iter().flatten().map(move |token| (token, base));
    own.chain(packed.as_chunks().0.iter().map(unpack))
}
