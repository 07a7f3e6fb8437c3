//! This module computes fingerprints, the hashes that are kept in place of `ID` tokens and of their
//! counters' keys. Everything in this file is part of the stored format.

use std::hash::Hasher;

use siphasher::sip128::SipHasher13;

/// The start of a token that stores a SET's reply. Eight bytes with a digest of the SET's own token
/// follow, and then eight bytes with the reply.
const REPLY: &[u8] = b"\xffset";

/// A 96-bit hash of a token or a key, which is the same on every node.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Fingerprint {
    pub head: u64,
    pub tail: u32,
}

/// One 32-bit half of a SET's reply. Each half is stored in a fingerprint of its own.
#[derive(Clone, Copy)]
pub enum Half {
    Low,
    /// The upper half, which is not stored if the reply fits in 32 bits.
    High,
}

impl Fingerprint {
    pub const BYTES: usize = 12;

    #[inline]
    pub fn of_key(key: &[u8]) -> Self {
        let hash = SipHasher13::new().hash(key);
        Self { head: hash.h1, tail: hash.h2 as u32 }
    }

    /// Returns a token's fingerprint. A token that stores a SET's reply keeps the reply's low half
    /// unhashed, because the reply must be read back.
    #[inline]
    pub fn of_token(token: &[u8]) -> Self {
        match reply_in(token) {
            Some((digest, reply)) => Self { head: Half::Low.head(digest), tail: reply as u32 },
            None => Self::of_key(token),
        }
    }

    /// Returns the second fingerprint of a token that stores a SET's reply, if that reply needs
    /// more than 32 bits.
    #[inline]
    pub fn of_large_reply(token: &[u8]) -> Option<Self> {
        let (digest, reply) =
            reply_in(token).filter(|(_, reply)| i32::try_from(*reply).is_err())?;
        Some(Self { head: Half::High.head(digest), tail: (reply >> 32) as u32 })
    }

    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        bytes[..8].copy_from_slice(&self.head.to_le_bytes());
        bytes[8..].copy_from_slice(&self.tail.to_le_bytes());
        bytes
    }

    pub fn from_bytes([head @ .., a, b, c, d]: [u8; Self::BYTES]) -> Self {
        Self { head: u64::from_le_bytes(head), tail: u32::from_le_bytes([a, b, c, d]) }
    }
}

impl Half {
    /// Returns the head of the fingerprint whose tail stores this half of a SET's reply.
    pub fn head(self, digest: u64) -> u64 {
        SipHasher13::new_with_keys(1, self as u64).hash(&digest.to_le_bytes()).h1
    }
}

/// Returns the hash that stands for a SET's token inside the token that stores its reply.
pub fn digest(token: &[u8]) -> u64 {
    let mut digest = fnv::FnvHasher::default();
    digest.write(token);
    digest.finish()
}

/// Returns the extra token that stores a SET's reply, so that a retry gets the same reply.
pub fn reply_token(token: &[u8], reply: i64) -> Vec<u8> {
    [REPLY, &digest(token).to_be_bytes(), &reply.to_be_bytes()].concat()
}

#[inline]
fn reply_in(token: &[u8]) -> Option<(u64, i64)> {
    let ([digest, reply], []) = token.strip_prefix(REPLY)?.as_chunks() else { return None };
    Some((u64::from_be_bytes(*digest), i64::from_be_bytes(*reply)))
}
