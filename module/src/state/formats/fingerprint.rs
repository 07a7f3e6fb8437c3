//! This module computes fingerprints: the hashes that the module stores in place of `ID` tokens and
//! of the keys of their counters. Everything in this file is part of the stored format.

use std::hash::Hasher;

use siphasher::sip128::SipHasher13;

/// The first bytes of the extra token in which the module stores a SET's reply for retries. They
/// are followed by an eight-byte hash of the SET's own `ID` token, and then by the eight-byte
/// reply.
const REPLY: &[u8] = b"\xffset";

/// A 96-bit hash of a token or a key, which is the same on every node.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Fingerprint {
    pub head: u64,
    pub tail: u32,
}

/// One 32-bit half of a SET's reply, which is stored so that a retry gets the same reply. Each half
/// is stored inside a separate `Fingerprint`.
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

    /// Returns the fingerprint (hash) of a token. Some tokens are made by the module to store a
    /// SET's reply. The fingerprint of such a token contains the reply's low 32 bits unhashed,
    /// because a retry of the SET must read them back.
    #[inline]
    pub fn of_token(token: &[u8]) -> Self {
        match reply_in(token) {
            Some((digest, reply)) => Self { head: Half::Low.head(digest), tail: reply as u32 },
            None => Self::of_key(token),
        }
    }

    /// Returns a second fingerprint, which contains the high 32 bits of the SET reply that `token`
    /// stores. Returns `None` if the token stores no reply, or if the reply fits in 32 bits.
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
    /// Returns the `head` field of the fingerprint that stores this half of a SET's reply in its
    /// `tail` field. `digest` is the hash of the SET's `ID` token.
    pub fn head(self, digest: u64) -> u64 {
        SipHasher13::new_with_keys(1, self as u64).hash(&digest.to_le_bytes()).h1
    }
}

/// Returns a 64-bit hash of a SET's `ID` token. The SET's reply is stored under this hash, so that
/// a retry can find it.
pub fn digest(token: &[u8]) -> u64 {
    let mut digest = fnv::FnvHasher::default();
    digest.write(token);
    digest.finish()
}

/// Returns an extra token that encodes a SET's reply. The module stores it beside the SET's own
/// `ID` token, so that a retry gets the same reply.
pub fn reply_token(token: &[u8], reply: i64) -> Vec<u8> {
    [REPLY, &digest(token).to_be_bytes(), &reply.to_be_bytes()].concat()
}

#[inline]
fn reply_in(token: &[u8]) -> Option<(u64, i64)> {
    let ([digest, reply], []) = token.strip_prefix(REPLY)?.as_chunks() else { return None };
    Some((u64::from_be_bytes(*digest), i64::from_be_bytes(*reply)))
}
