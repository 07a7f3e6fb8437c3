//! What is kept in place of a token or a key. All of this is part of the stored format.

use std::hash::Hasher;

use siphasher::sip128::SipHasher13;

/// How the token starts that keeps a SET's reply. A digest of the SET's own token follows, and then
/// the reply, both in eight bytes.
const REPLY: &[u8] = b"\xffset";

/// 96 bits that stand for some bytes, and are the same on every node.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Fingerprint {
    pub head: u64,
    pub tail: u32,
}

/// The two halves of a SET's reply are kept in a fingerprint each.
#[derive(Clone, Copy)]
pub enum Half {
    Low,
    /// It is left out if the reply fits in 32 bits.
    High,
}

impl Fingerprint {
    pub const BYTES: usize = 12;

    #[inline]
    pub fn of_key(key: &[u8]) -> Self {
        let hash = SipHasher13::new().hash(key);
        Self { head: hash.h1, tail: hash.h2 as u32 }
    }

    /// A token that keeps a SET's reply is not hashed whole, as the reply must be read back.
    #[inline]
    pub fn of_token(token: &[u8]) -> Self {
        match reply_in(token) {
            Some((digest, reply)) => Self { head: Half::Low.head(digest), tail: reply as u32 },
            None => Self::of_key(token),
        }
    }

    /// The second fingerprint of a token that keeps a reply of more than 32 bits.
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
    /// The head of the fingerprint whose tail is this half of a reply.
    pub fn head(self, digest: u64) -> u64 {
        SipHasher13::new_with_keys(1, self as u64).hash(&digest.to_le_bytes()).h1
    }
}

/// What stands for a SET's token in the token that keeps its reply.
pub fn digest(token: &[u8]) -> u64 {
    let mut digest = fnv::FnvHasher::default();
    digest.write(token);
    digest.finish()
}

/// The second token of a SET, which keeps its reply.
pub fn reply_token(token: &[u8], reply: i64) -> Vec<u8> {
    [REPLY, &digest(token).to_be_bytes(), &reply.to_be_bytes()].concat()
}

#[inline]
fn reply_in(token: &[u8]) -> Option<(u64, i64)> {
    let ([digest, reply], []) = token.strip_prefix(REPLY)?.as_chunks() else { return None };
    Some((u64::from_be_bytes(*digest), i64::from_be_bytes(*reply)))
}
