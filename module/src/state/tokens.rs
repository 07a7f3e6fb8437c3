//! The `ID` tokens seen within their window. They outlive the key, so eviction forgets none.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::rc::Rc;

use super::Ms;

/// What a token takes beyond its name: its places in the two trees, and the name's header.
const OVERHEAD: usize = 96;

#[derive(Default)]
pub struct Tokens {
    /// By key, a closing brace, and token. A key holds one closing brace, so this splits one way.
    until: BTreeMap<Rc<[u8]>, Ms>,
    by_expiry: BTreeSet<(Ms, Rc<[u8]>)>,
    usage: BTreeMap<Box<[u8]>, Usage>,
}

/// What one counter's tokens amount to.
#[derive(Default, Clone, Copy)]
pub struct Usage {
    pub tokens: usize,
    pub bytes: usize,
}

fn joined(key: &[u8], token: &[u8]) -> Vec<u8> {
    [key, b"}", token].concat()
}

fn split(name: &[u8]) -> Option<(&[u8], &[u8])> {
    let (at, _) = name.iter().enumerate().filter(|(_, b)| **b == b'}').nth(1)?;
    Some((&name[..at], &name[at + 1..]))
}

impl Tokens {
    pub fn len(&self) -> usize {
        self.until.len()
    }

    /// Until when the token is remembered, if it still is.
    pub fn seen(&self, key: &[u8], token: &[u8], now: Ms) -> Option<Ms> {
        self.until.get(&*joined(key, token)).copied().filter(|until| *until > now)
    }

    pub fn usage(&self, key: &[u8]) -> Usage {
        self.usage.get(key).copied().unwrap_or_default()
    }

    pub fn put(&mut self, key: &[u8], token: &[u8], until: Ms) {
        let (name, before): (Rc<[u8]>, usize) = (joined(key, token).into(), self.until.len());
        let known = self.until.entry(Rc::clone(&name)).or_insert(until);
        let earlier = std::mem::replace(known, until.max(*known));
        if self.until.len() == before {
            self.by_expiry.remove(&(earlier, Rc::clone(&name)));
        } else {
            let usage = self.usage.entry(key.into()).or_default();
            usage.tokens += 1;
            usage.bytes += name.len() + OVERHEAD;
        }
        self.by_expiry.insert((until.max(earlier), name));
    }

    pub fn expire(&mut self, now: Ms, budget: usize) {
        for _ in 0..budget {
            if self.by_expiry.first().is_none_or(|(until, _)| *until > now) {
                return;
            }
            let Some((_, name)) = self.by_expiry.pop_first() else { return };
            self.until.remove(&name);
            if let Some((key, _)) = split(&name)
                && let Some(usage) = self.usage.get_mut(key)
            {
                usage.tokens -= 1;
                usage.bytes -= name.len() + OVERHEAD;
                if usage.tokens == 0 {
                    self.usage.remove(key);
                }
            }
        }
    }

    /// The tokens of one counter, in order.
    pub fn of(&self, key: &[u8]) -> impl Iterator<Item = (&[u8], Ms)> {
        let start = joined(key, b"");
        let names = self.until.range::<[u8], _>((Bound::Included(&*start), Bound::Unbounded));
        names.take(self.usage(key).tokens).map(move |(name, until)| (&name[start.len()..], *until))
    }

    /// Of the counter's tokens that start with `prefix`, the rest of the one that was put last.
    pub fn newest_after(&self, key: &[u8], prefix: &[u8]) -> Option<&[u8]> {
        let start = joined(key, prefix);
        let names = self.until.range::<[u8], _>((Bound::Included(&*start), Bound::Unbounded));
        let found = names.map_while(|(name, until)| Some((*until, name.strip_prefix(&*start)?)));
        found.max().map(|(_, rest)| rest)
    }

    /// Every key and token.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8], Ms)> {
        let parts = self.until.iter().filter_map(|(name, until)| Some((split(name)?, *until)));
        parts.map(|((key, token), until)| (key, token, until))
    }
}
